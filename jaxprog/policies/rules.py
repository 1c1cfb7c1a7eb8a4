"""The policies: when to inspect a unit, and when to replace it."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxprog.errors import InputError, listing
from jaxprog.life.fleet_life import Life
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.numerics.tracing import is_traced

PerUnit = Float[Array, " units"]
Decision = tuple[Bool[ArrayLike, "#units"], Float[ArrayLike, "#units"]]


@dataclasses.dataclass(frozen=True)
class Inspection:
    """What a policy knows of many units, each just after its own latest inspection.

    Attributes:
        age, reading: one for each unit. The reading is of the first channel, and NaN for a new unit.
        direction: +1 if readings rise towards failure, and -1 if they fall.
        lead_time: from ordering a replacement to making it.
    """

    age: PerUnit
    reading: PerUnit
    direction: Scalar
    lead_time: Scalar
    _read_at: PerUnit
    _estimates: Callable[[], tuple[PerUnit, Life]]

    @cached_property
    def _estimated(self) -> tuple[PerUnit, Life]:
        return self._estimates()

    @property
    def health(self) -> PerUnit:
        """The filter's estimate of the true health."""
        return self._estimated[0]

    def risk(self, within: ArrayLike) -> PerUnit:
        """The predicted chance of failure within a time from now. It is 1 if the filter has diverged."""
        ahead = within + self.age - self._read_at
        return jnp.nan_to_num(self._estimated[1].cdf(ahead[:, None])[:, 0], nan=1)

    def life(self, level: ArrayLike) -> PerUnit:
        """The time from now by which that chance reaches `level`. It is 0 if the filter has diverged."""
        lives = self._estimated[1].quantile(jnp.broadcast_to(level, self.age.shape)[:, None])[:, 0]
        return jnp.where(jnp.isnan(lives), 0, lives - self.age + self._read_at)


class Span(NamedTuple):
    """The values of a setting that are searched. They are spaced evenly in their logarithm if `is_log`."""

    low: Quantity
    high: Quantity
    is_log: bool = True


class Policy(eqx.Module):
    """A rule for inspections and replacements. Every field that is a number is a setting, which can be optimised.

    Attributes:
        predicts: whether `decide` uses a filter, through `health`, `risk` or `life`.
        inspects: whether it makes any inspection.
    """

    label: ClassVar[str] = "your own policy"
    predicts: ClassVar[bool] = True
    inspects: ClassVar[bool] = True

    def decide(self, seen: Inspection) -> Decision:
        """Whether to replace each unit, and how long to wait for its next inspection if not.

        It is also called for new units, to set their first inspection.
        """
        return False, jnp.inf

    @property
    def age_limit(self) -> Scalar:
        """The age at which a unit is replaced whatever its condition."""
        return np.inf

    @property
    def settings(self) -> dict[str, Quantity]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in fields.items() if isinstance(value, float | np.ndarray | jax.Array)}

    def with_settings(self, values: Mapping[str, Quantity]) -> Self:
        """The values are not checked, and may be arrays of candidates."""
        return eqx.tree_at(lambda policy: [getattr(policy, name) for name in values], self, list(values.values()))

    def spans(self, life: Scalar, new: Scalar, threshold: Scalar) -> dict[str, Span]:
        """What to search by default, given a typical life and a new unit's health."""
        return {name: Span(value / 10, value * 10) for name, value in self.settings.items()}

    def in_words(self) -> str:
        return f"Follow {self.label}, with {listing(f'{name} {value:.4g}' for name, value in self.settings.items())}."

    def _require(self, name: str, low: float, high: float, meaning: str) -> None:
        value = self.settings[name]
        if not is_traced(value) and not (np.ndim(value) == 0 and low < value < high):
            raise InputError(f"{name} must be {meaning}, not {value}.")


def _number(value: ArrayLike) -> Scalar:
    """A whole number would be compiled in as a constant."""
    try:
        return value if is_traced(value) else float(value)  # type: ignore[arg-type, return-value]
    except (TypeError, ValueError):
        raise InputError(f"A policy's setting must be one number, not {value!r}.") from None


_TIME, _CHANCE = (0, np.inf, "a positive, finite time"), (0, 1, "a chance between 0 and 1")


class RunToFailure(Policy):
    """Never inspect, and replace a unit only when it fails."""

    label: ClassVar[str] = "run to failure"
    predicts: ClassVar[bool] = False
    inspects: ClassVar[bool] = False

    def in_words(self) -> str:
        return "Replace each unit when it fails, and make no inspections."


class AgeReplacement(Policy):
    """Replace a unit at `age`, or when it fails before that (Barlow and Hunter 1960). The part is ordered in time."""

    age: Scalar = eqx.field(converter=_number)

    label: ClassVar[str] = "replacement at a fixed age"
    predicts: ClassVar[bool] = False
    inspects: ClassVar[bool] = False

    def __check_init__(self) -> None:
        self._require("age", *_TIME)

    @property
    def age_limit(self) -> Scalar:
        return self.age

    def spans(self, life: Scalar, new: Scalar, threshold: Scalar) -> dict[str, Span]:
        return {"age": Span(life / 50, 4 * life)}

    def in_words(self) -> str:
        return f"Replace each unit at age {self.age:.4g}, and make no inspections."


class ControlLimit(Policy):
    """Inspect at every multiple of `interval`, and replace a unit whose reading is at or past `level`."""

    interval: Scalar = eqx.field(converter=_number)
    level: Scalar = eqx.field(converter=_number)

    label: ClassVar[str] = "a control limit"
    predicts: ClassVar[bool] = False

    def __check_init__(self) -> None:
        self._require("interval", *_TIME)
        self._require("level", -np.inf, np.inf, "a finite reading")

    def decide(self, seen: Inspection) -> Decision:
        return seen.direction * (seen.reading - self.level) >= 0, self.interval

    def spans(self, life: Scalar, new: Scalar, threshold: Scalar) -> dict[str, Span]:
        wear = threshold - new
        return {"interval": Span(life / 60, 1.2 * life), "level": Span(new + 0.02 * wear, new + 1.1 * wear, False)}

    def in_words(self) -> str:
        return f"Inspect each unit every {self.interval:.4g}, and replace it at a reading at or past {self.level:.4g}."


class RiskLimit(Policy):
    """Inspect at every multiple of `interval`, and replace a unit whose predicted risk is above `risk`.

    The risk is the chance of failure before a replacement that is ordered at the next inspection could be made.
    """

    interval: Scalar = eqx.field(converter=_number)
    risk: Scalar = eqx.field(converter=_number)

    label: ClassVar[str] = "a limit on the predicted risk"

    def __check_init__(self) -> None:
        self._require("interval", *_TIME)
        self._require("risk", *_CHANCE)

    def decide(self, seen: Inspection) -> Decision:
        return seen.risk(self.interval + seen.lead_time) > self.risk, self.interval

    def spans(self, life: Scalar, new: Scalar, threshold: Scalar) -> dict[str, Span]:
        return {"interval": Span(life / 60, 1.2 * life), "risk": Span(1e-5, 0.7)}

    def in_words(self) -> str:
        return (
            f"Inspect each unit every {self.interval:.4g}, and replace it when its predicted chance of failure before"
            f" the next inspection is above {100 * self.risk:.2g}%."
        )


class PredictiveInspection(Policy):
    """Inspect next when the predicted chance of failure reaches `risk`, less the lead time.

    Replace the unit instead if that would be sooner than `shortest`.
    """

    risk: Scalar = eqx.field(converter=_number)
    shortest: Scalar = eqx.field(converter=_number)

    label: ClassVar[str] = "inspections set by predicted life"

    def __check_init__(self) -> None:
        self._require("risk", *_CHANCE)
        self._require("shortest", *_TIME)

    def decide(self, seen: Inspection) -> Decision:
        wait = seen.life(self.risk) - seen.lead_time
        return wait < self.shortest, jnp.maximum(wait, self.shortest)

    def spans(self, life: Scalar, new: Scalar, threshold: Scalar) -> dict[str, Span]:
        return {"risk": Span(1e-5, 0.5), "shortest": Span(life / 200, 0.7 * life)}

    def in_words(self) -> str:
        return (
            f"Inspect each unit when its predicted chance of failure reaches {100 * self.risk:.2g}%, and replace it"
            f" if that would be within {self.shortest:.4g}."
        )


class CustomPolicy(Policy):
    """Your own rule: `function(seen, **settings)` returns `(replace, wait)`, as arrays over the units or as scalars.

    `seen` is an `Inspection`. The function is compiled, so it must use `jax.numpy` and no Python `if` on its values.

    Examples:
        >>> def sooner_when_worn(seen, level):
        ...     return seen.reading >= level, jnp.where(seen.reading > level / 2, 1.0, 3.0)
        >>> jp.CustomPolicy(sooner_when_worn, level=8.0).settings
        {'level': 8.0}
    """

    function: Callable[..., Decision] = eqx.field(static=True)
    values: dict[str, Scalar]

    def __init__(self, function: Callable[..., Decision], **settings: float) -> None:
        if not callable(function):
            raise InputError(f"CustomPolicy takes a function of an Inspection, not {function!r}.")
        self.function, self.values = function, {name: _number(value) for name, value in settings.items()}

    def decide(self, seen: Inspection) -> Decision:
        return self.function(seen, **self.values)

    @property
    def settings(self) -> dict[str, Quantity]:
        return dict(self.values)

    def with_settings(self, values: Mapping[str, Quantity]) -> Self:
        return eqx.tree_at(lambda policy: policy.values, self, self.values | dict(values))
