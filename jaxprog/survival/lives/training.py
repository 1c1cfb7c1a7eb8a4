"""Fit a distribution of life to a fleet's events alone."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, cast, get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxprog.data.conditions import ignored_columns
from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, check_choice, listing, warn
from jaxprog.inference.fitting.laplace import balanced_scores
from jaxprog.model.events import UNKNOWN_CAUSE, Events
from jaxprog.numerics.draws import Key
from jaxprog.numerics.vectorising import take_units
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Recipe, check_events
from jaxprog.results.summaries import SummaryTable, counted
from jaxprog.survival.lives import distributions
from jaxprog.survival.lives.distributions import CountedEvents, DistributionEstimate, DistributionForm
from jaxprog.survival.lives.forms import Family, Kind, parameters_of, starts_of
from jaxprog.survival.lives.nonparametric import lack_of_fit
from jaxprog.survival.lives.predictor import FittedDistribution, computed
from jaxprog.survival.sampling import padding

FEWEST_FAILURES = 8
_DRAWS, _MOST_ROWS, _MOST_COMPONENTS = 64, 4096, 8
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


class _Ranking(NamedTuple):
    """The candidates, each at its maximum; their BIC minus the lowest; their weights; and the place of the best."""

    kinds: list[Kind]
    found: DistributionEstimate
    criteria: Float[np.ndarray, " kinds"]
    weights: Float[np.ndarray, " kinds"]
    top: int

    @property
    def best(self) -> DistributionEstimate:
        return take_units(self.found, self.top)

    def draws(self, is_uncertain: bool) -> DistributionForm:
        """From the candidates in proportion to their weights. Antithetic draws stay with one candidate."""
        scores = balanced_scores(_DRAWS, self.best.form.size) * is_uncertain
        pairs = len(scores) // 2
        members = np.tile(np.searchsorted(np.cumsum(self.weights), (np.arange(pairs) + 0.5) / pairs), 2)
        return computed(distributions.draws_of, take_units(self.found, members), scores)

    def table(self) -> SummaryTable:
        order = np.argsort(self.criteria)
        rows = ((str(self.kinds[at]), f"{self.criteria[at]:.1f}", f"{self.weights[at]:.2f}") for at in order)
        return SummaryTable(("candidate", "BIC", "weight"), tuple(rows))


def _fit(recipe: LifeDistribution, fleet: Fleet, is_uncertain: bool) -> Fit:
    events, causes = cast(Events, fleet.events), fleet.causes or ("failure",)
    if not (events.end[events.failed] > 0).all():
        raise InputError("Some failures are at age 0. Check whether each limit should be an upper or a lower one.")
    failures, typical = int(events.failed.sum()), float(np.median(events.end[events.failed]))
    lives, row = _distinct(events.over(typical))
    ranking = _ranked(recipe.kinds(failures, len(causes), failures < len(fleet)), lives, len(causes))
    kind, best = ranking.kinds[ranking.top], ranking.best

    hazards = _as_hazards(best.form, lives.events)
    chance, misplaced = lack_of_fit(hazards, lives.counts)
    is_poor = chance < _SIGNIFICANT and misplaced > _MISPLACED
    ignored = ignored_columns(fleet, events.failed - (hazards.end - hazards.entry)[row], least_share=0)
    findings = {
        f"The fitted {kind} is a poor match for the lives. Compare it with jp.kaplan_meier, or try a mixture.": is_poor,
        f"Lives differ with {listing(ignored)}, which the fit ignores. Fit each group of units alone.": bool(ignored),
        "With so few failures, the intervals are rough estimates and may be too narrow.": failures < FEWEST_FAILURES,
        "The fit did not converge. Try fewer components.": not best.converged,
    }
    for note in (notes := tuple(filter(findings.get, findings))):
        warn(note)

    values, errors = parameters_of(kind, best, typical)
    model = FittedDistribution(
        description=f"life-table ({kind})",
        parameters=values,
        causes=causes,
        channels=fleet.labels.channels,
        typical=typical,
        oldest=float(events.end.max()),
        doubt="The fitted distribution is a poor match for the training lives." * is_poor,
        best=best,
        draws=ranking.draws(is_uncertain),
        lives=lives,
    )
    return Fit(
        model=model,
        log_likelihood=float(best.log_likelihood - events.is_exact.sum() * np.log(typical)),
        converged=bool(best.converged),
        iterations=0,
        estimated=tuple(values),
        unit_count=len(fleet),
        reading_count=0,
        notes=notes,
        details=(failures_in_words(events, causes), *[ranking.table()] * (len(ranking.kinds) > 1)),
        standard_errors=errors,
    )


def _ranked(kinds: list[Kind], lives: CountedEvents, causes: int) -> _Ranking:
    slots = max(kind.components for kind in kinds)
    tries = [(number, form) for number, kind in enumerate(kinds) for form in starts_of(kind, lives, slots, causes)]
    starts = jax.tree.map(lambda *leaves: np.stack(leaves), *(form for _, form in tries))
    reached = computed(distributions.estimates, starts, lives)
    is_sound = np.isfinite(reached.root).all((1, 2)) & np.isfinite(reached.log_likelihood)
    is_own = np.array([number for number, _ in tries]) == np.arange(len(kinds))[:, None]
    heights = np.where(is_own, np.where(is_sound, reached.log_likelihood, -1e300), -np.inf)
    found = take_units(reached, heights.argmax(1))

    # The failures, and not the units, carry the information (Volinsky and Raftery 2000).
    sizes = sum(each.reshape(len(kinds), -1).sum(1) for each in found.form.is_free)
    criteria = sizes * np.log(lives.counts @ lives.events.failed) - 2 * heights.max(1)
    # That some units never fail is a hopeful claim, so it needs strong evidence. Every draw makes it, or none.
    claims = np.array([kind.never_fails for kind in kinds])
    criteria, top = criteria - criteria.min(), int(np.argmin(criteria + _STRONG_EVIDENCE * claims))
    weights = np.exp(-criteria / 2) * (claims == claims[top])
    return _Ranking(kinds, found, criteria, weights / weights.sum(), top)


def _as_hazards(form: DistributionForm, events: Events) -> Events:
    """With each age replaced by the cumulative hazard at that age."""
    ages = np.concatenate([events.working, events.failed_by, events.entry])
    working, failed_by, entry = computed(distributions.hazards, form, ages).reshape(3, -1)
    return Events(working, np.where(events.failed, failed_by, np.inf), entry=entry)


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
