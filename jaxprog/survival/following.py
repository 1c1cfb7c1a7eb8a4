"""Update the summary of one unit's sensors, row by row. Time is in typical lives, and loads are standardised."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxprog.model.law import Number
from jaxprog.model.readings import Rows
from jaxprog.models.joint.model import JointModel, Moments
from jaxprog.survival.sensors import Sensors
from jaxprog.survival.trends import SensorTrends

PerLoad = Float[Array, " loads"]


class Features(NamedTuple):
    """A unit at one reading: `SensorTrends.features`, the means of its loads, and its age."""

    sensors: Float[Array, "*cases features channels"]
    loads: Float[Array, "*cases loads"]
    age: Float[Array, "*cases"]


class JointCandidate(NamedTuple):
    """A joint model of one health indicator; or, with a leading axis, one for each fold."""

    indicator: Float[Array, "*folds channels"]
    model: JointModel


class SensorMemory(NamedTuple):
    """The summary of a unit's readings and loads. It is all zeros before the first reading.

    Attributes:
        load, load_sum, rows: the last known loads, their sum over the rows that were read, and the number of those.
        wild: the number of implausible readings that were ignored, and the last one's time, channel and value.
        moments: for each fold's joint model, if there is one.
    """

    trends: SensorTrends
    load: PerLoad
    load_sum: PerLoad
    rows: Number
    wild: Float[Array, "4"]
    moments: Moments | None

    def features(self, age: Number) -> Features:
        return Features(self.trends.features(), self.load_sum / jnp.maximum(self.rows, 1), age)


class Follower(NamedTuple):
    """The fitted settings for updating a `SensorMemory`. `span` is the length of a typical training record."""

    sensors: Sensors
    span: Number | float
    joints: JointCandidate | None = None

    def blank(self) -> SensorMemory:
        channels, (load, load_sum) = len(self.sensors.knee), np.zeros((2, self.sensors.regimes.shape[1]))
        moments = self.joints and Moments(*np.zeros((len(Moments._fields), len(self.joints.indicator))))
        return SensorMemory._make([SensorTrends.blank(channels), load, load_sum, np.zeros(()), np.zeros(4), moments])

    def step(self, memory: SensorMemory, row: Rows) -> SensorMemory:
        load = jnp.where(jnp.isnan(row.load), memory.load, row.load)
        scores, wild = self.sensors.scores(row.value, load)
        trends = memory.trends.updated(row.time / self.span, scores)
        read, channel = jnp.isfinite(scores).any(), wild.argmax()
        set_aside = jnp.where(
            wild.any(), jnp.array([memory.wild[0] + wild.sum(), row.time, channel, row.value[channel]]), memory.wild
        )

        def gain(joint: JointCandidate) -> Moments:
            return joint.model.moments(row.time[None], jnp.where(read, trends.last @ joint.indicator, jnp.nan)[None])

        moments = self.joints and jax.tree.map(jnp.add, memory.moments, jax.vmap(gain)(self.joints))
        return SensorMemory(trends, load, memory.load_sum + read * load, memory.rows + read, set_aside, moments)


def features_at(follower: Follower, readings: Rows, rows: Int[Array, " chosen"]) -> tuple[Features, Moments | None]:
    """The features, and the joint models' moments, after each of the chosen rows of a unit's whole record."""

    def step(memory: SensorMemory, row: Rows) -> tuple[SensorMemory, tuple[Features, Moments | None]]:
        memory = follower.step(memory, row)
        return memory, (memory.features(row.time), memory.moments)

    return jax.tree.map(lambda column: column[rows], jax.lax.scan(step, follower.blank(), readings)[1])
