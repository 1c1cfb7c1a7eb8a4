"""The candidate distributions for a table of lives, with their starting values and their descriptions."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxprog.survival.lives.distributions import (
    ABSENT,
    CountedEvents,
    DistributionEstimate,
    DistributionForm,
    MixtureTerms,
)

Family = Literal["weibull", "log-normal", "exponential"]
Parameters = dict[str, float | np.ndarray]

# The first failures of a mixture start as one component, at each of these shares.
_SPLITS = (0.15, 0.5, 0.8)


class Kind(NamedTuple):
    """A candidate. With `by_cause`, each component is one cause of failure."""

    family: Family
    components: int = 1
    never_fails: bool = False
    by_cause: bool = False

    def __str__(self) -> str:
        name = "Weibull" if self.family == "weibull" else self.family
        mixture = f"mixture of {self.components} {name} distributions" if self.components > 1 else name
        return (
            f"{name} for each cause" if self.by_cause else mixture
        ) + " with a share that never fails" * self.never_fails


def starts_of(kind: Kind, lives: CountedEvents, slots: int, causes: int) -> Iterator[DistributionForm]:
    """Forms with room for `slots` components, each started from a division of the failures among its components."""
    failed = np.flatnonzero(lives.events.failed & (lives.counts > 0))
    failed = failed[np.argsort(lives.events.end[failed], kind="stable")]
    logs, counts = np.log(lives.events.end[failed]), lives.counts[failed]
    share = (np.cumsum(counts) - counts / 2) / counts.sum()
    if kind.by_cause:
        divisions = [lives.events.cause[failed]]
    elif kind.components == 2:
        divisions = [share > split for split in _SPLITS]
    else:
        divisions = [(share * kind.components).astype(int)]
    used: Bool[np.ndarray, " slots"] = np.arange(slots) < kind.components
    for member in divisions:
        # A little of every failure keeps an empty component defined.
        weights = counts * ((member == np.arange(slots)[:, None]) + 1e-3)
        mean = weights @ logs / weights.sum(1)
        spread = np.sqrt(np.sum(weights * (logs - mean[:, None]) ** 2, axis=1) / weights.sum(1) + 0.04)
        sizes, survivors = weights.sum(1), lives.counts.sum() - counts.sum()
        if not kind.never_fails:  # The survivors belong to the latest component, and put its life later.
            latest = np.argmax(np.where(used, mean, -np.inf))
            mean[latest] += spread[latest] * np.log1p(survivors / sizes[latest])
            sizes[latest] += survivors
        sizes = np.append(sizes, survivors + 0.5)
        is_present, is_shaped = np.append(used, kind.never_fails), kind.family != "exponential"
        by_cause = np.where(np.eye(causes, slots), 0, ABSENT) if kind.by_cause else np.zeros((causes, slots))
        terms = MixtureTerms(
            mean, np.log(spread) * is_shaped, np.where(is_present, np.log(sizes / sizes[0]), ABSENT), by_cause * used
        )
        shares_free = (np.arange(causes) > 0)[:, None] & used & (not kind.by_cause)
        is_free = used, used & is_shaped, is_present & (np.arange(slots + 1) > 0), shares_free
        has_prior = kind.components > 1 or kind.never_fails or len(np.unique(logs)) < 3
        yield DistributionForm(
            terms,
            MixtureTerms(*(1.0 * each for each in is_free)),
            np.bool_(kind.family != "log-normal"),
            np.bool_(has_prior),
        )


def parameters_of(kind: Kind, found: DistributionEstimate, life: float) -> tuple[Parameters, Parameters]:
    """The usual parameters, and their standard errors. `life` is the typical life in the user's time."""
    (location, log_scale, logits, _), count = found.form.terms, kind.components
    slots, covariance = len(location), found.root @ found.root.T
    sds = np.sqrt(np.diag(covariance)) * np.concatenate([np.ravel(each) for each in found.form.is_free])
    order = np.arange(count) if kind.by_cause else np.argsort(location[:count])
    scale, sd = life * np.exp(location[order]), np.exp(log_scale[order])
    names = ("median", "sd_of_log") if kind.family == "log-normal" else ("scale", "shape")
    spread = sd if kind.family == "log-normal" else 1 / sd
    table = {names[0]: (scale, scale * sds[order]), names[1]: (spread, spread * sds[slots + order])}
    shares = np.exp(logits) / np.exp(logits).sum()
    slopes, block = (
        (np.diag(shares) - np.outer(shares, shares)) * found.form.is_free.logits,
        np.s_[2 * slots : 3 * slots + 1],
    )
    share_errors = np.sqrt(np.diag(slopes @ covariance[block, block] @ slopes.T))
    if count > 1:
        table["share"] = shares[order], share_errors[order]
    if kind.never_fails:
        table["never_fails"] = shares[-1:], share_errors[-1:]
    values, errors = (
        {name: pair[at] if len(pair[at]) > 1 else pair[at].item() for name, pair in table.items()} for at in (0, 1)
    )
    return values, errors
