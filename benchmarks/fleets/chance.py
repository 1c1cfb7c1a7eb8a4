"""The random choices that the parts of the generator share."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter


class Chance(NamedTuple):
    """A source of random numbers, and two traits of a fleet that bear on all of its parts.

    Attributes:
        complexity: multiplies the chance of every complication. At 0 the fleet is one from a textbook.
        scatter: multiplies every spread, since units from one batch on a good rig differ little in any way.
    """

    rng: np.random.Generator
    complexity: float = 1.0
    scatter: float = 1.0

    def happens(self, probability):
        return self.rng.random() < probability

    def complicates(self, probability):
        return self.happens(probability * self.complexity)

    def log_uniform(self, low, high):
        return np.exp(self.rng.uniform(np.log(low), np.log(high)))

    def complication(self, probability, low, high):
        """The size of a complication, which is zero if it is absent."""
        return self.log_uniform(low, high) if self.complicates(probability) else 0.0

    def sign(self):
        return 1 if self.happens(0.5) else -1

    def pick(self, probabilities):
        """One of the keys of a mapping to their probabilities."""
        return list(probabilities)[np.searchsorted(np.cumsum(list(probabilities.values()))[:-1], self.rng.random())]

    def autoregression(self, shape, memory):
        """A stationary AR(1) process of unit variance along the last axis."""
        shocks = self.rng.normal(size=shape)
        shocks[..., 1:] *= np.sqrt(1 - memory**2)
        return lfilter([1], [1, -memory], shocks)
