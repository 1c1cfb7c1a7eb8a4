"""Figures that check a fit: its residuals, its stress laws and its iterations."""

from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator
from scipy.special import betaincinv, ndtri

from jaxprog.errors import InputError, check_choice, printable
from jaxprog.model.names import describe
from jaxprog.model.stress import Arrhenius
from jaxprog.numerics.vectorising import evenly
from jaxprog.plots import style
from jaxprog.results.diagnostics import Diagnostics
from jaxprog.results.fit import Fit

_MOST_POINTS, _MOST_NAMES = 3000, 30
_PERCENTS = (0.01, 0.1, 1, 5, 20, 50, 80, 95, 99, 99.9, 99.99)

_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.RED, style.INK)
_LINES = ("-", "--", ":")


def residuals(diagnostics: Diagnostics, by: str = "time", *, ax: Axes | None = None) -> Axes:
    """The residuals of `diagnostics` and their means, `by` "time", "unit" or a load. About 95% lie between the lines.

    >>> ax = jp.plots.residuals(checks, by="temp_c")  # After the example of jp.diagnose.
    """
    table, labels = _checked(diagnostics).residuals, diagnostics.labels
    check_choice("by", by, table.columns[:-2])
    means, table = diagnostics.by(by), table.iloc[evenly(len(table), _MOST_POINTS)]
    ax = style.axes(ax, {"time": labels.time, "unit": labels.unit}.get(by, by), "residual")
    x, centres = table[by], means[by]
    if by == "unit" or x.dtype.kind != "f":
        x, centres = x.map(dict(zip(centres, range(len(means)), strict=True))), np.arange(len(means))
        if len(means) <= _MOST_NAMES:
            ax.set_xticks(centres, map(printable, means[by]), rotation=90, fontsize="small", parse_math=False)
        else:
            ax.set_xlabel(f"{ax.get_xlabel()}, in order", parse_math=False)
    for side, marker, label in [(0, "o", "readings"), (-1, "v", "below a limit"), (1, "^", "above a limit")]:
        if (rows := table.censored == side).any():
            ax.plot(x[rows], table.residual[rows], marker, color=style.MUTED, markersize=3, alpha=0.7, label=label)
    if len(means) <= min(len(table) / 2, _MOST_POINTS / 10):
        ax.errorbar(centres, means["mean"], 1.96 / means["count"] ** 0.5, fmt="s", color=style.BLUE, ms=4, label="mean")
    ax.axhline(0, color=style.INK, linewidth=0.8)
    for level in (-1.96, 1.96):
        ax.axhline(level, color=style.RED, linewidth=0.8, linestyle="--")
    return ax


def probability(diagnostics: Diagnostics, *, ax: Axes | None = None) -> Axes:
    """A normal probability plot of the residuals of `diagnostics`, with a pointwise 95% band.

    >>> ax = jp.plots.probability(checks)  # After the example of jp.diagnose.
    """
    scores = np.sort(_checked(diagnostics).residuals.residual.to_numpy())
    count, ranks = len(scores), np.union1d(evenly(len(scores), _MOST_POINTS), [0, len(scores) - 1]) + 1
    low, middle, high = (ndtri(betaincinv(ranks, count + 1 - ranks, level)) for level in (0.025, 0.5, 0.975))
    ax = style.axes(ax, "residual", "share of residuals below, %")
    ax.fill_betweenx(middle, low, high, color=style.BLUE, alpha=0.15, linewidth=0, label="95% band")
    ax.plot(middle, middle, color=style.BLUE, linewidth=1, label="the model")
    ax.plot(scores[ranks - 1], middle, "o", color=style.INK, markersize=3, label="residuals")
    ticks = {NormalDist().inv_cdf(percent / 100): f"{percent:g}" for percent in _PERCENTS}
    shown = [score for score in ticks if abs(score) < middle[-1] + 0.3]
    ax.set_yticks(shown, map(ticks.get, shown))  # type: ignore[arg-type]
    style.legend(ax, "upper left")
    return ax


def arrhenius(
    diagnostics: Diagnostics, *, load: str | None = None, use: float | None = None, ax: Axes | None = None
) -> Axes:
    """The speed of ageing at each condition of `diagnostics`, on axes that make the stress law a straight line.

    `load` names the x axis; by default the load of the Arrhenius law, or else the first. The effect of other loads is
    removed by their laws. The line is extended to the load `use`, to show the extrapolation.

    >>> ax = jp.plots.arrhenius(checks, use=40)  # After the example of jp.diagnose.
    """
    if (speeds := _checked(diagnostics).speeds) is None:
        raise InputError(
            " ".join(["No speed per condition was estimated. That needs a stress law.", *diagnostics.notes])
        )
    laws = {law.load: law for law in sorted(diagnostics.model.stress, key=lambda law: not isinstance(law, Arrhenius))}
    check_choice("load", load, (None, *laws))
    law = laws[load or next(iter(laws))]
    levels = speeds[law.load].to_numpy()
    marks = np.unique(np.append(levels, [] if use is None else use))
    line, of_law = law.speed(marks) / law.speed(levels[0]), law.speed(levels) / law.speed(levels[0])
    own, lower, upper = (speeds[name] / speeds.by_law * of_law for name in ("own", "lower", "upper"))
    scale = ", on the scale of 1/T" if isinstance(law, Arrhenius) else ""
    ax = style.axes(ax, law.load + scale, "speed of ageing, relative to the fastest condition")
    ax.plot(law.exposure(marks), line, color=style.BLUE, label=f"{type(law).__name__} law")
    least, most = line.min() / 10, line.max() * 3
    errors = (own - lower.clip(least / 10, most)).clip(0), (upper.clip(least, most * 10) - own).clip(0)
    ax.errorbar(law.exposure(levels), own, errors, fmt="o", color=style.INK, label="each condition, with 95% interval")
    if use is not None:
        ax.plot(law.exposure(use), law.speed(use) / law.speed(levels[0]), "D", color=style.ORANGE, label="use")
    ax.set(yscale="log", ylim=(least, most))
    ax.set_xticks(law.exposure(marks), [f"{mark:g}" for mark in marks])
    ax.yaxis.set_minor_locator(NullLocator())
    style.legend(ax, "upper left")
    return ax


def _checked(diagnostics: Diagnostics) -> Diagnostics:
    if not isinstance(diagnostics, Diagnostics):
        raise InputError(f"Expected the result of jp.diagnose(fit, fleet), not a {type(diagnostics).__name__}.")
    return diagnostics


def trace(fit: Fit, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The free parameters of a `fit` at each iteration, scaled by their ranges; or one `parameter` in its own units.

    >>> ax = jp.plots.trace(jp.fit("adaptive-wiener", jp.alloy_a(), method="em", uncertainty=False))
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
