"""The trace plot: how a fitter's estimates moved."""

import numpy as np
from matplotlib.axes import Axes

from jaxprog.errors import InputError, check_choice
from jaxprog.model.names import describe
from jaxprog.plots import style
from jaxprog.results.fit import Fit

_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.RED, style.INK)
_LINES = ("-", "--", ":")


def trace(fit: Fit, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The free parameters after each iteration, each as its distance from the estimate over its own range.

    Args:
        parameter: show this one alone, in its own units.
    """
    if not isinstance(fit, Fit) or not fit.trace:
        raise InputError('Expected a fit that has a trace, such as one by jp.fit(..., method="stochastic-em").')
    check_choice("parameter", parameter, (None, *fit.trace))
    title = f"{describe(fit.model)}: {'converged' if fit.converged else 'not converged'}"
    ax = style.axes(ax, "iteration", parameter or "(value - final estimate) / range", title)
    ax.locator_params(axis="x", integer=True)
    for number, name in enumerate([parameter] if parameter else fit.trace):
        values, estimate = fit.trace[name].reshape(len(fit.trace[name]), -1), np.ravel(fit.parameters[name])
        label = f"{name} = {', '.join(f'{each:.4g}' for each in estimate)}"
        if parameter is None:
            extent = np.ptp(np.vstack([values, estimate]), axis=0)
            values, estimate = (values - estimate) / np.where(extent > 0, extent, 1), np.zeros(1)
        line = _LINES[number // len(_COLOURS) % len(_LINES)]
        drawn = ax.plot(np.arange(1, len(values) + 1), values, line, color=_COLOURS[number % len(_COLOURS)], lw=1.2)
        drawn[0].set_label(label)
    for level in estimate:
        ax.axhline(level, color=style.MUTED, linewidth=0.8, zorder=1)
    style.legend(ax)
    return ax
