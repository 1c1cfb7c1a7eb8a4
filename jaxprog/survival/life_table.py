"""Fit a distribution of life to a fleet's events alone, and predict from each unit's age."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, cast, get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxprog.data.conditions import ignored_columns
from jaxprog.data.fleet import Fleet
from jaxprog.data.lazy import pd
from jaxprog.data.metadata import UnitMetadata, admit
from jaxprog.data.ragged import PerUnit
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, check_choice, listing, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.fitting.laplace import balanced_scores
from jaxprog.life.prediction import PredictionOptions
from jaxprog.model.events import UNKNOWN_CAUSE, Events
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.numerics.tracing import Result
from jaxprog.numerics.vectorising import take_units
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Learnt, Recipe, check_events
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import History, State
from jaxprog.results.summaries import SummaryTable, counted
from jaxprog.results.trend_tracking import health_history, refuse_filter
from jaxprog.runtime.compilation import call_compiled, low_optimisation, repeated_calls
from jaxprog.survival import distributions
from jaxprog.survival.distributions import CountedEvents, DistributionEstimate, DistributionForm, DistributionLaw
from jaxprog.survival.forms import Family, Kind, parameters_of, starts_of
from jaxprog.survival.nonparametric import lack_of_fit
from jaxprog.survival.sampling import padding

FEWEST_FAILURES = 8
# A unit is doubtful at this many times the oldest age in training.
TOO_OLD = 1.5
_DRAWS, _MOST_ROWS, _MOST_COMPONENTS, _BLOCK = 64, 4096, 8, 2
# A fit is poor if its test has a lower p-value, and a larger share of the failures is at the wrong ages.
_SIGNIFICANT, _MISPLACED = 0.002, 0.1
_STRONG_EVIDENCE = 6.0  # In BIC (Kass and Raftery 1995).


class LifeDistribution(Recipe):
    """A distribution of life, from the events alone. Whatever is left as None is chosen by the BIC.

    Attributes:
        family: "weibull", "log-normal" or "exponential". The choice is between the first two.
        components: the number of distributions in a mixture. The choice is among 1, 2, and one for each cause.
        never_fails: whether some share of the units never fails.
        cause: fit this cause alone, with the other failures taken as suspensions.
    """

    family: Family | None = eqx.field(default=None, static=True)
    _: dataclasses.KW_ONLY
    components: int | None = eqx.field(default=None, static=True)
    never_fails: bool | None = eqx.field(default=None, static=True)
    cause: str | None = eqx.field(default=None, static=True)

    name: ClassVar[str] = "life-table"

    def __check_init__(self) -> None:
        check_choice("family", self.family, (None, *get_args(Family)))
        check_choice("components", self.components, (None, *range(1, _MOST_COMPONENTS + 1)))

    def learns_from_events(self, fleet: Fleet, threshold: Threshold | None) -> bool:
        return True

    def fit(self, fleet: Fleet, key: Key, **options: Any) -> Fit:
        if self.cause is not None and fleet.events is not None:
            check_choice("cause", self.cause, fleet.causes)
            fleet = _for_cause(fleet, fleet.causes.index(self.cause))
        check_events("A life table", fleet, options.keys() & {"freeze", "method"})
        return _fit(self, fleet, options.get("uncertainty", True) is not None)

    fit_events = fit

    def kinds(self, failures: int, causes: int, survivors: bool) -> list[Kind]:
        """The candidates. Few failures cannot show more than one distribution."""
        is_rich = failures >= FEWEST_FAILURES
        counts = [self.components] if self.components else [1, 2][: 1 + is_rich]
        nevers = [False, True][: 1 + (is_rich and survivors)] if self.never_fails is None else [self.never_fails]
        shapes = [(count, never, False) for count in counts for never in (nevers if count == counts[0] else nevers[:1])]
        if self.components is None and 1 < causes <= _MOST_COMPONENTS:
            shapes.append((causes, nevers[0], True))
        families: tuple[Family, ...] = (self.family,) if self.family else ("weibull", "log-normal")
        return [Kind(family, *shape) for shape in shapes for family in families]


class _Weibull(LifeDistribution):
    family: Family | None = eqx.field(default="weibull", static=True)
    components: int | None = eqx.field(default=1, static=True, kw_only=True)
    never_fails: bool | None = eqx.field(default=False, static=True, kw_only=True)

    name: ClassVar[str] = "weibull"


class _LogNormal(_Weibull):
    family: Family | None = eqx.field(default="log-normal", static=True)

    name: ClassVar[str] = "log-normal"


class AgeState(State):
    """A fleet of which only each unit's age is used."""

    model: "FittedDistribution"
    metadata: UnitMetadata

    @property
    def health(self) -> PerUnit:
        return np.full(len(self.metadata), np.nan)

    @property
    def codes(self) -> Int[np.ndarray, " units"]:
        return np.where(self.metadata.status == Status.NO_READINGS, Status.OK, self.metadata.status)


class FittedDistribution(Learnt):
    """The best candidate, with draws from all of them in proportion to their weights.

    Attributes:
        typical, oldest: a typical life, and the greatest age that training saw.
        lives: the training events in typical lives, which confidence bounds need.
        doubt: why its predictions may be wrong, if there is a reason.
    """

    description: str
    parameters: dict[str, float | np.ndarray]
    causes: tuple[str, ...]
    channels: tuple[str, ...]
    typical: float
    oldest: float
    doubt: str
    best: DistributionEstimate = eqx.field(repr=False)
    draws: DistributionForm = eqx.field(repr=False)
    lives: CountedEvents = eqx.field(repr=False)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "life-table"

    def sensors(self) -> "pd.DataFrame":
        """As for a `SurvivalEnsemble`. No sensor is used."""
        numbers = dict.fromkeys(("weight", "monotonicity", "trendability", "prognosability"), np.nan)
        return pd.DataFrame({"sensor": self.channels, "use": "not used", **numbers})

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> AgeState:
        refuse_filter(self.name, filter)
        return self.update(None, fleet)

    def update(self, state: AgeState | None, fleet: Fleet) -> AgeState:
        metadata = admit(fleet, None if state is None else state.metadata).metadata
        is_old = metadata.time > TOO_OLD * self.oldest
        remarks = np.where(is_old, "It is far older than any training unit.", self.doubt).astype(object)
        flags, steps = (remarks != "") * int(Status.DOUBTFUL), metadata.increments
        unjudged = type(steps)(*map(np.zeros_like, vars(steps).values()))
        return AgeState(self, dataclasses.replace(metadata, flags=flags, remarks=remarks, increments=unjudged))

    def predict(self, state: AgeState, options: PredictionOptions) -> RemainingLife:
        raise InputError("This fit predicts recorded failures, so it takes no threshold. Leave the threshold out.")

    def predict_failure(self, state: AgeState, horizon: float | None) -> RemainingLife:
        none = state.health
        draws = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(none), *leaf.shape)), self.draws)
        law = DistributionLaw(draws, state.time, np.full(len(none), self.typical))
        return dataclasses.replace(
            remaining_life(state.metadata, law, none, none, none, horizon, state.codes), causes=self.causes
        )

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        rows = admit(fleet).fleet
        return health_history(rows, *np.full((2, len(rows), max(rows.lengths.max(), 1)), np.nan))

    def bounds(self, levels: np.ndarray, ages: np.ndarray, score: float) -> Float[np.ndarray, "3 levels+ages"]:
        """The estimates, lower and upper bounds of quantiles and then of reliabilities, for the best candidate."""
        points, is_age = np.append(levels, ages / self.typical), np.arange(len(levels) + len(ages)) >= len(levels)
        # Blocks of one size share a program.
        blocks = (np.arange(start, start + _BLOCK).clip(max=len(points) - 1) for start in range(0, len(points), _BLOCK))
        found = [_computed(distributions.bounds, self.best, self.lives, points[at], is_age[at], score) for at in blocks]
        return np.hstack([np.zeros((3, 0)), *found])[:, : len(points)] * np.where(is_age, 1, self.typical)


def _fit(recipe: LifeDistribution, fleet: Fleet, is_uncertain: bool) -> Fit:
    events, causes = cast(Events, fleet.events), fleet.causes or ("failure",)
    if not (events.end[events.failed] > 0).all():
        raise InputError("Some failures are at age 0. Check whether each limit should be an upper or a lower one.")
    failures, typical = int(events.failed.sum()), float(np.median(events.end[events.failed]))
    lives, row = _distinct(events.over(typical))
    kinds = recipe.kinds(failures, len(causes), failures < len(fleet))
    slots = max(kind.components for kind in kinds)
    tries = [(number, form) for number, kind in enumerate(kinds) for form in starts_of(kind, lives, slots, len(causes))]
    reached = _computed(
        distributions.estimates, jax.tree.map(lambda *each: np.stack(each), *(form for _, form in tries)), lives
    )
    heights = np.where(
        np.isfinite(reached.root).all((1, 2)), np.nan_to_num(reached.log_likelihood, nan=-np.inf), -np.inf
    )
    of_kind = np.array([number for number, _ in tries]) == np.arange(len(kinds))[:, None]
    found = take_units(reached, np.where(of_kind, np.maximum(heights, -1e300), -np.inf).argmax(1))

    # The failures, and not the units, carry the information (Volinsky and Raftery 2000).
    sizes = sum(each.reshape(len(kinds), -1).sum(1) for each in found.form.is_free)
    criteria = sizes * np.log(failures) - 2 * np.where(of_kind, heights, -np.inf).max(1)
    # That some units never fail is a hopeful claim, so it needs strong evidence. Every draw makes it, or none.
    claims = np.array([kind.never_fails for kind in kinds])
    criteria, top = criteria - criteria.min(), int(np.argmin(criteria + _STRONG_EVIDENCE * claims))
    weights, best = np.exp(-criteria / 2) * (claims == claims[top]), take_units(found, top)
    weights /= weights.sum()
    scores = balanced_scores(_DRAWS, best.form.size) * is_uncertain
    half = len(scores) // 2  # Antithetic draws stay with one candidate.
    members = np.tile(np.searchsorted(np.cumsum(weights), (np.arange(half) + 0.5) / half), 2)
    draws = _computed(distributions.draws_of, take_units(found, members), scores)

    ages = np.concatenate([lives.events.working, lives.events.failed_by, lives.events.entry])
    working, failed_by, entry = _computed(distributions.hazards, best.form, ages).reshape(3, -1)
    hazards = Events(working, np.where(lives.events.failed, failed_by, np.inf), entry=entry)
    chance, misplaced = lack_of_fit(hazards, lives.counts)
    is_poor = chance < _SIGNIFICANT and misplaced > _MISPLACED
    doubt = "The fitted distribution is a poor match for the training lives." * is_poor
    ignored = ignored_columns(fleet, events.failed - (hazards.end - entry)[row], least_share=0)
    notes = {
        f"The fitted {kinds[top]} is a poor match for the lives (p = {chance:.1g}). Compare it with"
        " jp.kaplan_meier, and try a mixture.": is_poor,
        f"Lives differ with {listing(ignored)}, which the fit ignores. Fit each group of units alone.": bool(ignored),
        "With so few failures, the intervals are rough estimates and may be too narrow.": failures < FEWEST_FAILURES,
        "The fit did not converge. Try fewer components.": not best.converged,
    }
    for note in filter(notes.get, notes):
        warn(note)

    table = parameters_of(kinds[top], best, typical)
    values, errors = (
        {name: pair[at] if len(pair[at]) > 1 else pair[at].item() for name, pair in table.items()} for at in (0, 1)
    )
    described = f"life-table ({kinds[top]})", values, causes, fleet.labels.channels, typical, float(events.end.max())
    details: tuple[str | SummaryTable, ...] = (failures_in_words(events, causes),)
    if len(kinds) > 1:
        order = np.argsort(criteria)
        columns = {
            "BIC": [f"{each:.1f}" for each in criteria[order]],
            "weight": [f"{each:.2f}" for each in weights[order]],
        }
        details += (SummaryTable.of({"candidate": [str(kinds[at]) for at in order]} | columns),)
    outcome = (
        float(best.log_likelihood - events.is_exact.sum() * np.log(typical)),
        bool(best.converged),
        0,
        tuple(table),
    )
    model = FittedDistribution(*described, doubt, best, draws, lives)
    told = tuple(filter(notes.get, notes))
    return Fit(model, *outcome, len(fleet), 0, told, details=details, standard_errors=errors)  # type: ignore[arg-type]


def failures_in_words(events: Events, causes: tuple[str, ...]) -> str:
    failures = int(events.failed.sum())
    by_cause = listing((f"{np.sum(events.cause == code)} by {name}" for code, name in enumerate(causes)), 12)
    return (
        counted(failures, "failure")
        + f" ({by_cause})" * (len(causes) > 1)
        + f"; {len(events.cause) - failures} censored."
    )


def _for_cause(fleet: Fleet, cause: int) -> Fleet:
    events = cast(Events, fleet.events)
    counts = events.cause == cause
    own = events._replace(
        failed_by=np.where(counts, events.failed_by, np.inf), cause=np.where(counts, 0, UNKNOWN_CAUSE)
    )
    return fleet.replace(events=own, causes=(fleet.causes[cause],))


def _distinct(events: Events) -> tuple[CountedEvents, Int[np.ndarray, " units"]]:
    """The distinct events, padded, and each unit's place among them. Very many ages are rounded to 0.1%."""
    rows = np.column_stack(np.broadcast_arrays(*events))
    for _ in range(2):
        table, row, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        if len(table) <= _MOST_ROWS:
            break
        with np.errstate(divide="ignore"):
            rows[:, [0, 1, 3]] = np.exp(np.log(rows[:, [0, 1, 3]]).round(3))
    positions, real = padding(len(table))
    working, failed_by, cause, entry = table[positions].T
    return CountedEvents(Events(working, failed_by, cause.astype(int), entry), counts[positions] * real), row.ravel()


def _computed(function: Callable[..., Result], *arguments: PyTree) -> Result:
    with jax.enable_x64(True), low_optimisation(), repeated_calls():
        return jax.device_get(call_compiled(function, *arguments))
