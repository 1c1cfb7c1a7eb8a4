"""The usual mistakes in a model of one's own. Each gets the right answer, or an error that names the cause."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprog as jp
from benchmarks.own_models import Scalar, Shocks, SimulatedShocks
from jaxprog import core
from jaxprog.modelling import positive

TIMES = np.arange(1.0, 11)
READINGS = core.Readings(TIMES, np.tile(TIMES, (3, 1)))
RATE = 1.0


def gauge(x, t, load):
    return x


def model_of(step, **changes):
    settings = {"initial_mean": [0.0], "initial_sd": 0.05, "process_sd": 0.01, "noise_sd": 0.1, "measure": gauge}
    return jp.StateSpaceModel(step=step, **settings | changes)


class Walk(Scalar):
    def advance(self, x, step, normals):
        return x + RATE * step.dt

    def process_root(self, x, step):
        return 0.1 * jnp.sqrt(step.dt)[None]


def test_a_changed_constant_gives_the_new_answer(monkeypatch):
    settings = {"rate": 1.0}

    def wear(x, t, dt, load):
        return x + settings["rate"] * dt

    def ends():
        return [float(core.simulate(model, [5.0])[1].health[0, 0]) for model in (model_of(wear), Walk())]

    assert ends() == pytest.approx([5, 5], abs=0.8)
    settings["rate"] = 2.0
    monkeypatch.setitem(globals(), "RATE", 3.0)
    assert ends() == pytest.approx([10, 15], abs=0.8)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, t, dt, load: x + load[0] * load[1] * dt,
        lambda x, t, dt, load: x + x[-2] * dt,
        lambda x, t, dt, load: x.at[1].add(dt),
    ],
)
def test_an_index_past_the_end_is_refused(step):
    with pytest.raises(jp.InputError, match=r"entry (1|-2) of a vector of length 1"):
        core.track(model_of(step), core.Readings(TIMES, TIMES, loads={"force": 5.0}))


@pytest.mark.extended
def test_a_fit_takes_its_loads_by_name(tmp_path):
    model = model_of(lambda x, t, dt, load: x + 0.002 * load[0] ** 2 * load[1] * dt, process_sd=0.1)
    training = jp.simulate(model, TIMES, 8, loads={"force": 5.0, "speed": 10.0})
    jp.save(tmp_path / "fit", jp.fit(model, training, freeze=["initial_mean", "initial_sd"], uncertainty=False))
    fit = jp.load(tmp_path / "fit", like=model)
    fleet = jp.Fleet.from_arrays([1.0, 2], [[0.5, 1]], loads={"speed": 10.0, "force": 5.0})
    assert jp.predict(fit, fleet, 7).quantile(0.5)[0] == pytest.approx(12, rel=0.05)
    assert jp.lifetime(fit, 7, load={"speed": 10.0, "force": 5.0}).quantile(0.5)[0] == pytest.approx(14, rel=0.05)
    with pytest.raises(jp.InputError, match="force"):
        jp.predict(fit, jp.Fleet.from_arrays([1.0, 2], [[0.5, 1]], loads={"speed": 10.0}), 7)


def test_equinox_differentiates_a_parameter_that_was_given_as_an_array():
    model = jp.WienerProcess(drift=jnp.array(0.5), diffusion=1.0).replace(noise_sd=0.0)
    slopes = eqx.filter_grad(lambda model: core.log_likelihood(model, READINGS).mean())(model)
    assert slopes.drift == pytest.approx(10 * (1 - 0.5), rel=1e-3)


@pytest.mark.parametrize("model", [jp.WienerProcess(drift=np.ones(3)), SimulatedShocks(drift=np.ones(3))])
def test_a_vector_for_one_number_is_named(model):
    for verb in (core.log_likelihood, core.fit):
        with pytest.raises(jp.InputError, match=r"drift must be one number, but has shape \(3,\)"):
            verb(model, READINGS)


def test_a_step_that_ignores_dt_is_refused_and_a_repair_counts():
    def repaired(x, t, dt, load):
        return jnp.where(load[0] > 0, 0 * x, x + 0.5 * dt)

    fleet = jp.Fleet.from_arrays(TIMES, [0.1 * TIMES])
    with pytest.raises(jp.InputError, match="even when dt is 0"):
        jp.predict(model_of(lambda x, t, dt, load: x + 0.1), fleet, 3, paths=16)

    times, values = [2.0, 4, 4, 6], [[1, 2, 0, 1], [1, 2, 0, np.nan]]
    fleet = jp.Fleet.from_arrays(times, values, loads={"repair": np.array([[0, 0, 1, 0], [0, 0, 1, np.nan]])})
    with pytest.warns(jp.JaxprogWarning, match="Unit 1: its last load changes its health"):
        life = jp.predict(model_of(repaired), fleet, 7, paths=16)
    assert life.health == pytest.approx([1, 0], abs=0.05)
    assert list(life.status) == ["ok", "doubtful"]
    assert life.quantile(0.5)[0] == pytest.approx(12, rel=0.02)


@pytest.mark.extended
def test_a_step_that_is_nan_in_the_future_is_named():
    model = model_of(lambda x, t, dt, load: x + 0.01 * jnp.sqrt(x) * dt, initial_mean=[1.0], process_sd=0.5)
    with pytest.warns(jp.JaxprogWarning, match="step or its health gives NaN on some future paths"):
        life = jp.predict(model, jp.Fleet.from_arrays([0.1], [[1.0]]), 9)
    assert life.status[0] == "diverged"
    assert "readings" not in life.to_frame().note[0]


def test_particles_of_the_wrong_shape_are_named():
    class Turned(jp.Proposal):
        def __call__(self, model, key, particles, step, value):
            return particles.T, jnp.zeros(particles.shape[1])

    class Flat(Scalar):
        def propagate(self, key, particles, step):
            return particles[0]

    with pytest.raises(jp.InputError, match=r"`proposal` .* \(8, 1\), but they must have shape \(1, 8\)"):
        core.track(Walk(), READINGS, filter=jp.ParticleFilter(8, proposal=Turned()))
    with pytest.raises(jp.InputError, match="`propagate` returned"):
        core.track(Flat(), READINGS)
    with pytest.raises(TypeError, match="either advance and process_root, or propagate"):
        Scalar()


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: core.track(Shocks(), READINGS, filter="unscented"), 'its own propagate. Use filter="particle"'),
        (lambda: core.smooth(Shocks(), READINGS, filter="kalman"), "its own propagate"),
        (lambda: core.fit(Shocks(), READINGS, method="likelihood"), "iterated-filtering"),
        (lambda: core.fit(Shocks(), READINGS, method="em"), "iterated-filtering"),
        (lambda: core.fit(Shocks(), READINGS, uncertainty="nuts"), "pmmh"),
        (lambda: core.fit(SimulatedShocks(), READINGS, method="stochastic-em"), "no transition_log_density"),
        (lambda: core.track(Shocks(), READINGS, filter="rao-blackwellised"), "needs a RegimeModel"),
        (lambda: jax.grad(lambda model: core.log_likelihood(model, READINGS).sum())(Shocks()), "discrete draw"),
    ],
)
def test_what_cannot_use_a_models_dynamics_names_what_can(call, remedy):
    with pytest.raises(jp.InputError, match=remedy):
        call()


def test_a_density_of_readings_needs_its_draws():
    class Counted(Walk):
        def reading_log_density(self, value, x, step, normals):
            return jax.scipy.stats.poisson.logpmf(value[0], jnp.exp(x[0]))

    with pytest.raises(jp.InputError, match="also needs a sample_reading"):
        core.simulate(Counted(), TIMES)


def test_the_defaults_follow_from_what_the_model_offers():
    from jaxprog.inference.filters.base import filter_for
    from jaxprog.inference.fitting.base import fitter_for

    def defaults(model):
        return filter_for(model, None).name, fitter_for(model, None).name

    jumps = model_of(lambda x, t, dt, load, noise: x + jnp.where(noise > 1, dt, 0), step_noise=1)
    smooth = model_of(lambda x, t, dt, load, noise: x * jnp.exp(noise * jnp.sqrt(dt)), step_noise=1)
    assert defaults(Walk()) == defaults(smooth) == ("unscented", "likelihood")
    assert defaults(Shocks()) == ("particle", "stochastic-em")
    assert defaults(SimulatedShocks()) == defaults(jumps) == ("particle", "iterated-filtering")
    assert defaults(jp.TwoPhaseProcess()) == ("rao-blackwellised", "iterated-filtering")
    assert defaults(jp.Varying(jp.WienerProcess(), "drift")) == ("unscented", "likelihood")
    assert defaults(jp.Varying(jp.WienerProcess(), "diffusion")) == ("particle", "iterated-filtering")


@pytest.mark.parametrize(("spread", "is_skewed"), [(0.05, False), (1.0, True)])
def test_a_smooth_step_is_skewed_if_its_log_normal_growth_is_wide(spread, is_skewed):
    from jaxprog.methods.state_space.preparation import has_skewed_steps

    model = model_of(lambda x, t, dt, load, noise: x + dt * jnp.exp(spread * noise), step_noise=1)
    assert has_skewed_steps(model, jp.Fleet.from_arrays(TIMES, np.tile(TIMES, (3, 1)))) == is_skewed


@pytest.mark.extended
def test_a_parameter_without_effect_is_not_estimated():
    class Spare(Walk):
        spare: float = positive(3.0)

    with pytest.warns(jp.JaxprogWarning, match="Not estimated, .*: spare"):
        fit = jp.fit(Spare(), jp.simulate(Walk(), TIMES, 8))
    assert (fit.estimated, fit.not_estimated, list(fit.standard_errors)) == (("noise_sd",), ("spare",), ["noise_sd"])
    assert "(not estimated)" in fit.summary()
