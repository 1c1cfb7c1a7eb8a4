"""Figures of a back-test."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes

from jaxprog.errors import InputError, listing
from jaxprog.evaluation import metrics
from jaxprog.evaluation.backtest import Backtest
from jaxprog.plots import style

_MOST_UNITS = 60


def alpha_lambda(backtest: Backtest, *, unit: Hashable = None, alpha: float = 0.2, ax: Axes | None = None) -> Axes:
    """Predicted against true remaining life in a `backtest`, with the cone of relative errors within `alpha`.

    After Saxena et al. (2010). `unit` names one unit to show with its intervals. By default all failed units are shown,
    each scaled by its own life.

    >>> ax = jp.plots.alpha_lambda(result)  # After the example of jp.backtest.
    """
    failed, names, predicted = backtest.ends.failed, backtest.metadata.units, backtest.predictions
    able = np.intersect1d(np.flatnonzero(failed), backtest.owner)
    chosen = able if unit is None else able[[str(name) == str(unit) for name in names[able]]]
    if not chosen.size:
        raise InputError(
            f"This plot needs a predicted unit that failed. Choose from: {listing(names[able]) or 'none'}."
        )
    cases = np.isin(backtest.owner, chosen)
    inside = metrics.within_alpha(predicted.median[cases], backtest.actual[cases], alpha) == 1
    verdict = f"{inside.mean():.0%} of medians within {alpha:.0%} of the true remaining life"
    labels = backtest.metadata.labels
    if unit is None:
        end, ax = 1.0, style.axes(ax, "share of life used", "remaining life, as a share of life", verdict)
        for count, each in enumerate(chosen[:: -(-len(chosen) // _MOST_UNITS)]):
            own, life = backtest.owner == each, backtest.ends.age[each]
            line = backtest.time[own] / life, predicted.median[own] / life
            label = None if count else "a unit's medians"
            ax.plot(*line, ".-", color=style.BLUE, lw=0.8, ms=3, alpha=0.6 if len(chosen) < 20 else 0.25, label=label)
    else:
        end, time = backtest.ends.age[chosen[0]], backtest.time[cases]
        ax = style.axes(ax, labels.time, f"remaining life ({labels.time})", f"{labels.unit} {unit}: {verdict}")
        interval = np.minimum([predicted.lower[cases], predicted.upper[cases]], 10 * end)
        ax.vlines(time, *interval, color=style.BLUE, alpha=0.5, label=f"{100 * backtest.coverage:g}% interval")
        ax.plot(time, predicted.median[cases], "o", color=style.BLUE, markersize=4, label="median")
    cone = [(1 - alpha) * end, 0], [(1 + alpha) * end, 0]
    ax.fill_between([0, end], *cone, color=style.ORANGE, alpha=0.25, lw=0, label=f"within {alpha:.0%}", zorder=1)
    for edge in cone:
        ax.plot([0, end], edge, color=style.ORANGE, linewidth=1)
    ax.plot([0, end], [end, 0], color=style.INK, linewidth=1.2, label="truth")
    ax.set(xlim=(-0.02 * end, 1.02 * end), ylim=(0, min(ax.get_ylim()[1], 2.5 * end)))
    style.legend(ax, "upper right")
    return ax


def calibration(backtest: Backtest, *, ax: Axes | None = None) -> Axes:
    """How often lives in a `backtest` ended by each predicted quantile. Above the diagonal, they ended earlier.

    >>> ax = jp.plots.calibration(result)  # After the example of jp.backtest.
    """
    levels = np.linspace(0, 1, 201)
    title = f"Calibration of {len(backtest.owner)} predictions for {len(np.unique(backtest.owner))} units"
    ax = style.axes(ax, "predicted chance of failure", "share that had failed", title)
    ax.plot([0, 1], [0, 1], color=style.INK, linewidth=1, linestyle="--", label="perfect")
    ax.plot(levels, backtest.calibration(levels), color=style.BLUE, linewidth=2, label="all units")
    chances = backtest.predictions.chance[~backtest.censored & ~np.isnan(backtest.predictions.chance)]
    if backtest.censored.any() and chances.size:
        shares = np.searchsorted(np.sort(chances), levels, side="right") / len(chances)
        ax.plot(levels, shares, color=style.MUTED, label="failed units only")
    ax.text(0.98, 0.03, "units fail later than predicted", color=style.MUTED, fontsize="small", ha="right")
    ax.set(xlim=(0, 1), ylim=(0, 1.01))
    style.legend(ax, "upper left")
    return ax
