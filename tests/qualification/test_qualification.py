"""Destructive tests, confidence bounds, shelf life and diagnostics."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxprog as jp
from benchmarks import bounds
from benchmarks.bounds import BOND, HEAT
from jaxprog import core

HOURS, OVENS = bounds.once(7)
ROOT = jp.PathModel("square-root", response="log", stress=jp.Arrhenius("temp_c", "celsius"))


def specimens(aged_at=OVENS):
    logs = 4.5 - 0.015 * np.sqrt(HOURS * HEAT.speed(aged_at)) + np.random.default_rng(0).normal(0, 0.15, HOURS.shape)
    return jp.Fleet.from_arrays(HOURS, np.exp(logs), loads={"temp_c": OVENS})


@pytest.fixture(scope="module")
def fit():
    return jp.fit(ROOT, specimens())


def log_life(model, celsius, level, threshold=40):
    """In closed form, for a square-root path of the logarithm."""
    root = (np.log(threshold) - model.intercept - model.intercept_sd * stats.norm.ppf(level)) / model.slope
    return np.log(root**2 / model.stress[0].speed(celsius))


def test_the_core_simulates_wear_where_a_reading_of_zero_is_impossible():
    health = core.simulate(jp.PathModel(response="log", slope=-0.1), [1.0, 4.0])[1].health
    assert_allclose(np.log(health), [[-0.1, -0.4]], rtol=1e-5)


def test_bounds_on_life_and_reliability_agree_with_each_other_and_with_a_closed_form(fit):
    table = jp.life_bounds(fit, 40, load=[25, 40], levels=[0.1, 0.5], ages=[1e4, 2e4])
    lives = table.dropna(subset="level")
    assert_allclose(np.log(lives.estimate), log_life(fit.model, lives.temp_c.to_numpy(), lives.level), rtol=1e-6)
    assert (table.lower <= table.estimate).all() and (table.estimate <= table.upper).all()
    b10 = lives.iloc[0]
    turned = jp.life_bounds(fit, 40, load=[25, 40], levels=[0.1, 0.5], ages=[b10.lower, b10.upper])
    assert_allclose([turned.lower[2], turned.upper[3]], 0.9, atol=2e-3)
    share = f"{100 * 40 / np.exp(fit.model.intercept)}%"
    assert_allclose(jp.life_bounds(fit, share, load=[25, 40], levels=[0.1, 0.5], ages=[1e4, 2e4]).lower, table.lower)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["destructive, 36 specimens", "Wiener, 12 units"])
def test_bounds_hold_as_often_as_they_claim(name):
    for held in bounds.held(*bounds.CASES[name], 4000, seed=5).values():
        assert 0.93 <= held.mean() <= 0.97


@pytest.mark.extended
@pytest.mark.parametrize(
    ("name", "powers"),
    [
        ("Wiener, 12 units", {"drift": 1, "drift_sd": 1, "diffusion": 0.5}),
        ("destructive, 36 specimens", {"slope": 0.5}),
    ],
)
def test_bounds_do_not_depend_on_the_reference_load(name, powers, x64):
    truth, times, ovens, threshold = bounds.CASES[name]
    readings = core.simulate(truth, times, loads={"temp_c": ovens}, key=0)[0]

    @jax.jit
    def middle(reference):
        rates = {rate: getattr(truth, rate) * HEAT.speed(reference) ** power for rate, power in powers.items()}
        same = truth.replace(stress=HEAT.replace(reference=reference), **rates)
        life = core.life_bounds(core.fit(same, readings, uncertainty="laplace"), threshold, load=30, levels=[0.5]).life
        return (life.lower * life.upper) ** 0.5

    assert_allclose(middle(50.0), middle(70.0), rtol=0.02)


def test_bounds_refuse_what_they_cannot_do(fit):
    for change, words in [
        ({"load": None}, "temp_c in use"),
        ({"load": -300}, "absolute zero"),
        ({"levels": 10}, "levels must be"),
        ({"confidence": 95}, "such as 0.95"),
        ({"threshold": [1, 2]}, "one threshold"),
        ({"fit": BOND}, "need the fit"),
    ]:
        with pytest.raises(jp.InputError, match=words):
            jp.life_bounds(**{"fit": fit, "threshold": 40, "load": 25} | change)


def test_the_thermal_index_gives_the_life_that_was_asked_for(fit):
    index = jp.thermal_index(fit, 40, life=1e5)
    assert log_life(fit.model, index.estimate, 0.5) == pytest.approx(np.log(1e5))
    at_bounds = jp.life_bounds(fit, 40, load=[index.lower, index.upper], levels=[0.5, 0.5], ages=[1, 2])
    assert_allclose(np.log([at_bounds.lower[0], at_bounds.upper[4]]), np.log(1e5), atol=0.25)


@pytest.mark.extended
def test_auto_recognises_a_destructive_test_and_ignores_a_load_without_effect():
    table = specimens().to_frame().assign(rack=np.random.default_rng(1).integers(1, 4, len(HOURS)))
    fleet = jp.Fleet.from_frame(table)
    fit = jp.fit("auto", fleet)
    assert (fit.model.path, fit.model.load_names) == (
        "square-root",
        ("temp_c",),
    ) and "did not use rack" in fit.summary()
    with pytest.warns(jp.JaxprogWarning, match="cannot follow one unit"):
        assert set(jp.predict(fit, fleet.take([1, 2]), 10).status) == {"doubtful"}


def test_the_adhesive(data):
    fleet = jp.read(data / "destructive/adhesive_bond_b.csv")
    fit = jp.fit(ROOT, fleet)
    found = fit.model.intercept, fit.model.intercept_sd, fit.model.stress[0].activation_energy
    assert_allclose(found, [4.471, 0.158, 1.273], atol=5e-4)
    assert fit.converged and fit.model.noise_sd == fit.model.slope_sd == 0 and "read once" in fit.notes[0]


@pytest.mark.extended
def test_device_b_agrees_with_nlme(data):
    """The figures are those of `benchmarks/device_b.R`."""
    model = jp.PathModel("saturating", stress=jp.Arrhenius("temp_c", "celsius"))
    fit = jp.fit(model, jp.read(data / "trial/device_b.csv"), screen=False)
    model, law = fit.model, fit.model.stress[0]
    means = np.log(-model.slope), np.log(model.rate * law.speed(195.0)), law.activation_energy
    assert_allclose(means, [0.3504, -7.5714, 0.6671], atol=0.005)
    spreads = model.slope_sd, model.rate_sd, model.correlation[0], model.noise_sd
    assert_allclose(spreads, [0.13265, 0.38556, -0.553, 0.024109], rtol=0.01)
    assert fit.log_likelihood == pytest.approx(1105.885, abs=0.05)


def test_diagnostics_of_a_destructive_test_are_those_of_least_squares(fit):
    fleet, model = specimens(), fit.model
    found, logs = jp.diagnose(fit, fleet), np.log(fleet.values[:, 0])
    errors = logs - model.intercept - model.slope * np.sqrt(HOURS * model.stress[0].speed(OVENS))[:, 0]
    assert_allclose(found.residuals.residual, errors / model.intercept_sd, atol=1e-6)
    terms = np.column_stack([np.ones(len(logs)), np.sqrt(HOURS) * (np.array([70, 60, 50]) == OVENS)])
    point, (squares,), *_ = np.linalg.lstsq(terms, logs)
    assert found.p_value == pytest.approx(stats.f.sf((errors @ errors / squares - 1) * 80, 1, 80), rel=1e-4)
    assert_allclose(found.speeds.own, (point[1:] / point[1]) ** 2, rtol=1e-3)
    assert found.by("temp_c")["count"].tolist() == [28, 28, 28]
    for plot in (jp.plots.residuals, jp.plots.probability, jp.plots.arrhenius):
        assert plot(found, ax=Figure().subplots()).has_data()
    assert "other readings" in jp.diagnose(fit, specimens(OVENS + 5)).summary()


def test_a_change_of_mechanism_shows():
    fleet = specimens(np.where(OVENS == 70, 90, OVENS) + 10)
    found = jp.diagnose(jp.fit(ROOT, fleet), fleet)
    assert found.p_value < 0.01 and "does not fit" in " ".join(found.findings)


@pytest.mark.extended
def test_residuals_of_repeated_and_censored_readings_are_standard_normal():
    truth = jp.WienerProcess(drift=0.3, drift_sd=0.05, diffusion=0.1, noise_sd=0.2, initial_sd=0.2)
    values = jp.simulate(truth, np.arange(1.0, 9), 300).values.reshape(300, 8)
    fleet = jp.Fleet.from_arrays(np.arange(1.0, 9), values.clip(0.4), censored=-1 * (values < 0.4))
    scores = jp.diagnose(jp.fit(truth, fleet), fleet).residuals.residual.to_numpy()
    assert stats.kstest(scores, "norm").pvalue > 0.01
    assert abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 3 / 2400**0.5


@pytest.mark.parametrize(
    ("offsets", "slopes", "pooling", "upper"),
    [(0, 0, "one line", None), ([0, 2, -1], 0, "common slope", 105), (0, [0, 0.2, -0.1], "separate lines", None)],
)
def test_shelf_life_is_that_of_a_general_linear_model(offsets, slopes, pooling, upper):
    months, batch = np.tile([0.0, 3, 6, 9, 12, 18, 24], 3)[1:], np.repeat(np.eye(3), 7, axis=0)[1:]
    lines = batch @ (101 + offsets * np.ones(3)) - months * (batch @ (0.3 + slopes * np.ones(3)))
    assay = lines + np.random.default_rng(3).normal(0, 0.5, 20)

    def terms(kind, batch, months):
        return np.column_stack([batch if kind < 2 else 0 * months + 1, batch * months[:, None] if kind < 1 else months])

    fits = [np.linalg.lstsq(terms(kind, batch, months), assay)[:2] for kind in range(3)]
    kind = ["separate lines", "common slope", "one line"].index(pooling)
    (point, (squares,)), design = fits[kind], terms(kind, batch, months)
    covariance = squares / (20 - len(point)) * np.linalg.inv(design.T @ design)
    critical = stats.t.ppf(0.975 if upper else 0.95, 20 - len(point))

    def margin(month, which):
        row = terms(kind, np.eye(3)[[which]], np.array([month]))[0]
        return row @ point - critical * np.sqrt(row @ covariance @ row) - 93

    table = pd.DataFrame(
        {"unit": range(20), "time": months, "value": assay, "lot": np.array([*"abc"])[batch.argmax(1)]}
    )
    found = jp.shelf_life(jp.Fleet.from_frame(table), lower=93, upper=upper, batch="lot")
    assert found.pooling == pooling and found.batches.tolist() == [*"abc"]
    assert_allclose(found.lives, [optimize.brentq(margin, 0, 99, (which,)) for which in range(3)], rtol=1e-6)
    assert found.p_slopes == pytest.approx(stats.f.sf((fits[1][1][0] / fits[0][1][0] - 1) * 7, 2, 14), rel=1e-4)
    with pytest.raises(jp.InputError, match="batch="):
        jp.shelf_life(jp.Fleet.from_frame(table), lower=93)


@pytest.mark.extended
def test_a_plan_is_the_known_optimum():
    """With the intercept known, the log of the speed has a variance that falls as 1 / speed². Elfving's rule then puts
    the low level where the speed is exp(-c) of the highest, for (c - 1)·exp(c) = 1."""
    law = jp.LogLinear("volts", slope=0.5, reference=10)
    found = jp.plan(
        jp.PathModel(stress=law, intercept_sd=0.1),
        1,
        load=2,
        allowed=(4, 10),
        units=1000,
        duration=1,
        level=0.5,
        freeze="intercept",
    )
    c = optimize.brentq(lambda c: (c - 1) * np.exp(c) - 1, 1, 2)
    gap = c / 0.5
    weights = np.array([8 * np.exp(c), 8 - gap]) / gap
    assert_allclose(found.group_loads[:, 0], [10 - gap, 10], atol=0.06)
    assert_allclose(found.counts / 1000, weights / weights.sum(), atol=0.003)
    assert (found.times == 1).all() and found.standard_error == pytest.approx(0.1 * weights.sum() / 1000**0.5, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "threshold", "units", "middle"), [(BOND, 40, 90, 0.2), (bounds.WIENER, 5, 40, 0)])
def test_a_plan_foretells_the_simulated_error_and_beats_equal_allocation(model, threshold, units, middle):
    found = jp.plan(model, threshold, load=30, allowed=(40, 80), units=units, duration=2000, middle=middle)
    assert found.counts.sum() == units and len(np.unique(found.group_loads[found.group_times[:, -1] > 0])) == 2 + bool(
        middle
    )
    assert found.standard_error < 0.95 * found.equal_allocation
    assert found.standard_error == pytest.approx(found.confirm(600), rel=0.15)


def test_a_plan_refuses_what_it_cannot_do():
    for change, words in [
        ({"model": jp.WienerProcess()}, "stress law"),
        ({"allowed": (80, 40)}, "lowest load"),
        ({"allowed": 80}, "pair of numbers"),
        ({"load": {"volts": 3}}, "temp_c"),
        ({"readings": 5}, "does not suit"),
        ({"middle": 0.7}, "middle must"),
    ]:
        with pytest.raises(jp.InputError, match=words):
            jp.plan(
                **{"model": BOND, "threshold": 40, "load": 30, "allowed": (40, 80), "units": 9, "duration": 9} | change
            )


@pytest.mark.extended
def test_the_commands_go_from_a_pilot_to_a_plan_and_to_bounds(fit, command, tmp_path):
    specimens().to_frame().to_csv(pilot := tmp_path / "pilot.csv", index=False)
    shape = "--path", "square-root", "--response", "log", "--stress", "temp_c=arrhenius-celsius"
    use = "--threshold", 40, "--load", "temp_c=25", "--format", "csv"
    code, out, _ = command("lifetime", pilot, *shape, *use)
    assert code == 0
    assert_allclose(np.log(pd.read_csv(io.StringIO(out)).estimate), log_life(fit.model, 25.0, [0.1, 0.5]), rtol=1e-4)
    assert pd.read_csv(io.StringIO(command("lifetime", pilot, *use, "--compare")[1])).model.nunique() > 1

    assert command("fit", pilot, *shape, "--out", tmp_path / "fit")[0] == 0
    code, out, told = command(
        "plan", tmp_path / "fit", *use, "--allowed", "temp_c=40:80", "--units", 60, "--duration", 2000
    )
    assert code == 0 and pd.read_csv(io.StringIO(out)).units.sum() == 60 and "equal allocation" in told
