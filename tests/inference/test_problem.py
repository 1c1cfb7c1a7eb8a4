"""The set-up of a fit, which `jp.fit` and `core.fit` share."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxprog as jp
from jaxprog import core
from jaxprog.inference.fitting.problem import pose
from jaxprog.inference.fitting.space import Space, frozen
from jaxprog.model.names import named_classes
from jaxprog.model.parameters import parameters
from jaxprog.model.readings import Rows
from jaxprog.model.status import Status
from jaxprog.numerics.tracing import call_jitted

NAMED = {name: cls for name, cls in named_classes(jp.Model).items() if cls.__module__.startswith("jaxprog.")}
# Their fits are random, so the two agree only within Monte-Carlo error.
del NAMED["shocks"], NAMED["two-phase"]
# Rounding decides where these searches end.
NO_SINGLE_MAXIMUM = {
    ("battery-fade", "alloy_a_crack"): "two terms cancel along an endless ridge, and neither fit converges",
    ("paris", "gaas_laser"): "the readings are no crack lengths, and neither fit converges",
    ("paris", "train_wheels"): "the readings are no crack lengths, and the fits end 0.2 standard errors apart",
}
HEATED = jp.WienerProcess(stress=jp.Arrhenius("heat", "celsius"))


def heated_rows(seed):
    """Straight lines from 2, at three temperatures and 0.6 eV, with one wild reading."""
    rng, time = np.random.default_rng(seed), np.tile(np.arange(8.0), (12, 1))
    heat = np.repeat([60.0, 80.0, 100.0], 4)[:, None] + 0 * time
    speed = np.exp(0.6 / 8.617333262e-5 * (1 / 373.15 - 1 / (heat + 273.15)))
    value = 2 + time * speed + 0.01 * rng.normal(size=time.shape) * (time > 0)
    value[5, 3] = 1e12
    return Rows(time, np.diff(time, prepend=0), value[..., None], heat[..., None])


def assert_same_fit(fit, solution):
    """Within 1%. A spread whose estimate is 0 has no relative error, so it is held to 1% of its standard error."""
    assert solution.converged == fit.converged
    assert_allclose(solution.log_likelihood, fit.log_likelihood, atol=0.01)
    for name, value in fit.parameters.items():
        allowed = 0.01 * np.maximum(np.abs(value), fit.standard_errors.get(name, 0)) + 1e-15  # A 0 may be rounded.
        assert np.all(np.abs(parameters(solution.model)[name].value - value) <= allowed), name


@pytest.mark.parametrize("seed", range(3))
def test_traced_arrays_and_numpy_give_the_same_right_set_up(seed, x64):
    given = Space(*frozen(HEATED, None)), heated_rows(seed)
    host, traced = pose(*given), call_jitted(pose, *given)
    for problem in (host, traced):
        law = problem.space.start.stress[0]
        assert (float(law.activation_energy), law.reference) == (pytest.approx(0.6, abs=0.07), 100)
        assert problem.start == problem.space.start.initial_level == 2
        assert not problem.space.moves("initial_level")
        assert problem.space.moves("drift")
        assert np.flatnonzero(problem.has_wild).tolist() == [5]
        assert np.isnan(problem.rows.value).sum() == 12 + 1
    assert_allclose(traced.scale, host.scale)


@pytest.mark.parametrize("change", ["differs", "censored", "noise frozen"])
def test_a_first_reading_that_is_evidence_is_kept(change, x64):
    rows, freeze = heated_rows(0), "noise_sd" if change == "noise frozen" else None
    rows.value[0, 0] += 0.01 * (change == "differs")
    rows = rows._replace(censored=-1.0 * (rows.time == 0) if change == "censored" else None)
    given = Space(*frozen(jp.WienerProcess(), freeze)), rows
    for problem in (pose(*given), call_jitted(pose, *given)):
        assert np.isnan(problem.start)
        assert problem.space.moves("initial_level")
        assert not np.isnan(problem.rows.value[:, 0]).any()


def test_both_fits_agree_under_a_stress_law_with_a_shared_start_and_a_wild_reading(x64):
    rows = heated_rows(0)
    fleet = jp.Fleet.from_arrays(rows.time, rows.value, loads={"heat": rows.load[..., 0]})
    with pytest.warns(UserWarning, match="Wild readings"):
        fit = jp.fit(HEATED, fleet, screen=False)
    solution = core.fit(HEATED, fleet.to_readings(), guess=True)
    assert_same_fit(fit, solution)
    assert float(solution.model.stress[0].activation_energy) == pytest.approx(0.6, abs=0.01)
    assert np.flatnonzero(solution.status == Status.BAD_READING).tolist() == [5]


@pytest.mark.extended
def test_both_fits_agree_on_specimens_that_were_read_once_in_padded_rows(x64):
    rng, ages = np.random.default_rng(0), np.arange(1.0, 5)
    values = np.where(np.eye(4)[np.arange(20) % 4], 1 + 0.5 * ages + 0.1 * rng.normal(size=(20, 4)), np.nan)
    solution = core.fit(jp.PathModel(), core.Readings(ages, values), guess=True)
    slope, intercept = np.polyfit(ages[np.arange(20) % 4], values[~np.isnan(values)], 1)
    assert_allclose([solution.model.slope, solution.model.intercept], [slope, intercept], rtol=1e-4)
    assert solution.model.noise_sd == solution.model.slope_sd == 0


@pytest.mark.filterwarnings("ignore:The fit of .* did not converge", "ignore:A crack's length must be above 0")
@pytest.mark.parametrize(
    ("name", "table"),
    [
        pytest.param(name, table, marks=() if (name, table) == ("wiener", "alloy_a_crack") else pytest.mark.slow)
        for name in NAMED
        for table in ("alloy_a_crack", "gaas_laser", "train_wheels")
        if name != "joint"  # It needs events, and `jp.fit` then calls `core.fit`.
    ],
)
def test_both_fits_agree_on_measured_data(name, table, data):
    fleet = jp.Fleet.from_frame(pd.read_csv(data / "trial" / f"{table}.csv")[["unit", "time", "value"]])
    fit = jp.fit(NAMED[name](), fleet, screen=False)
    with jax.enable_x64(True):
        solution = jax.device_get(core.fit(NAMED[name](), fleet.to_readings(), guess=True))
    if (name, table) in NO_SINGLE_MAXIMUM:
        assert solution.converged == fit.converged and abs(solution.log_likelihood - fit.log_likelihood) < 0.1
        pytest.xfail(NO_SINGLE_MAXIMUM[name, table])
    assert_same_fit(fit, solution)
