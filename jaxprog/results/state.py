"""What is known of each unit after its readings: at the last one, or at every row."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxprog.data.lazy import pd
from jaxprog.data.metadata import UnitMetadata
from jaxprog.model.status import Status
from jaxprog.results.status import status_words, unit_notes
from jaxprog.results.summaries import Tabular, counted

if TYPE_CHECKING:
    from jaxprog.screening.records import Screening

# A unit is stale after a silence of this many of its mean intervals between readings.
_MISSED = 4


class History(Tabular):
    """Estimates at each step that the filter took, sub-steps included. Shorter units are padded with NaN."""

    units: Shaped[np.ndarray, " units"]
    time: Float[np.ndarray, "units rows"]
    mean: Float[np.ndarray, "units rows dim"]
    covariance: Float[np.ndarray, "units rows dim dim"]
    health: Float[np.ndarray, "units rows"]
    health_sd: Float[np.ndarray, "units rows"]

    def to_frame(self) -> "pd.DataFrame":
        real = ~np.isnan(self.time)
        columns = {name: getattr(self, name)[real] for name in ("time", "health", "health_sd")}
        return pd.DataFrame({"unit": np.repeat(self.units, real.sum(1)), **columns})

    def _heading(self) -> tuple[str, int]:
        return f"History of {counted(len(self.units), 'unit')}", int(np.sum(~np.isnan(self.time)))


class State(Tabular):
    """A tracked fleet: enough to predict, and to take more readings, without the old ones.

    Attributes:
        model: what tracked it.
        history: the estimates at every row, if `track` was asked for them.
        screening: the result of screening the readings. The rest of the state uses only the readings that passed.
        silence: after an update, for how long the fleet has run on since each unit's last reading.
    """

    model: eqx.AbstractVar[Any]
    history: History | None = eqx.field(default=None, kw_only=True)
    screening: "Screening | None" = eqx.field(default=None, kw_only=True)
    silence: Float[np.ndarray, " units"] | None = eqx.field(default=None, kw_only=True)

    if TYPE_CHECKING:  # Either a field or a property will do, which a type checker cannot tell from `AbstractVar`.

        @property
        def metadata(self) -> UnitMetadata: ...

    else:
        metadata: eqx.AbstractVar[UnitMetadata]

    @property
    @abc.abstractmethod
    def health(self) -> Float[np.ndarray, " units"]:
        """The estimated true health at each unit's last reading."""

    @property
    def codes(self) -> Int[np.ndarray, " units"]:
        """Each unit's `Status`."""
        return self.metadata.status

    @property
    def record(self) -> UnitMetadata:
        """The metadata of the readings before screening."""
        return self.metadata if self.screening is None else self.screening.metadata

    @property
    def units(self) -> Shaped[np.ndarray, " units"]:
        return self.metadata.units

    @property
    def time(self) -> Float[np.ndarray, " units"]:
        """The age at each unit's last reading."""
        return self.record.time

    @property
    def stale(self) -> Bool[np.ndarray, " units"]:
        """Which units have missed several readings. One that was read once is judged by the others' intervals."""
        record = self.record
        if self.silence is None or not ((steps := record.count / len(record.labels.channels) - 1) > 0).any():
            return np.zeros(len(record), bool)
        intervals = (record.time - (0 if record.began is None else record.began)) / np.maximum(steps, 1)
        return self.silence > _MISSED * np.where(steps > 0, intervals, np.median(intervals[steps > 0]))

    @property
    def status(self) -> Shaped[np.ndarray, " units"]:
        return status_words(np.maximum.reduce([self.codes, self.record.status, self.stale * int(Status.STALE)]))

    @property
    def notes(self) -> Shaped[np.ndarray, " units"]:
        """The problems found with each unit, in words. It is empty for a unit that has none."""
        return unit_notes(self.record, np.maximum(self.codes, self.stale * int(Status.STALE)))

    def to_frame(self) -> "pd.DataFrame":
        columns = {"unit": self.units, "time": self.time, "readings": self.metadata.count}
        return pd.DataFrame(columns | {"health": self.health, "status": self.status, "note": self.notes})

    def _heading(self) -> tuple[str, int]:
        units = len(self.metadata)
        return f"State of {counted(units, 'unit')} after {counted(self.metadata.count.sum(), 'reading')}", units

    def __getattr__(self, name: str) -> Any:
        if name in ("mean", "covariance", "log_likelihood"):
            raise AttributeError(f"This state has no {name}, because its method has no single filter. Use .health.")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


class Layered(State):
    """A state that contains a filter's state, `shown`, and reports the estimates of that state."""

    @property
    @abc.abstractmethod
    def shown(self) -> Any: ...

    @property
    def metadata(self) -> UnitMetadata:
        return self.shown.metadata

    @property
    def health(self) -> Float[np.ndarray, " units"]:
        return self.shown.health

    @property
    def codes(self) -> Int[np.ndarray, " units"]:
        return self.shown.codes

    @property
    def mean(self) -> Float[np.ndarray, "units dim"]:
        """The estimated state at each unit's last reading."""
        return self.shown.mean

    @property
    def covariance(self) -> Float[np.ndarray, "units dim dim"]:
        return self.shown.covariance

    @property
    def log_likelihood(self) -> Float[np.ndarray, " units"]:
        return self.shown.log_likelihood
