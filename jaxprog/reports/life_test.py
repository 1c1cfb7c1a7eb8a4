"""The report on a life test: life in use with its bounds, other models, the fit and its diagnostics."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxprog import plots
from jaxprog.api.bounding import compare_models, fit_life_test, life_bounds, usual_models
from jaxprog.api.diagnosing import diagnose
from jaxprog.api.predicting import level_for_new_units
from jaxprog.data.fleet import Fleet
from jaxprog.errors import InputError, printable
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.numerics.lazy import special
from jaxprog.numerics.vectorising import evenly
from jaxprog.plots import style
from jaxprog.qualification.stress_choice import in_words
from jaxprog.reports.page import Content, Part, Settings, picture, summary, table
from jaxprog.results.diagnostics import Diagnostics
from jaxprog.results.export import rounded
from jaxprog.results.fit import Fit

_SHOWN_UNITS, _MOST_COLOURS = 300, 6
_TABLED, _PLOTTED = (0.01, 0.1, 0.5), (0.001, 0.003, 0.03, 0.2, 0.35, 0.65, 0.8, 0.9, 0.97, 0.99)


def content(fleet: Fleet, threshold: Any, settings: Settings, level: float, age: float | None) -> Content:
    model, load, confidence, check, key = settings
    if threshold is None:
        raise InputError("A report on a life test needs the threshold at which a unit has failed.")
    fit = model if isinstance(model, Fit) else fit_life_test(model, fleet, load, key=key)
    tabled = sorted({level, *_TABLED})
    asked: dict[str, Any] = {"load": load, "confidence": confidence, "one_sided": True, "key": key}
    bounds = life_bounds(fit, threshold, levels=sorted({*tabled, *_PLOTTED}), ages=() if age is None else age, **asked)
    if len(stated := bounds[bounds.level == level]) > 1:
        raise InputError("A report is for one use condition, so give one value of each load.")
    row, limit, time = stated.iloc[0], level_for_new_units(fit.model, threshold), fleet.labels.time
    use = {name: float(row[name]) for name in bounds.columns[: bounds.columns.get_loc("quantity")]}
    where, sure = "".join(f", at {name} {value:g}" for name, value in use.items()), f"{100 * confidence:g}% confidence"
    laws = f", with {in_words(fit.model.stress)}" if fit.model.stress else ""

    statements = [
        f"{row.quantity} life{where}{',' * bool(where)} is over {_rounded_down(row.lower)} ({time}), with {sure}.",
        f"Its estimate is {rounded(row.estimate)}. Failure is {fleet.labels.channels[0]} reaching {rounded(limit)}. The"
        f" model is {describe(fit.model)}{laws}.",
    ]
    if age is not None:
        statements.append(
            f"Reliability at {age:g} is over {np.floor(1e4 * bounds.lower.iloc[-1]) / 1e4:.4f}, with {sure}."
        )
    shown = bounds[bounds.level.isin(tabled) | bounds.level.isna()].drop(columns="level")
    sections: dict[str, list[Part]] = {
        "Life in use": [
            f"Each bound is one-sided, with {sure}. It assumes a correct model and the same ageing mechanism in use.",
            table(shown),
            [
                picture("The readings and the threshold.", _readings, fleet, fit, limit),
                picture("The share of new units that have failed by each age in use.", _failed, bounds, time),
            ],
        ]
    }
    if check:
        others = [each for each in usual_models(fleet, fit.model.stress, load) if _differs(each, fit)]
        compared = compare_models(fleet, threshold, models=[fit, *others], levels=level, **asked)
        statements.append(
            f"Across {len(compared)} plausible models the estimate ranges from {rounded(compared.estimate.min())} to"
            f" {rounded(compared.estimate.max())}, and the lowest bound is {rounded(compared.lower.min())}."
        )
        shown = compared[["model", "bic", "estimate", "lower", "upper"]]
        shown = shown.rename(columns={"bic": "BIC above the lowest", "estimate": row.quantity})
        told = "This report uses the first model. A BIC over 10 above the lowest is strong evidence against a model."
        sections["Other models"] = [told, table(shown)]
    diagnostics = diagnose(fit, fleet, key=key)
    if diagnostics.p_value < 0.05:
        statements.append("The stress law does not fit all the test conditions, so this extrapolation may be wrong.")
    sections |= {"The fit": summary(fit), "Diagnostics": _checks(diagnostics, use)}
    return Content("Life test", statements, sections)


def _rounded_down(bound: float) -> str:
    """To three digits, so that the statement claims no more than was found."""
    grain = 10.0 ** (np.floor(np.log10(bound)) - 2) if 0 < bound < np.inf else 1.0
    return rounded(np.floor(bound / grain) * grain)


def _differs(candidate: Model, fit: Fit) -> bool:
    if hasattr(candidate, "path"):
        return describe(candidate) != describe(fit.model)
    return type(candidate) is not type(fit.model)


def _checks(diagnostics: Diagnostics, use: dict[str, float]) -> list[Part]:
    loads = [law.load for law in diagnostics.model.stress]
    groups = {"time": "age", **{name: name for name in loads}, "unit": "unit"}
    pictures = [picture(f"Residuals by {word}.", plots.residuals, diagnostics, by) for by, word in groups.items()]
    pictures.append(picture("Normal probability plot of the residuals.", plots.probability, diagnostics))
    if diagnostics.speeds is None:
        return [*diagnostics.findings, pictures]
    for name in loads:
        caption = f"The speed of ageing at each condition, and the stress law for {name}."
        pictures.append(picture(caption, plots.arrhenius, diagnostics, load=name, use=use.get(name)))
    speeds = diagnostics.speeds.rename(columns={"by_law": "speed from the law", "own": "estimated speed"})
    return [*diagnostics.findings, table(speeds), pictures]


def _readings(fleet: Fleet, fit: Fit, limit: float, ax: Axes) -> None:
    """In a colour for each level of the first stress, if they are few."""
    shown = fleet.take(evenly(len(fleet), _SHOWN_UNITS))
    shown, name = shown.keep(shown.usable[:, 0]), fit.model.stress[0].load if fit.model.stress else None
    loads = np.zeros(len(shown.time)) if name is None else shown.loads[:, shown.labels.loads.index(name)]
    if len(levels := np.unique(loads)) > _MOST_COLOURS:
        name, loads, levels = None, 0 * shown.time, np.zeros(1)
    style.axes(ax, fleet.labels.time, fleet.labels.channels[0])
    colours = style.BLUE, style.GREEN, style.ORANGE, style.RED, style.INK, style.MUTED
    for level, colour in zip(levels, colours, strict=False):
        rows = np.flatnonzero(loads == level)
        breaks = np.flatnonzero(np.diff(shown.owner[rows])) + 1
        time, value = (np.insert(column[rows], breaks, np.nan) for column in (shown.time, shown.values[:, 0]))
        label = "readings" if name is None else printable(f"{name} {level:g}")
        ax.plot(time, value, "o-", color=colour, ms=2.5, lw=0.5, alpha=0.7, label=label, rasterized=len(time) > 3000)
    ax.axhline(limit, color=style.RED, linestyle="--", linewidth=1.2, label="threshold")
    style.legend(ax)


def _failed(bounds: pd.DataFrame, time: str, ax: Axes) -> None:
    lives = bounds.dropna(subset="level")
    scores, marks = special.ndtri(lives.level), np.array([0.1, 1, 10, 50, 90, 99])
    estimate, lower, upper = (
        lives[name].where(np.isfinite(lives[name]) & (lives[name] > 0)) for name in ("estimate", "lower", "upper")
    )
    style.axes(ax, time, "failed, %")
    ax.plot(estimate, scores, color=style.BLUE, label="estimate")
    ax.plot(lower, scores, "--", color=style.BLUE, linewidth=1, label="confidence bounds")
    ax.plot(upper, scores, "--", color=style.BLUE, linewidth=1)
    ax.set_yticks(special.ndtri(marks / 100), [f"{mark:g}" for mark in marks])
    if estimate.max() > 10 * lower.min():
        ax.set_xscale("log")
    ax.tick_params("x", labelsize="small")
    style.legend(ax, "upper left")
