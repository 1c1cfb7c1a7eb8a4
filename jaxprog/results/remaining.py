"""The remaining life of every unit of a fleet."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, Shaped

from jaxprog.data.lazy import pd
from jaxprog.data.metadata import UnitMetadata
from jaxprog.data.ragged import PerUnit
from jaxprog.errors import InputError
from jaxprog.life.fleet_life import (
    at_each,
    cdf_at,
    incidence_at,
    mean_rule,
    outcome,
    pdf_at,
    quantile_at,
    uniform_levels,
)
from jaxprog.life.incidence import GivenLog
from jaxprog.maintenance import decisions, spares
from jaxprog.model.events import Events
from jaxprog.model.law import Law
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Seed, as_key
from jaxprog.numerics.tracing import unmasked
from jaxprog.numerics.vectorising import take_units
from jaxprog.results.status import status_words, unit_notes
from jaxprog.results.summaries import ROWS_SHOWN, Tabular, counted
from jaxprog.runtime.batching import map_units

Points = Float[ArrayLike, "..."] | Sequence[float]

_SMALL_FLEET, _BLOCK, _MOST_BLOCKS = 64, 4, 64


class RemainingLife(Tabular):
    """Each unit's life after its last reading, given that it still works. Results are float64 NumPy arrays.

    Times and levels may be a scalar, giving shape (units,); a vector shared by all units, giving (units, n); or an
    array with a row for each unit. A failed unit has zero life, and a diverged one NaN.

    Attributes:
        health: the estimated true health at the last reading.
        direction: +1 where health fails by rising to `threshold`, and -1 by falling.
        horizon: how far past the last reading the prediction looks.
        p_failed: the chance that health has crossed already.
        p_never: the chance that it does not cross within the horizon. A quantile in this mass is infinite.
        codes: each unit's `Status`.
        causes: the ways to fail. Without a threshold, `threshold` and `direction` are NaN.
    """

    metadata: UnitMetadata
    law: Law
    health: PerUnit
    threshold: PerUnit
    direction: PerUnit
    horizon: PerUnit
    p_failed: PerUnit
    p_never: PerUnit
    codes: Int[np.ndarray, " units"]
    causes: tuple[str, ...] = eqx.field(default=("failure",), static=True)

    @property
    def units(self) -> Shaped[np.ndarray, " units"]:
        return self.metadata.units

    @property
    def time(self) -> PerUnit:
        """The age at each unit's last reading."""
        return self.metadata.time

    @property
    def status(self) -> Shaped[np.ndarray, " units"]:
        return status_words(self.codes)

    @property
    def notes(self) -> Shaped[np.ndarray, " units"]:
        """The problems found with each unit, in words. It is empty for a unit that has none."""
        return unit_notes(self.metadata, self.codes)

    @property
    def age(self) -> PerUnit:
        """Each unit's age since it was new. It differs from `time` if the unit was renewed or started worn."""
        return self.time if self.metadata.shift is None else self.time + self.metadata.shift

    def __len__(self) -> int:
        return len(self.metadata)

    def quantile(self, levels: Points) -> Float[np.ndarray, "units ..."]:
        """The remaining life by which the chance of failure reaches each level."""
        grid = self._grid("levels", levels)
        if ((grid < 0) | (grid > 1)).any():
            raise InputError(f"Quantile levels lie between 0 and 1, not at {grid[(grid < 0) | (grid > 1)][0]:g}.")
        return self._at(quantile_at, grid, levels)

    def cdf(self, time: Points) -> Float[np.ndarray, "units ..."]:
        """The chance of failure within a time from the last reading."""
        return self._at(cdf_at, self._grid("time", time), time)

    def pdf(self, time: Points) -> Float[np.ndarray, "units ..."]:
        """The density of failure at a time from the last reading."""
        return self._at(pdf_at, self._grid("time", time), time)

    def incidence(self, time: Points) -> Float[np.ndarray, "units ... causes"]:
        """The chance of failure by each of `causes` within a time from the last reading. They add up to `cdf`."""
        return self._at(incidence_at, self._grid("time", time), time)

    def sample(self, key: Seed, n: int) -> Float[np.ndarray, "units n"]:
        """Independent draws of each unit's remaining life."""
        shared, seeds = (as_key(key), int(n)), (self.metadata.seed,)
        return self.quantile(map_units(uniform_levels, shared, seeds, floats_per_unit=n, precise=True))

    def mean(self) -> PerUnit:
        """The mean of life cut off at the horizon. Without a horizon it is infinite if the unit may never fail."""
        levels, weights = mean_rule(np.dtype(np.float64))
        return np.minimum(self.quantile(levels), self.horizon[:, None]) @ weights

    def to_frame(self, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> "pd.DataFrame":
        """A row per unit: unit, time, health, a quantile for each level, p_failed, p_never, status and note."""
        lives = {f"rul_p{100 * level:02g}": life for level, life in zip(levels, self.quantile(levels).T, strict=True)}
        chances = {"p_failed": self.p_failed, "p_never": self.p_never, "status": self.status, "note": self.notes}
        return pd.DataFrame({"unit": self.units, "time": self.time, "health": self.health, **lives, **chances})

    def ranking(self, within: float | PerUnit) -> "pd.DataFrame":
        """The units, riskiest first, with `p_within`: the chance of failure within a time of the last reading."""
        return decisions.ranking(self, within)

    def failure_count(
        self, within: float | PerUnit, *, new: "RemainingLife | None" = None
    ) -> Float[np.ndarray, " counts"]:
        """Entry k is the chance that exactly k of the units still working fail within a time.

        It includes the error of the fitted parameters, which affects all units together.

        Args:
            new: the life of a new unit, from `jp.lifetime`. With it, each unit that fails is replaced at once, and the
                failures of the replacements count too.
        """
        return spares.failure_count(self, within, new)

    def spares(self, within: float | PerUnit, level: float = 0.95, *, new: "RemainingLife | None" = None) -> int:
        """The fewest spares that cover `failure_count` with the chance `level`. Failed units are not counted.

        Without `new`, it warns if the period is so long that replacements would fail too.
        """
        return spares.spares(self, within, level, new)

    def replacement_time(self, cost_ratio: float | PerUnit) -> PerUnit:
        """How long after its last reading to replace each unit, for the least expected cost per unit of time.

        It is infinite where running to failure is cheapest. Compute it again after each new reading.

        Args:
            cost_ratio: the whole cost of a failure, divided by the cost of a planned replacement.
        """
        return decisions.replacement_time(self, cost_ratio)

    def _heading(self) -> tuple[str, int]:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        told = ", ".join(f"{count} {status}" for status, count in counts)
        return f"Remaining life of {counted(len(self), 'unit')} ({told})", len(self)

    def _top(self) -> "pd.DataFrame":
        """Only these rows' quantiles are worked out, however large the fleet."""
        first = slice(ROWS_SHOWN)
        fields = {field.name: getattr(self.metadata, field.name) for field in dataclasses.fields(UnitMetadata)}
        columns: Any = {name: each[first] for name, each in fields.items() if isinstance(each, np.ndarray)}
        steps = self.metadata.increments
        columns["increments"] = type(steps)(*(column[first] for column in vars(steps).values()))
        rest = take_units(dataclasses.replace(self, metadata=None), first)  # type: ignore[arg-type]
        return dataclasses.replace(rest, metadata=dataclasses.replace(self.metadata, **columns)).to_frame()

    def _grid(self, name: str, points: Points) -> Float[np.ndarray, "units n"]:
        grid = np.atleast_2d(np.asarray(unmasked(points), np.float64))
        if grid.ndim > 2 or len(grid) not in (1, len(self)):
            raise InputError(f"{name} has shape {grid.shape}; give a scalar, a vector or {len(self)} rows.")
        if np.isnan(grid).any():
            raise InputError(f"{name} holds NaN.")
        return np.broadcast_to(grid, (len(self), grid.shape[1]))

    def _searched(self, items: tuple, levels: Float[np.ndarray, "units n"]) -> Float[np.ndarray, "units n"]:
        """A batch searches until its slowest unit is done, so those that may have failed go apart, if at all."""
        lives = np.where(self.codes >= Status.DIVERGED, np.nan, 0.0)[:, None].repeat(levels.shape[1], 1)
        wanted = np.flatnonzero((self.codes < Status.FAILED) & (levels > 0).any(1))
        if len(wanted):
            order = wanted[np.argsort(self.p_failed[wanted], kind="stable")]
            own = take_units((*items, levels), order)
            lives[order] = _evaluate(at_each, (quantile_at,), own, levels.shape[1], uneven=True)
        return lives

    def _at(self, function: Callable[..., Array], grid: Float[np.ndarray, "units n"], asked: Points) -> np.ndarray:
        """A small fleet's points go a block at a time, so that one compiled program serves however many are asked."""
        blocks, (units, points) = [grid], grid.shape
        if units <= _SMALL_FLEET and 0 < points <= _BLOCK * _MOST_BLOCKS:
            blocks = np.split(np.pad(grid, ((0, 0), (0, -points % _BLOCK)), "edge"), -(-points // _BLOCK), axis=1)
        items = self.law, self.horizon, self.codes.astype(np.int64)
        if units <= _SMALL_FLEET or function is not quantile_at:
            values = np.hstack([_evaluate(at_each, (function,), (*items, block), block.shape[1]) for block in blocks])
        else:
            values = self._searched(items, grid)
        return values[:, :points] if np.ndim(asked) else values[:, 0]


def remaining_life(
    metadata: UnitMetadata,
    law: Law,
    health: PerUnit,
    threshold: PerUnit,
    direction: PerUnit,
    horizon: PerUnit | float | None,
    codes: Int[np.ndarray, " units"],
) -> RemainingLife:
    """From a law with a leading axis of units, in the user's time. This settles which units have failed."""
    horizon = np.broadcast_to(np.inf if horizon is None else horizon, len(metadata)).astype(np.float64)
    chances = _evaluate(outcome, (), (law, horizon, codes.astype(np.int64)), 1)
    return RemainingLife(metadata, law, health, threshold, direction, horizon, *chances)


def given_events(life: RemainingLife, events: Events) -> RemainingLife:
    """Given a log, by which a unit may have failed, or have worked for a time after its last reading."""
    law = GivenLog(life.law, np.where(events.failed, 0, np.maximum(events.working - life.time, 0)), events.failed)
    codes = np.where(events.failed, Status.FAILED, life.codes)
    known = remaining_life(life.metadata, law, life.health, life.threshold, life.direction, life.horizon, codes)
    return dataclasses.replace(known, causes=life.causes)


def _evaluate(
    function: Callable[..., PyTree], shared: tuple, items: tuple, points: int, uneven: bool = False
) -> PyTree:
    floats = 200 * points + sum(np.size(leaf[0]) for leaf in jax.tree.leaves(items[0]))
    return map_units(
        function, shared, items, uneven=uneven, floats_per_unit=floats, description="Remaining life", precise=True
    )
