"""Figures for maintenance: what a policy's settings cost, and why a unit is at risk."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxprog.data.fleet import Fleet
from jaxprog.data.increments import recent_rates
from jaxprog.errors import InputError, check_choice, printable
from jaxprog.model.status import Status
from jaxprog.numerics.vectorising import evenly
from jaxprog.plots import style
from jaxprog.results.policies import OptimisedPolicy
from jaxprog.results.remaining import RemainingLife

# The cost axis reaches this many times the cost of the best policy, or further if that of the best age needs it.
_TOP = 1.8
_MOST_POINTS, _NAMED = 3000, 5


def policy_costs(best: OptimisedPolicy, setting: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The cost rate of each candidate that the search for `best` tried, against one `setting`; by default the first.

    Points above each other differ in the policy's other settings.

    >>> ax = jp.plots.policy_costs(best, "level")  # After the example of jp.optimise_policy.
    """
    if not isinstance(best, OptimisedPolicy):
        raise InputError(f"Expected the result of jp.optimise_policy, not a {type(best).__name__}.")
    check_choice("setting", setting, (None, *best.tried))
    name = setting or next(iter(best.tried))
    values, rates = best.tried[name], best.tried_cost_rates
    ax = style.axes(ax, name, "cost per unit of time")
    ax.plot(values, rates, "o", color=style.BLUE, markersize=3, alpha=0.45, label="candidates")
    ax.plot(best.policy.settings[name], best.cost_rate, "D", color=style.ORANGE, label="the best, on fresh cycles")
    other = "the best fixed age" if np.isfinite(best.best_age) else "run to failure"
    ax.axhline(best.age_cost_rate, color=style.RED, linewidth=1, linestyle="--", label=other)
    low, top = min(np.nanmin(rates), best.age_cost_rate), max(_TOP * best.cost_rate, 1.25 * best.age_cost_rate)
    ax.set_ylim(low - 0.05 * (top - low), top)
    if name != "level" and values.min() > 0 and values.max() > 20 * values.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if values.max() < 200 * values.min() else (1,)))
        ax.xaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter())
    ax.legend(fontsize="small", framealpha=1)  # Without a frame, its markers would look like candidates.
    return ax


def wear_rates(fleet: Fleet, life: RemainingLife, units: Sequence = (), *, ax: Axes | None = None) -> Axes:
    """The level and the recent rate of wear of each working unit of `fleet`. The `units` are marked, the first by name.

    The level is the health in `life`. The rate is the slope of the readings over the later half of the unit's age.

    >>> fleet = jp.alloy_a().until(0.06)
    >>> life = jp.predict(jp.WienerProcess(drift=3.0, diffusion=0.1, initial_level=0.9), fleet, 1.6)
    >>> ax = jp.plots.wear_rates(fleet, life, life.ranking(0.2).unit[:3])
    """
    if not np.array_equal(fleet.units, life.units):
        raise InputError("life must be the prediction for this fleet, with the same units in the same order.")
    rates, labels, chosen = recent_rates(fleet), fleet.labels, list(units)
    shown, marked = (life.codes < Status.FAILED) & np.isfinite(rates + life.health), np.isin(fleet.units, chosen)
    ax = style.axes(ax, f"level of {labels.channels[0]}", f"recent change per unit of time ({labels.time})")
    others = np.flatnonzero(shown & ~marked)
    others = others[evenly(len(others), _MOST_POINTS)]
    ax.plot(life.health[others], rates[others], "o", color=style.MUTED, markersize=4, alpha=0.6, label="other units")
    ax.plot(life.health[shown & marked], rates[shown & marked], "o", color=style.ORANGE, label="most at risk")
    for row in np.flatnonzero(shown & np.isin(fleet.units, chosen[:_NAMED])):
        text = {"xytext": (5, 3), "textcoords": "offset points", "fontsize": "small", "parse_math": False}
        ax.annotate(printable(fleet.units[row]), (life.health[row], rates[row]), **text)  # type: ignore[arg-type]
    if len(levels := np.unique(life.threshold)) == 1 and np.isfinite(levels[0]):
        ax.axvline(levels[0], color=style.RED, linewidth=1, linestyle="--", label="threshold")
    ax.margins(0.08)
    style.legend(ax)
    return ax
