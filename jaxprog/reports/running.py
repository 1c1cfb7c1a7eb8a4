"""The report on a running fleet: who fails first, spares, each unit's fan, flagged units and a back-test."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxprog import plots
from jaxprog.api.fitting import fit as fit_model
from jaxprog.api.predicting import forecast, predict
from jaxprog.api.recommending import life_of_replacements, recommend
from jaxprog.data.cases import first_crossings
from jaxprog.data.fleet import Fleet
from jaxprog.data.increments import recent_rates
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, JaxprogWarning, printable
from jaxprog.evaluation.backtesting import backtest
from jaxprog.model.base import Model
from jaxprog.model.status import Status
from jaxprog.numerics.vectorising import evenly
from jaxprog.plots.fan import headline
from jaxprog.policies.costs import Costs
from jaxprog.reports.page import Content, Part, Settings, parts_of, picture, summary, table
from jaxprog.results.export import rounded
from jaxprog.results.fit import Fit
from jaxprog.results.remaining import RemainingLife
from jaxprog.results.summaries import counted

_RANKED, _EXPLAINED, _FLAGGED, _FAILED, _BACK_TESTED, _CUTS = 25, 8, 100, 200, 300, 8
_READINGS, _BAND_TIMES = 40, 9
_LIVES = {"rul_p05": "remaining life, 5%", "rul_p50": "median", "rul_p95": "95%"}


def content(
    fleet: Fleet, threshold: Threshold | None, settings: Settings, within: float | None, costs: Costs | None
) -> Content:
    model, load, confidence, check, key = settings
    fit = model if isinstance(model, Fit) else fit_model(model, fleet, threshold=threshold, key=key)
    with warnings.catch_warnings():  # The table of flagged units says it all.
        warnings.filterwarnings("ignore", "Units? |The column `note`", JaxprogWarning)
        life = predict(fit, fleet, threshold, load=load, key=key)
        within = float(f"{np.median(life.time) / 4 or life.time.max() or 1:.2g}") if within is None else within
        ranked = life.ranking(within)
        ranked = ranked.iloc[np.argsort(ranked.status.isin(["failed", "diverged"]).to_numpy(), kind="stable")]
        fans = _fans(fit, fleet, life, ranked, settings)
    time, working = fleet.labels.time, ranked[~ranked.status.isin(["failed", "diverged"])]
    flagged = ranked[(ranked.note != "") | ~ranked.status.isin(["ok", "failed"])]
    failed = (life.status == "failed").sum()
    chances, period = life.failure_count(within), f"within {within:g} ({time}) of their last readings"
    new = life_of_replacements(fit, life, within, load)
    spares = {level: life.spares(within, level, new=new) for level in sorted({0.5, 0.9, confidence, 0.99})}

    statements = [
        f"Of {counted(len(working), 'working unit')}, {np.arange(len(chances)) @ chances:.1f} are expected to fail"
        f" {period}.",
        f"Spares needed for {100 * confidence:g}% confidence: {spares[confidence]}. Units that have already failed, and"
        f" are not counted: {failed}. Units flagged for a check: {len(flagged)}.",
    ]
    names = {"unit": fleet.labels.unit, "p_within": "chance of failure", "time": f"last reading, {time}"} | _LIVES
    advice, policy = ([], {}) if costs is None else _policy(fit, life, threshold, costs, settings)
    sections: dict[str, list[Part]] = {
        "Units most likely to fail": _riskiest(fleet, life, working, period, costs, names),
        "Units that have failed": _failed(fleet, life),
        **policy,
        "Spares": [
            "The counts include the error of the fitted parameters, which affects all units together."
            + " The period is long, so they also include the failures of replacements." * (new is not None),
            table(pd.DataFrame({"chance that they are enough": list(spares), "spares": list(spares.values())})),
        ],
        "Each unit": [
            f"Black dots are the unit's readings (at most {_READINGS}). The blue band is the 90% forecast, the dashed"
            " line is the threshold, and the orange bar is the 90% interval of the time of failure.",
            fans,
        ],
        "Flagged units": _flagged(_plain(flagged).rename(columns=names)[[fleet.labels.unit, "status", "note"]]),
        "Back-test": _backtest(fleet, life, threshold, settings) if check else ["The back-test was skipped."],
        "The fit": summary(fit),
    }
    return Content("Remaining life of a fleet", statements + advice, sections)


def _riskiest(
    fleet: Fleet, life: RemainingLife, working: pd.DataFrame, period: str, costs: Costs | None, names: dict[str, str]
) -> list[Part]:
    if working.empty:
        return ["No unit is still working."]
    top, rates = working.head(_RANKED).drop(columns=["note", "health"]), recent_rates(fleet)
    rows, is_working = pd.Index(life.units).get_indexer(top.unit), life.codes < Status.FAILED
    told = f"The {min(len(working), _RANKED)} working units most likely to fail {period}."
    if costs is not None and 0 < costs.replacement <= costs.failure:
        ratio = float(costs.failure / costs.replacement)
        top.insert(len(top.columns) - 1, "replace in", life.replacement_time(ratio)[rows])
        told += ' "Replace in" is the cheapest time to replace a unit that is not read again; ∞ means at its failure.'
    parts: list[Part] = [told, table(_plain(top).rename(columns=names))]
    if np.isnan(life.threshold).all() or not np.isfinite(rates[is_working]).any():
        return parts
    reasons = {fleet.labels.unit: top.unit.to_numpy()}
    for title, verb, column in [("level", "more worn", life.health), ("recent rate", "faster", rates)]:
        towards = column * life.direction
        others = np.sort(towards[is_working & np.isfinite(towards)])
        shares = [np.searchsorted(others, each) / max(len(others) - 1, 1) for each in towards[rows]]
        reasons[title] = column[rows]
        reasons[f"{verb} than"] = np.where(np.isfinite(column[rows]), [f"{share:.0%}" for share in shares], "")
    return [
        *parts,
        "A unit is at risk if it is near its threshold, or wears fast. The first of them are compared here with the"
        " other working units. The rate is the slope of the readings over the later half of the unit's age.",
        table(pd.DataFrame(reasons).head(_EXPLAINED)),
        [picture("Level and rate of wear.", plots.wear_rates, fleet, life, top.unit[:_EXPLAINED])],
    ]


def _failed(fleet: Fleet, life: RemainingLife) -> list[Part]:
    if not (rows := np.flatnonzero(life.codes == Status.FAILED)).size:
        return ["No unit has failed."]
    columns = {fleet.labels.unit: life.units, f"last reading, {fleet.labels.time}": life.time}
    if not np.isnan(life.threshold).all():
        crossed = first_crossings(fleet, life.threshold, life.direction)
        columns |= {"level then": life.health, "threshold": life.threshold}
        columns[f"first at the threshold, {fleet.labels.time}"] = np.where(crossed.failed, crossed.age, np.nan)
    rest = f" The first {_FAILED} are listed." * (len(rows) > _FAILED)
    told = f"{counted(len(rows), 'unit')} had failed by the last reading, and will need a spare at once.{rest}"
    return [told, table(pd.DataFrame({name: column[rows[:_FAILED]] for name, column in columns.items()}))]


def _policy(
    fit: Fit, life: RemainingLife, threshold: Threshold | None, costs: Costs, settings: Settings
) -> tuple[list[str], dict[str, list[Part]]]:
    """The statement that opens the page, and the section."""
    try:
        if threshold is None:
            raise InputError("A policy is simulated up to a threshold, and this fleet has none.")
        level, time = float(np.median(life.threshold)), life.metadata.labels.time
        best, blocks = recommend(fit, level, costs, time, load=settings.load, key=settings.key)
    except InputError as error:
        return [], {"Maintenance policy": [f"No policy could be recommended. {error}"]}
    pictures = [picture(f"Cost against the {name}.", plots.policy_costs, best, name) for name in best.tried]
    return [f"Recommended policy: {blocks[0]}"], {"Maintenance policy": [*parts_of(blocks), pictures]}


def _plain(units: pd.DataFrame) -> pd.DataFrame:
    return units.assign(status=units.status.str.replace("_", " "))


def _flagged(flagged: pd.DataFrame) -> list[Part]:
    if flagged.empty:
        return ["No unit was flagged."]
    counts = ", ".join(f"{count} {status}" for status, count in flagged.status.value_counts().items())
    rest = f" The {_FLAGGED} at most risk are listed; the plot above gives any unit's note." * (len(flagged) > _FLAGGED)
    return [f"By status: {counts}.{rest}", table(flagged.head(_FLAGGED))]


def _backtest(fleet: Fleet, life: RemainingLife, threshold: Threshold | None, settings: Settings) -> list[Part]:
    """A fit that was given may have seen these units, so its kind of model is fitted again without them."""
    chosen, model = evenly(len(fleet), _BACK_TESTED), settings.model
    sample, source = fleet.take(chosen), model.model if isinstance(model, Fit) else model
    if isinstance(model, Fit) and not isinstance(source, Model):
        source = getattr(source, "name", "auto")
    levels = None if threshold is None else life.threshold[chosen]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxprogWarning)
            every = max(int(np.median(sample.lengths)) // _CUTS, 1)
            result = backtest(source, sample, levels, folds=min(3, len(sample)), every=every, key=settings.key)
    except InputError as error:
        return [f"The model could not be back-tested. {error}"]
    if result.censored.all():
        return ["No unit that was held out has failed, so the predictions cannot be checked against real lives yet."]
    if np.isnan((scores := result.scores())["coverage"]):
        return ["No prediction for a unit that failed could be scored.", *result.notes]
    censored = scores["coverage_with_censored"]
    with_others = f", or {censored:.0%} counting units that have not failed" * bool(
        result.censored.any() and censored >= 0
    )
    failed = len(np.unique(result.owner[~result.censored]))
    return [
        f"Each of {counted(len(sample), 'unit')} was left out of a fit and predicted from its earlier readings, and"
        f" {failed} of them failed. The 90% intervals held {scores['coverage']:.0%} of their lives{with_others}."
        " The predicted median has a mean absolute error of"
        f" {rounded(scores['mae'])} and a bias of {rounded(scores['bias'])} (positive means too long).",
        [
            picture("Predicted and true remaining life.", plots.alpha_lambda, result),
            picture("Predicted and observed chance of failure.", plots.calibration, result),
        ],
        *result.notes,
    ]


def _fans(fit: Fit, fleet: Fleet, life: RemainingLife, ranked: pd.DataFrame, settings: Settings) -> dict:
    """What the page's script draws, with the units in the order of `ranked`."""
    order = pd.Index(life.units).get_indexer(ranked.unit)
    lives, notes, bands = np.empty((len(life), 3)), life.notes, np.zeros((len(life), 0, 3))
    lives[order] = ranked[list(_LIVES)]
    reach = np.fmin(1.2 * lives[:, 2], 3 * lives[:, 1])
    reach = np.where(life.codes < Status.FAILED, np.where(np.isfinite(reach), reach, life.time), 0)
    if not np.isnan(life.threshold).all():
        with suppress(InputError):  # Not every model forecasts health.
            ahead = reach[:, None] * np.linspace(0, 1, _BAND_TIMES)
            bands = forecast(fit, fleet, ahead, load=settings.load, paths=400, key=settings.key)
    read = fleet.keep(fleet.usable[:, 0])

    def unit(row: int) -> dict:
        rows = read.offsets[row] + evenly(read.lengths[row], _READINGS)
        band = bands[row].T if reach[row] > 0 else np.zeros((3, 0))
        series = {"times": read.time[rows], "values": read.values[rows, 0], "life": lives[row]}
        single = {"now": life.time[row], "reach": reach[row], "threshold": life.threshold[row]}
        return {
            "name": printable(life.units[row]),
            "headline": printable(f"{headline(life, row, lives[row])}. {notes[row]}"),
            "band": [_short(curve) for curve in band],
            **{name: _short(numbers) for name, numbers in series.items()},
            **dict(zip(single, _short(list(single.values())), strict=True)),
        }

    labels = {"timeLabel": printable(fleet.labels.time), "valueLabel": printable(fleet.labels.channels[0])}
    return labels | {"units": [unit(row) for row in order]}


def _short(numbers: np.ndarray | list[float]) -> list[float | None]:
    """Six digits, and null for what JSON cannot hold."""
    return [float(f"{number:.6g}") if abs(number) < np.inf else None for number in np.asarray(numbers).tolist()]
