"""Liu et al. (2012), section 3: the particle filter alone, each forecaster alone, and each one fused.

The paper's cells are not public. The comparison runs on simulated cells whose growth rate changes, and leaves one
out at a time of the four measured NASA cells. The paper's column holds its errors from week 20, on its own cell.
"""

import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import jaxprog as jp
from benchmarks.measured import DATA
from benchmarks.papers import Row
from jaxprog.evaluation import metrics

FORECASTERS = {"NN": jp.FeedForward(), "NF": jp.NeuroFuzzy(), "RNF": jp.RecurrentNeuroFuzzy()}
MODES = {"alone": jp.CalibratedFusion(weight=0.0), "fused, paper": "paper", "fused, calibrated": "calibrated"}
PAPER = {"filter alone": 33.25, "NN alone": 3.94, "NF alone": 7.55, "RNF alone": 4.18}
PAPER |= {"NN fused, paper": 2.25, "NF fused, paper": 0.23, "RNF fused, paper": 1.59}
FILTER = jp.ParticleFilter(1000, resample_below=1.0)
NASA_LIMIT = 1.5  # Ah. One of the four cells never falls to the usual 1.4.


def simulated_cells(units, seed):
    """Impedance read every four weeks, whose growth rate quadruples in mid-life; and the week when it reaches 36 mΩ."""
    random = np.random.default_rng(seed)
    weeks = np.linspace(0, 96, 961)
    celsius = np.resize([35.0, 45.0, 55.0], (units, 1))
    speed = np.exp(0.015 * (celsius - 45) + random.normal(0, 0.06, (units, 1)))
    rate = speed * (0.006 + 0.018 / (1 + np.exp((random.normal(30, 2, (units, 1)) - speed * weeks) / 5)))
    impedance = random.normal(0.016, 3e-4, (units, 1)) * np.exp(np.cumsum(rate, axis=1) * 0.1)
    readings = impedance[:, ::40] + random.normal(0, 1.5e-4, impedance[:, ::40].shape)
    fleet = jp.Fleet.from_arrays(weeks[::40], np.where(readings < 0.045, readings, np.nan), loads={"celsius": celsius})
    return fleet, np.array([np.interp(0.036, cell, weeks) for cell in impedance])


def predictions(training, testing, threshold, ages, forecasters):
    """Each method's 5%, 50% and 95% ages at failure, shaped (units, ages, 3)."""
    cases = testing.take(np.repeat(np.arange(len(testing)), len(ages)))
    cases = cases.replace(units=np.arange(len(cases))).until(np.tile(ages, len(testing)))
    methods = {}
    for name, forecaster in forecasters.items():
        fusion = jp.fit(jp.Fusion("battery", forecaster), training, uncertainty=None).model
        methods |= {"filter alone": fusion.model}
        methods |= {f"{name} {label}": fusion.with_mode(mode) for label, mode in MODES.items()}
    lives = {name: jp.predict(method, cases, threshold, filter=FILTER) for name, method in methods.items()}
    shape = len(testing), len(ages), 3
    return {
        name: (life.time[:, None] + life.quantile([0.05, 0.5, 0.95])).reshape(shape) for name, life in lives.items()
    }


def scores(title, predicted, ages, ends, paper=None):
    """Only predictions made before failure count, and none is taken as later than three times the true life."""
    made = ages < ends[:, None]
    for name, failure in predicted.items():
        low, median, high = np.moveaxis(np.minimum(failure, 3 * ends[:, None, None]), -1, 0)
        error = np.abs(median - ends[:, None])
        accuracy = metrics.alpha_lambda_accuracy(
            ages, np.where(made, median - ages, np.nan), ends, alpha=0.1, share=0.5
        )
        if paper:
            yield Row(f"{title}, {name}: first error", error[:, 0].mean(), paper.get(name))
        yield Row(f"{title}, {name}: life error", error[made].mean())
        yield Row(f"{title}, {name}: alpha-lambda", accuracy.mean())
        yield Row(f"{title}, {name}: 90% covers", metrics.coverage_index(low, high, ends[:, None])[made].mean())


def leave_one_out(title, fleet, capacity, threshold_from, forecasters):
    """A cell's life ends where its measured capacity first falls to the limit, whichever signal is tracked."""
    cells = [capacity.select(name) for name in fleet.units]
    ends = np.array([cell.time[np.argmax(cell.values[:, 0] <= NASA_LIMIT)] for cell in cells])
    ages, predicted = np.arange(30.0, ends.max(), 8), defaultdict(list)
    for name in fleet.units:
        training = fleet.select(fleet.units[fleet.units != name])
        with warnings.catch_warnings(action="ignore", category=jp.JaxprogWarning):  # Three cells leave fits vague.
            made = predictions(training, fleet.select(name), threshold_from(training), ages, forecasters)
        for method, failure in made.items():
            predicted[method].append(failure)
    yield from scores(title, {method: np.concatenate(each) for method, each in predicted.items()}, ages, ends)


def rows(quick):
    forecasters = {"NN": FORECASTERS["NN"]} if quick else FORECASTERS
    training, _ = simulated_cells(12, seed=0)
    testing, ends = simulated_cells(6 if quick else 60, seed=1)
    ages = np.arange(20.0, 61, 4)
    yield from scores("simulated (weeks)", predictions(training, testing, 0.036, ages, forecasters), ages, ends, PAPER)
    if quick or not DATA.is_dir():
        return

    capacity = jp.Fleet.from_frame(pd.read_csv(DATA / "trial" / "nasa_battery_capacity.csv"))
    yield from leave_one_out("NASA capacity (cycles)", capacity, capacity, lambda _: NASA_LIMIT, forecasters)

    # The cells' impedances differ by more than they grow, so each is taken relative to its first ten readings.
    table = pd.read_csv(DATA / "other" / "nasa_battery_impedance.csv")
    table["value"] /= table.groupby("unit").value.transform(lambda cell: cell.head(10).mean())

    def mapped_limit(training):
        return jp.CapacityMap.fit(training, capacity).impedance(NASA_LIMIT)

    yield from leave_one_out("NASA impedance (cycles)", jp.Fleet.from_frame(table), capacity, mapped_limit, forecasters)
