"""Liu et al.'s (2012) comparison on measured cells: NASA's four, and two fleets whose capacity has a knee."""

import warnings

import numpy as np
import pandas as pd

import jaxprog as jp
from benchmarks.measured import DATA
from benchmarks.papers import Row
from benchmarks.papers.fusion import FORECASTERS, fitted, predictions, scores
from benchmarks.trial import lives_of

NASA_LIMIT = 1.5  # Ah. One of the four cells never falls to the usual 1.4.
KNEES = {"battery_baumhofer": 1.3, "severson_capacity": 0.9}


def cross_validated(fleet, folds, threshold_from, ages, forecasters):
    """`predictions` for each unit, by methods fitted to the other folds."""
    fold_of, parts = np.arange(len(fleet)) % folds, []
    for fold in range(folds):
        training, testing = fleet.select(fleet.units[fold_of != fold]), fleet.select(fleet.units[fold_of == fold])
        with warnings.catch_warnings(action="ignore", category=jp.JaxprogWarning):  # Few cells leave fits vague.
            parts.append(predictions(fitted(training, forecasters), testing, threshold_from(training), ages))
    order = np.argsort(np.argsort(fold_of, kind="stable"))
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}


def knees(name, forecasters):
    """Two folds, with predictions from 30, 50 and 70% of the median life."""
    table, threshold = pd.read_csv(DATA / "trial" / f"{name}.csv"), KNEES[name]
    lives = lives_of(table, threshold).dropna()
    fleet = jp.Fleet.from_frame(table).select(list(lives.index))
    ages, ends = lives.median() * np.array([0.3, 0.5, 0.7]), lives[fleet.units].to_numpy()
    predicted = cross_validated(fleet, 2, lambda _: threshold, ages, forecasters)
    # The other fold's median life, which takes no notice of the readings.
    blind = np.where(np.arange(len(ends)) % 2, np.median(ends[::2]), np.median(ends[1::2]))
    made = ages < ends[:, None]
    yield Row(f"{name} (cycles): median life", lives.median())
    yield Row(
        f"{name} (cycles), the other cells' median life: life error", np.abs(blind - ends)[made.nonzero()[0]].mean()
    )
    yield from scores(f"{name} (cycles)", predicted, ages, ends)
    errors = {method: np.abs(each[..., 1] - ends[:, None])[made].mean() for method, each in predicted.items()}
    for kind in forecasters:
        better = errors[f"{kind} fused, calibrated"] < errors["filter alone"]
        yield Row(f"{name}: {kind} fused beats the filter", better, 1, None, 0)


def nasa(forecasters):
    """One cell left out at a time. Its life ends where its capacity first falls to the limit, whatever is tracked."""
    capacity = jp.Fleet.from_frame(pd.read_csv(DATA / "trial" / "nasa_battery_capacity.csv"))
    cells = [capacity.select(name) for name in capacity.units]
    ends = np.array([cell.time[np.argmax(cell.values[:, 0] <= NASA_LIMIT)] for cell in cells])
    ages = np.arange(30.0, ends.max(), 8)
    predicted = cross_validated(capacity, 4, lambda _: NASA_LIMIT, ages, forecasters)
    yield from scores("NASA capacity (cycles)", predicted, ages, ends)
    yield from why_alpha_lambda_fails(cells, ends, ages, predicted)

    # The cells' impedances differ by more than they grow, so each is taken relative to its first ten readings.
    table = pd.read_csv(DATA / "other" / "nasa_battery_impedance.csv")
    table["value"] /= table.groupby("unit").value.transform(lambda cell: cell.head(10).mean())
    impedance = jp.Fleet.from_frame(table).select(list(capacity.units))

    def mapped_limit(training):
        return jp.CapacityMap.fit(training, capacity).impedance(NASA_LIMIT)

    yield from scores(
        "NASA impedance (cycles)", cross_validated(impedance, 4, mapped_limit, ages, forecasters), ages, ends
    )
    for name, cell, end in zip(capacity.units, cells, ends, strict=True):
        own = impedance.select(name)
        yield Row(f"NASA {name}: relative impedance at failure", np.interp(end, own.time, own.values[:, 0]))
        yield Row(
            f"NASA {name}: largest recovery of capacity, in cycles of fade",
            -np.diff(cell.values[:, 0]).max() / np.polyfit(cell.time, cell.values[:, 0], 1)[0],
        )


def why_alpha_lambda_fails(cells, ends, ages, predicted):
    """The metric judges one prediction of each cell, against a band that is only a few cycles wide."""
    judged = np.abs(ages - (ages[0] + ends[:, None]) / 2).argmin(1)
    for unit, (cell, end, place) in enumerate(zip(cells, ends, judged, strict=True)):
        title, name = f"NASA {cell.units[0]}", list(predicted)[1]
        curve = np.polynomial.Polynomial.fit(cell.time, cell.values[:, 0], 3)(cell.time)
        yield Row(f"{title}: half-width of the band (cycles)", 0.1 * (end - ages[place]))
        yield Row(f"{title}: error of {name}", predicted[name][unit, place, 1] - end)
        yield Row(
            f"{title}: error of a cubic through all its readings", cell.time[np.argmax(curve <= NASA_LIMIT)] - end
        )
    made = ages < ends[:, None]
    for name, failure in predicted.items():
        inside = np.abs(failure[..., 1] - ends[:, None]) <= 0.1 * (ends[:, None] - ages)
        yield Row(f"NASA capacity, {name}: share of all predictions in the band", inside[made].mean())


def rows(quick):
    kind = "NN" if quick else "NF"
    for name in list(KNEES)[: 1 if quick else None]:
        yield from knees(name, {kind: FORECASTERS[kind]})
    if not quick:
        yield from nasa(FORECASTERS)
