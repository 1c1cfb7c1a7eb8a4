"""The figure of a table of lives."""

import numpy as np
from matplotlib.axes import Axes

from jaxprog.api.bounding import life_bounds
from jaxprog.api.life_tables import kaplan_meier
from jaxprog.data.fleet import Fleet
from jaxprog.model.names import describe
from jaxprog.plots import style
from jaxprog.results.fit import Fit


def reliability(fleet: Fleet, fit: Fit | None = None, *, confidence: float = 0.95, ax: Axes | None = None) -> Axes:
    """The Kaplan-Meier estimate for `fleet`, and any `fit` of a distribution, with their bounds at `confidence`.

    Examples:
        >>> ax = jp.plots.reliability(jp.Fleet.from_lives([410, 650, 900], failed=[1, 1, 0], count=[1, 1, 8]))
    """
    table = kaplan_meier(fleet, confidence=confidence)
    assert fleet.events is not None
    end = max(fleet.events.working.max(), table.time.to_numpy().max(initial=0))
    time, ax = [0, *table.time, end], style.axes(ax, fleet.labels.time, "share that still works")
    middle, lower, upper = (np.pad([1, *table[name]], (0, 1), "edge") for name in ("reliability", "lower", "upper"))
    ax.step(time, middle, where="post", color=style.INK, label="Kaplan-Meier")
    ax.fill_between(
        time, lower, upper, step="post", color=style.MUTED, alpha=0.25, lw=0, label=f"{confidence:.0%} bounds"
    )
    if fit is not None:
        curve = life_bounds(fit, levels=(), ages=end * np.linspace(0.02, 1, 60) ** 1.5, confidence=confidence)
        ax.plot(curve.age, curve.estimate, color=style.BLUE, label=describe(fit.model))
        ax.plot(curve.age, curve[["lower", "upper"]].to_numpy(), color=style.BLUE, linestyle=":")
    ax.set_xlim(0, end)
    style.legend(ax)
    return ax
