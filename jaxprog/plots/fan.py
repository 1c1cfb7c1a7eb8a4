"""The fan plot: one unit's past, its forecast and its life."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxprog.api.arguments import Source, fleet_for
from jaxprog.api.predicting import forecast, predict
from jaxprog.api.tracking import smooth
from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import positions_of
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError
from jaxprog.model.schedules import Scenarios, future_of
from jaxprog.model.status import Status
from jaxprog.numerics.draws import as_key
from jaxprog.numerics.vectorising import evenly
from jaxprog.plots import style
from jaxprog.results.remaining import RemainingLife

_MOST_OTHERS = 60
# A reading is off the scale if it lies this many times the range of the usual readings outside that range.
_FURTHEST = 3


def fan(
    model: Source,
    fleet: Fleet,
    threshold: Threshold | None = None,
    *,
    unit: Hashable = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """A unit's readings, estimated health, forecast band and life distribution, with the rest of the fleet in grey.

    Without a threshold, it shows the unit's health, and on a second axis its chance of failure by each cause.

    Args:
        unit: its name; by default the working unit with the least remaining life.
        model, fleet, threshold, options: passed to `predict`.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> ax = jp.plots.fan(model, jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]]), threshold=10)
    """
    fleet = fleet_for(model, fleet, events=True)
    # A sampler is drawn from once, so that the band and the life see one future.
    future = future_of(options.pop("load", None), len(fleet), options.get("paths", 1000), as_key(options.get("key")))
    life = predict(model, fleet, threshold, load=future, **options)
    quantiles = life.quantile([0.05, 0.5, 0.95])
    working = np.isfinite(quantiles[:, 1]) & (life.codes != Status.FAILED)
    row = int(np.where(working, quantiles[:, 1], np.inf).argmin() if unit is None else positions_of(fleet, [unit])[0])
    one, level, now = fleet.take(np.array([row])), life.threshold[row], life.time[row]
    labels = fleet.labels
    if threshold is None:
        ax = style.axes(ax, labels.time, "health", headline(life, row, quantiles[row]))
        return _without_threshold(ax, model, fleet, life, row, quantiles[row])
    ax = style.axes(ax, labels.time, labels.channels[0], headline(life, row, quantiles[row]))

    bounds = _bounds(fleet, level)
    for other in evenly(len(fleet), _MOST_OTHERS):
        time, value = _readings(fleet, other)
        ax.plot(time, np.where(value == value.clip(*bounds), value, np.nan), color=style.MUTED, lw=0.6, alpha=0.35)
    time, value = _readings(fleet, row)
    inside, size = value == value.clip(*bounds), 3.5 if len(time) < 80 else 1.5
    ax.plot(time[inside], value[inside], "o", color=style.INK, markersize=size, label="readings", zorder=3)
    if not inside.all():
        edge, frame = value[~inside] > bounds[1], ax.get_xaxis_transform()
        ax.plot(time[~inside], edge, "x", color=style.RED, transform=frame, clip_on=False, label="off the scale")
    ax.axhline(level, color=style.RED, linestyle="--", linewidth=1.2, label="threshold")
    with suppress(InputError):  # Not every model estimates health.
        past = smooth(model, one)
        ax.plot(past.time[0], past.health[0], color=style.BLUE, label="estimated health")
    low, high = ax.get_ylim()
    outward = life.direction[row] * (high - low)

    if life.codes[row] < Status.FAILED:
        finite = quantiles[row][np.isfinite(quantiles[row])]
        reach = min(1.3 * finite.max(), 4 * finite[:2].max()) if finite.size else min(life.horizon[row], now or 1)
        ahead = np.linspace(0, max(reach, now / 5), 120)
        options["load"] = future.of_unit(row) if isinstance(future, Scenarios) else future
        with suppress(InputError):
            shared = {name: options[name] for name in options.keys() & {"filter", "key", "load"}}
            lower, middle, upper = forecast(model, one, ahead[::2], paths=4000, **shared)[0].T
            ax.fill_between(now + ahead[::2], lower, upper, color=style.BLUE, alpha=0.18, lw=0, label="90% forecast")
            ax.plot(now + ahead[::2], middle, color=style.BLUE, linestyle=":")
        if options.get("direction") is None:
            options["direction"] = "rising" if outward > 0 else "falling"
        density = predict(model, one, level, **options).pdf(ahead)[0]
        if density.max() > 0:
            crest = level + 0.2 * outward * density / density.max()
            ax.fill_between(now + ahead, level, crest, color=style.ORANGE, alpha=0.7, lw=0, label="time of failure")
    ax.set_ylim(min(low, level + 0.26 * outward), max(high, level + 0.26 * outward))
    style.legend(ax, "lower right" if outward > 0 else "upper right")
    return ax


def _without_threshold(
    ax: Axes, model: Source, fleet: Fleet, life: RemainingLife, row: int, quantiles: np.ndarray
) -> Axes:
    others = evenly(len(fleet), _MOST_OTHERS)
    past = smooth(model, fleet.take(np.append(others, row)))
    ax.plot(past.time[:-1].T, past.health[:-1].T, color=style.MUTED, linewidth=0.6, alpha=0.35)
    ax.plot(past.time[-1], past.health[-1], color=style.BLUE, marker=".", markevery=past.time[-1] == life.time[row])
    if life.codes[row] < Status.FAILED:
        ahead, chance = np.linspace(0, min(1.3 * quantiles[2], 4 * quantiles[1], life.horizon[row]), 120), ax.twinx()
        colours = (style.ORANGE, style.GREEN, style.RED, style.INK, style.BLUE, style.MUTED)
        chance.stackplot(
            life.time[row] + ahead, life.incidence(ahead)[row].T, labels=life.causes, colors=colours, alpha=0.5
        )
        chance.set(ylim=(0, 1), ylabel="chance of failure")
        chance.spines["top"].set_visible(False)
        style.legend(chance, "upper left")
    return ax


def _bounds(fleet: Fleet, level: float) -> tuple[float, float]:
    usual = np.append(fleet.values[fleet.usable[:, 0], 0], level)
    low, high = np.quantile(usual, 0.2, method="higher"), np.quantile(usual, 0.8, method="lower")
    low, high = min(low, level), max(high, level)
    return low - _FURTHEST * (high - low), high + _FURTHEST * (high - low)


def _readings(fleet: Fleet, position: int) -> tuple[np.ndarray, np.ndarray]:
    rows = np.arange(fleet.offsets[position], fleet.offsets[position + 1])
    rows = rows[fleet.usable[rows, 0]]
    return fleet.time[rows], fleet.values[rows, 0]


def headline(life: RemainingLife, row: int, quantiles: np.ndarray) -> str:
    name = f"{life.metadata.labels.unit} {life.units[row]}"
    if life.codes[row] >= Status.FAILED:
        return f"{name}: {life.status[row].replace('_', ' ')}"
    low, median, high = (np.format_float_positional(q, 3, fractional=False, trim="-") for q in quantiles)
    flag = "" if life.codes[row] == Status.OK else f", {life.status[row].replace('_', ' ')}"
    return f"{name}{flag}: remaining life {median} (90%: {low} to {high})"
