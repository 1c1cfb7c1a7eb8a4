"""The joint model of readings and failures, against brute force and simulated truth."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxprog as jp
from jaxprog import core
from tests.models.test_every_model import assert_fit_for_cuda, recording

PATH = {"initial_level": 10.0, "initial_sd": 0.3, "drift": 0.02, "drift_sd": 0.005, "noise_sd": 0.2}
MODEL = jp.JointModel(
    **PATH,
    life=[150.0, 500.0],
    shape=[1.5, 1.0],
    association=[2.0, 0.0],
    reference=12.0,
    effects=[[0.0], [0.7]],
    covariates=["heat"],
    causes=["wear", "shock"],
)
TIMES, VALUES, HEAT = np.array([20.0, 40, 70]), np.array([10.6, 10.7, 11.7]), 0.5


def brute_force(last, values=VALUES):
    """On fine grids of the start, the rate and age: the readings' density, and the density and survival of life."""
    start, rate = (each.ravel() for each in np.meshgrid(np.linspace(8.5, 11.5, 61), np.linspace(-0.005, 0.045, 81)))
    prior = stats.norm.pdf(start, 10, 0.3) * stats.norm.pdf(rate, 0.02, 0.005)
    prior, ages = prior / prior.sum(), np.linspace(0, last, 1001)[:, None]
    weights = prior * stats.norm.pdf(values[:, None], start + rate * TIMES[:, None], 0.2).prod(0)
    wear = 1.5 / 150 * (ages / 150) ** 0.5 * np.exp(2 * (start + rate * ages - 12))
    hazards = np.stack([wear, np.exp(0.7 * HEAT) / 500 + 0 * wear])
    surviving = np.exp(-integrate.cumulative_trapezoid(hazards.sum(0), ages[:, 0], axis=0, initial=0))
    return ages[:, 0], (hazards * surviving) @ weights, surviving @ weights, surviving @ prior


def test_the_likelihood_and_the_incidences_equal_brute_force(x64):
    ages, density, surviving, of_new = brute_force(200)
    incidence = integrate.cumulative_trapezoid(density, ages, initial=0)
    cases = {
        (100, 100, 0, 0): density[0, 500],
        (100, 100, 1, 0): density[1, 500],
        (100, 100, -1, 0): density[:, 500].sum(),
        (120, np.inf, -1, 0): surviving[600],
        (80, 140, 0, 0): incidence[0, 700] - incidence[0, 400],
        (100, 100, 0, 20): density[0, 500] / of_new[100],
    }
    events = core.Events(*np.array(list(cases)).T)
    readings = core.Readings(TIMES, np.tile(VALUES, (len(cases), 1)), loads={"heat": HEAT}, events=events)
    assert_allclose(core.log_likelihood(MODEL, readings), np.log(list(cases.values())), atol=0.01)

    expected = (incidence[:, [450, 600, 1000]] - incidence[:, [350]]).T / surviving[350]
    assert_allclose(core.predict(MODEL, readings).incidence([20, 50, 130])[0], expected, atol=0.004)


def test_without_association_life_is_weibull_and_with_much_it_is_first_passage():
    fleet, levels = jp.Fleet.from_arrays(TIMES, VALUES), [0.05, 0.5, 0.95]
    sudden = jp.predict(jp.JointModel(**PATH, life=150.0, shape=2.5), fleet)
    weibull = stats.weibull_min(2.5, scale=150)
    assert_allclose(sudden.quantile(levels)[0], weibull.isf(weibull.sf(70) * (1 - np.array(levels))) - 70, rtol=0.005)
    steep = jp.predict(jp.JointModel(**PATH, life=1.0, association=60.0, reference=14.0), fleet)
    passage = jp.predict(jp.WienerProcess(**PATH, diffusion=1e-6), fleet, 14)
    assert_allclose(steep.quantile(levels), passage.quantile(levels), rtol=0.04)


def assert_recovered(fit):
    assert fit.converged and fit.model.causes == ("wear", "shock")
    for name in (*PATH, "shape", "association"):
        assert np.all(np.abs(fit.parameters[name] - getattr(MODEL, name)) < 3.5 * fit.standard_errors[name]), name
    assert np.all(
        np.abs(fit.model.effects / fit.model.load_unit - MODEL.effects) < 3.5 * fit.standard_errors["effects"]
    )


@pytest.mark.extended
@pytest.mark.optimised
def test_a_fit_recovers_two_causes_and_a_covariate():
    heat = {"heat": np.random.default_rng(0).normal(size=(192, 1))}
    fleet = jp.simulate(MODEL, np.arange(0, 111.0, 15), 192, loads=heat, key=1)
    assert_recovered(jp.fit(jp.JointModel(covariates=["heat"]), fleet, screen=False))


@pytest.mark.slow
def test_parameters_and_incidences_are_recovered_with_half_the_units_censored(tmp_path):
    rng, times, units = np.random.default_rng(0), np.arange(0, 111.0, 10), 600
    heat, programs = {"heat": rng.normal(size=(units, 1))}, {}
    fleet = jp.simulate(MODEL, times, units, loads=heat, key=1)
    assert 0.4 < fleet.events.failed.mean() < 0.6
    with recording(programs):
        fit = jp.fit(jp.JointModel(covariates=["heat"]), fleet)
        young = fleet.until(40)
        young = young.take(np.flatnonzero(~young.events.failed))
        fitted, true = (jp.predict(source, young).incidence([30, 70]) for source in (fit, MODEL))
    assert_fit_for_cuda(programs)
    assert_recovered(fit)
    assert np.abs(fitted - true).mean() < 0.025
    ends = fleet.select(young.units).events
    happened = (ends.failed_by[:, None, None] <= 40 + np.array([[30], [70]])) & (ends.cause[:, None, None] == [0, 1])
    assert np.all(np.abs((true - happened).sum(0)) < 3.5 * np.sqrt((true * (1 - true)).sum(0)))

    few = fleet.take(np.arange(20)).replace(events=None)
    jp.save(tmp_path / "state", jp.track(fit, few.until(30)))
    state = jp.update(jp.load(tmp_path / "state"), few.keep(few.time > 30))
    assert_allclose(jp.predict(fit, state).quantile(0.5), jp.predict(fit, few).quantile(0.5), rtol=1e-3)
    result = jp.backtest(fit, fleet, at=40)
    assert_allclose(result.calibration([0.1, 0.3]), [0.1, 0.3], atol=0.06)


@pytest.mark.slow
def test_a_simulated_fit_and_prediction_differentiate_inside_jit(x64):
    model = jp.JointModel(**PATH, life=150.0, shape=1.5, association=2.0, reference=12.0)
    readings = core.simulate(model, np.arange(0, 141.0, 20), 200, key=0)[0]
    assert 0.5 < readings.events.failed.mean() < 0.95
    assert not np.any(np.isfinite(readings.values[..., 0]) & (readings.times > readings.events.failed_by[:, None]))

    @jax.jit
    def median(noise_sd):
        solution = core.fit(model.replace(noise_sd=noise_sd), readings, freeze="noise_sd")
        return core.predict(solution, core.Readings(TIMES, VALUES)).quantile(0.5)[0]

    assert_allclose(jax.grad(median)(0.2), (median(0.21) - median(0.19)) / 0.02, rtol=0.03)
