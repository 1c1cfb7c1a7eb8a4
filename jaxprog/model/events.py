"""Recorded failures and suspensions."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxprog.model.scale import Quantity
from jaxprog.numerics.tracing import library

UNKNOWN_CAUSE = -1


class Events(NamedTuple):
    """The end of each unit's record. Each field has one entry for each unit.

    Attributes:
        working: the last age at which it is known to have worked.
        failed_by: the age by which it had failed. It equals `working` if the moment is known, and is infinite if the
            unit was still working when it was last seen.
        cause: counted from 0; -1 if there was no failure, or its cause is unknown.
        entry: the age at which it came under observation. Had it failed before, it would not be in the data.
    """

    working: Quantity
    failed_by: Quantity
    cause: Quantity = UNKNOWN_CAUSE
    entry: Quantity = 0.0

    @property
    def failed(self) -> Quantity:
        return self.failed_by < float("inf")

    @property
    def is_exact(self) -> Quantity:
        return self.failed_by == self.working

    @property
    def end(self) -> Quantity:
        """The age at failure or at censoring; the middle of an interval."""
        return (self.working + library(self).where(self.failed, self.failed_by, self.working)) / 2

    def since(self, age: Quantity) -> "Events":
        """With times counted from an age at which the unit was working."""
        return Events(self.working - age, self.failed_by - age, self.cause, 0 * age)

    def until(self, age: Quantity) -> "Events":
        """The events as they were known at an age: later failures become suspensions."""
        xp, known = library(self, age), self.failed_by <= age
        failed_by, cause = xp.where(known, self.failed_by, float("inf")), xp.where(known, self.cause, UNKNOWN_CAUSE)
        return Events(xp.minimum(self.working, age), failed_by, cause, xp.minimum(self.entry, age))

    def over(self, time: Quantity) -> "Events":
        """With all ages divided by `time`."""
        # An infinite age would spoil the derivative in `time`.
        where = library(self, time).where
        failed_by = where(self.failed, where(self.failed, self.failed_by, 0) / time, float("inf"))
        return Events(self.working / time, failed_by, self.cause, self.entry / time)

    def allows(self, causes: int) -> Bool[Array, "*units causes"]:
        """Which causes agree with the record."""
        cause = jnp.asarray(self.cause)[..., None]
        return (cause == UNKNOWN_CAUSE) | (cause == jnp.arange(causes))
