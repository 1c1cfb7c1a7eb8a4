"""Every model with every verb, metric and plot. Each program that they compile must also suit a GPU."""

import re
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxprog as jp
from jaxprog.model.names import named_classes
from jaxprog.numerics.tracing import Packed, call_packed, in_force
from jaxprog.results.predictor import Predictor
from jaxprog.runtime import compilation
from jaxprog.studies import chunks

# The two that need recorded failures are in test_survival.py and test_joint.py.
NAMES = sorted(set(named_classes(jp.Model, Predictor)) - {"joint", "life-table", "weibull", "log-normal"})
# A fit by particles compiles for a minute, so benchmarks/any_model.py covers these two.
BY_PARTICLES = "shocks", "two-phase"
IN_CI = "wiener", "life-regression"
THRESHOLD = 1.5

# What a model cannot do, it must refuse in words.
REFUSALS = {
    "simulate": {"auto", "fusion", "life-regression"},
    "smooth": {"life-regression"},
    "forecast": {"life-regression"},
}


def simulated(seed):
    """A signal that rises from 1 and meets the threshold near time 12.5, and each unit's true life."""
    rng, times = np.random.default_rng(seed), np.arange(1.0, 17)
    rates = rng.normal(0.04, 0.004, (12, 1))
    health = 1 + np.cumsum(rng.gamma(30, rates / 30, (12, 16)), axis=1)
    lives = np.array([np.interp(THRESHOLD, row, times) for row in health])
    return jp.Fleet.from_arrays(times, rng.normal(health, 0.005)), lives


@contextmanager
def recording(programs):
    """Note each distinct program that is compiled inside the block."""
    run = compilation._runner()

    def noting(function, packed):
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in packed.numbers if leaf is not None)
        programs[function, packed.settings, packed.structure, shapes] = function, packed, jax.config.jax_enable_x64
        return run(function, packed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compilation, "_runner", lambda: noting)
        yield


def assert_fit_for_cuda(programs, float32=False):
    assert programs
    for function, packed, x64 in programs.values():
        with jax.enable_x64(x64):
            jitted = jax.jit(call_packed, static_argnums=0)
            text = jax.export.export(jitted, platforms=["cuda"])(function, packed).mlir_module()
        assert not re.search(r"custom_call @\w*callback", text)
        assert not [line for line in re.findall(r"stablehlo\.dot_general.*f32.*", text) if "HIGHEST" not in line]
        assert not (float32 and re.search(r"[<x]f64>", text))


def attempt(verb, name, *arguments, **options):
    if name not in REFUSALS[verb]:
        return getattr(jp, verb)(*arguments, **options)
    with pytest.raises(jp.InputError, match=r"\w+ .*\."):
        getattr(jp, verb)(*arguments, **options)
    return None


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.extended if name in IN_CI else pytest.mark.slow) for name in NAMES]
)
def test_every_verb_metric_and_plot(name):
    (training, _), (fleet, lives) = simulated(0), simulated(1)
    running, filters, others = fleet.until(7), {}, {}
    with recording(others):
        fit = jp.fit(name, training, threshold=THRESHOLD)
    with recording(filters):
        state = jp.track(fit, running)
    with recording(others):
        life = jp.predict(fit, state, THRESHOLD)
        median = life.quantile(0.5)
        bands = attempt("forecast", name, fit, state, np.linspace(0, 5, 60), paths=4000)
        past = attempt("smooth", name, fit, running)
        drawn = attempt("simulate", name, fit, fleet)

    assert np.abs(median + 7 - lives).mean() < 1.2
    np.testing.assert_allclose(life.cdf(median[:, None]), 0.5, atol=0.01)
    for shown in (fit, state, life):
        assert 1 < len(repr(shown).splitlines()) < 60
        assert "12 units" in shown._repr_html_()
    if bands is not None:
        assert np.abs(bands[:, -1, 1] - fleet.values.reshape(12, 16)[:, 11]).mean() < 0.05
    if past is not None:
        assert np.abs(past.health.ravel() - running.values.ravel()).mean() < 0.02
    if drawn is not None:
        assert drawn.values.mean() == pytest.approx(fleet.values.mean(), abs=0.05)

    backtest = jp.backtest(fit, fleet, THRESHOLD, at=7)
    assert np.isfinite(backtest.scores()["interval_score"])
    for plot, arguments in [
        (jp.plots.fan, (fit, running, THRESHOLD)),
        (jp.plots.alpha_lambda, (backtest,)),
        (jp.plots.calibration, (backtest,)),
    ]:
        assert plot(*arguments, ax=Figure().subplots()).has_data()

    if filters:
        # The life regression is no filter, and works in float64 on purpose.
        assert_fit_for_cuda(filters, float32=name != "life-regression")
    assert_fit_for_cuda(others)


def covered(life, left):
    low, high = life.quantile([0.05, 0.95]).T
    return ((low <= left) & (left <= high))[left > 0]


@pytest.mark.sampled(3)
@pytest.mark.filterwarnings("ignore::jaxprog.JaxprogWarning")
@pytest.mark.parametrize("name", [name for name in NAMES if name not in BY_PARTICLES])
def test_nine_lives_in_ten_are_covered(name):
    """A model is held to its own simulated units. What cannot simulate is fitted afresh to each of several fleets."""
    if name in REFUSALS["simulate"]:
        shares = []
        for seed in range(12):
            fit, (fleet, lives) = jp.fit(name, simulated(2 * seed)[0], threshold=THRESHOLD), simulated(2 * seed + 1)
            shares.append(covered(jp.predict(fit, fleet.until(7), THRESHOLD), lives - 7).mean())
        error = max(stats.sem(shares), (0.09 / 144) ** 0.5)
    else:
        model = jp.fit(name, simulated(0)[0], threshold=THRESHOLD).model
        fleet = jp.simulate(model, np.arange(1.0, 8), 400, threshold=THRESHOLD)
        shares = covered(jp.predict(model, fleet, THRESHOLD), fleet.remaining_life)
        error = (0.09 / len(shares)) ** 0.5
    assert np.mean(shares) == pytest.approx(0.9, abs=3.3 * error)


@pytest.mark.parametrize("filter", ["unscented", jp.UnscentedFilter(augmented=True), "cubature", "particle"], ids=str)
@pytest.mark.extended
def test_a_users_model_lowers_for_cuda_with_the_gpus_batching(filter):
    from benchmarks.workloads import decay_model

    model, programs = decay_model(), {}
    fleet = jp.simulate(model, np.arange(1.0, 9), 4)
    with jp.batching(strategy="gpu"), recording(programs):
        jp.forecast(model, jp.track(model, fleet, filter=filter), 1.0)
    assert_fit_for_cuda(programs, float32=True)

    # In float32 a last digit can change a particle's ancestor, after which two runs differ by Monte-Carlo error.
    with jax.enable_x64(True):
        usual = jp.track(model, fleet, filter=filter).mean
        with jp.batching(strategy="gpu"):
            np.testing.assert_allclose(jp.track(model, fleet, filter=filter).mean, usual, rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "method"),
    [(jp.GammaProcess(noise_sd=0.1), jp.StochasticEM(jp.ParticleFilter(16))), (jp.AdaptiveWiener(diffusion=1), "em")],
    ids=["stochastic-em", "em"],
)
@pytest.mark.extended
def test_a_study_with_its_fits_lowers_for_cuda(model, method, monkeypatch):
    class Lowered(Exception):
        pass

    def lower(function, *arguments):
        if function is not chunks.sharded:
            return compilation.call_compiled(function, *arguments)
        packed = jax.tree.map(in_force, Packed.of(arguments))
        assert_fit_for_cuda({"study": (function, packed, True)})
        raise Lowered

    monkeypatch.setattr(chunks, "call_compiled", lower)
    with jp.batching(strategy="gpu"), pytest.raises(Lowered):
        jp.study(model, np.arange(1.0, 6), 4, threshold=8, method=method, replications=2, test_units=2)


@pytest.mark.parametrize("filter", ["kalman", "particle"])
def test_a_similar_fleet_and_new_numbers_compile_nothing(filter):
    def run(units, readings, drift):
        programs, times = {}, np.arange(1.0, readings + 1)
        fleet = jp.Fleet.from_arrays(times, np.random.default_rng(units).normal(times, 0.1, (units, readings)))
        model = jp.WienerProcess(drift=drift, diffusion=0.3, noise_sd=0.2)
        with recording(programs):
            jp.predict(model, fleet, 20 * drift, filter=filter).to_frame()
        return programs.keys()

    assert run(19, 11, 1.0) == run(22, 13, 1.7)
