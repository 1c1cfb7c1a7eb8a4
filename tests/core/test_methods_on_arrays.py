"""`auto` and fusion on `Readings`, and in studies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprog as jp
from jaxprog import core

pytestmark = pytest.mark.extended
TRUTH = jp.WienerProcess(drift=1.0, drift_sd=0.15, diffusion=0.3, noise_sd=0.1)
TIMES, LEVELS = np.arange(1.0, 15), [0.05, 0.5, 0.95]


@pytest.mark.parametrize(("method", "tolerance"), [("auto", 1e-6), (jp.Fusion("wiener"), 0.05)], ids=["auto", "fusion"])
def test_arrays_under_jit_and_vmap_give_what_a_fleet_gives(method, tolerance, x64):
    """Fusion draws the order of its examples differently on arrays, so it agrees only as two keys would."""
    fleets, running = (
        [jp.simulate(TRUTH, TIMES, 14, key=key) for key in (1, 2)],
        jp.simulate(TRUTH, TIMES[:4], 6, key=3),
    )
    readings = running.to_readings()
    spoilt = core.Readings(readings.times.at[0, 2].set(0.5), readings.values)

    def predicted(training):
        life = core.predict(core.fit(method, training, threshold=10.0), spoilt, 10.0)
        return life.quantile(LEVELS), life.status

    found, status = jax.jit(jax.vmap(predicted))(
        jax.tree.map(lambda *each: jnp.stack(each), *(f.to_readings() for f in fleets))
    )
    assert (status[:, 0] == core.Status.BAD_TIME).all() and np.isnan(found[:, 0]).all() and not status[:, 1:].any()
    fit = jp.fit(method, fleets[1], threshold=10, uncertainty=None, screen=False)
    expected = jp.predict(fit, running, 10).quantile(LEVELS)
    assert_allclose(found[1, 1:], expected[1:], rtol=tolerance)

    state = core.track(fit.model, core.Readings(readings.times[:, :2], readings.values[:, :2]))
    state = core.update(state, core.Readings(readings.times[:, 2:], readings.values[:, 2:]))
    assert_allclose(core.predict(fit.model, state, 10.0).quantile(LEVELS), expected, rtol=1e-5)
    with pytest.raises(jp.InputError, match="needs a state-space model"):
        core.simulate(core.Solution(state.model, *[None] * 4), TIMES)


@pytest.mark.optimised
def test_a_study_pairs_auto_with_the_true_model():
    study = jp.study(TRUTH, TIMES, 20, threshold=10, grid={"fit": {"truth": False, "auto": "auto"}}, replications=100)
    scores = study.by_replication().pivot(index="replication", columns="fit", values="life:interval_score")
    paired = study.differences().set_index("metric").loc["interval_score"]
    assert (paired.fit, paired.minus) == ("auto", "truth")
    assert paired.difference == pytest.approx((scores.auto - scores.truth).mean())
    assert paired.standard_error == pytest.approx((scores.auto - scores.truth).sem())
    assert 0 < paired.difference < 0.25 * scores.truth.mean()
    assert study.to_frame().query("metric == 'coverage'").value.between(0.86, 0.95).all()
    assert "Paired differences" in study.summary()
    with pytest.raises(jp.InputError, match="needs one"):
        jp.study(TRUTH, TIMES, fit="auto")


@pytest.mark.optimised
def test_a_study_runs_fusion():
    table = jp.study(TRUTH, TIMES, 12, threshold=10, fit=jp.Fusion("wiener"), replications=12).to_frame()
    covered = table.set_index("metric").loc["coverage"]
    assert covered.failed == 0 and covered.value == pytest.approx(0.9, abs=0.02 + 3 * covered.standard_error)
