"""The fitted processes, and what they predict for a unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.data.paths import Number
from jaxprog.methods.auto.processes.filters import PerModel, ProcessClock, ProcessFilters

PROCESSES = 3
# The network was trained on no fleet larger than this, so its inputs count no more units.
MOST_COUNTED = 128


class WearForecast(NamedTuple):
    """Normal distributions of a unit's wear at its last reading, and of its rate per unit of the clock.

    Attributes:
        wear_terms, rate_terms: what each of several independent standard normal errors adds to the two.
        diffusion: the variance that each unit of the clock adds to the wear.
    """

    wear: PerModel
    rate: PerModel
    wear_terms: tuple[PerModel, ...]
    rate_terms: tuple[PerModel, ...]
    diffusion: PerModel

    def variance(self, ahead: PerModel | float) -> PerModel:
        """Of the wear, once the clock has advanced by `ahead`."""
        pairs = zip(self.wear_terms, self.rate_terms, strict=True)
        return self.diffusion * ahead + sum((wear + ahead * rate) ** 2 for wear, rate in pairs)

    @property
    def rate_sd(self) -> PerModel:
        return jnp.sqrt(sum(term**2 for term in self.rate_terms))


class ProcessModels(NamedTuple):
    """A value for each process.

    Attributes:
        diffusion: the variance of the Brownian motion up to age 1, over that of the noise.
        start, rate, rate_sd: the means and a standard deviation across units.
        lean, start_sd: the regression of a unit's start on its rate, and its residual standard deviation.
        degrees, misfit: of freedom of the noise; and the size of the errors in predicting later readings, over the
            size that the process expects.
        evidence: how well each process fits, and how well it predicts later readings, as inputs for the network.
    """

    clock: ProcessClock
    diffusion: PerModel
    noise_sd: PerModel
    start: PerModel
    rate: PerModel
    rate_sd: PerModel
    lean: PerModel
    start_sd: PerModel
    degrees: Number
    misfit: PerModel
    evidence: Float[Array, " inputs"]

    def forecast(self, unit: ProcessFilters) -> WearForecast:
        """The posterior, in a form that only adds squares, so that float32 copes with readings of any precision."""
        # The unit's two estimates are h'z + error, for standard normal errors and standard normal effects z.
        first, second = jnp.sqrt(unit.level_weight) / self.noise_sd, jnp.sqrt(unit.rate_weight) / self.noise_sd
        h11, h12, h22 = first * self.start_sd, first * (self.lean + unit.centre) * self.rate_sd, second * self.rate_sd
        r1, r2 = first * (unit.level - self.start - unit.centre * self.rate), second * (unit.rate - self.rate)
        root = 1 / jnp.sqrt(1 + h11**2 + h12**2 + h22**2 + (h11 * h22) ** 2)
        both = h11 * h22 * root
        z1 = root * (root * h11 * r1 + both * (h22 * r1 - h12 * r2))
        z2 = root * (root * (h12 * r1 + h22 * r2) + both * h11 * r2)

        def terms(g1: PerModel, g2: PerModel) -> tuple[PerModel, ...]:
            return root * g1, root * g2, root * (g1 * h12 - g2 * h11), root * g1 * h22

        start, rate = self.start + self.start_sd * z1 + self.lean * self.rate_sd * z2, self.rate + self.rate_sd * z2
        one, time = 1 - unit.of_one, unit.clock - unit.of_clock
        of_wear = terms(one * self.start_sd, (one * self.lean + time) * self.rate_sd)
        return WearForecast(
            wear=unit.of_wear + one * start + time * rate,
            rate=rate,
            wear_terms=(*of_wear, self.noise_sd * jnp.sqrt(unit.variance)),
            rate_terms=(*terms(0 * root, self.rate_sd), 0 * root),
            diffusion=self.diffusion * self.noise_sd**2,
        )


class ProcessPassage(NamedTuple):
    """When each process expects a unit to reach a level.

    Attributes:
        age, early: the median age, and the age that is about one standard deviation earlier.
        inputs: for the network, how unusual the unit's rate and residuals are, and how much of the doubt is diffusion.
    """

    age: PerModel
    early: PerModel
    inputs: Float[Array, "*units inputs"]


def passage(models: ProcessModels, unit: ProcessFilters, readings: Number, level: Number) -> ProcessPassage:
    forecast = models.forecast(unit)
    # The level is still ahead and the rate is positive, or the question would not be asked.
    gap = _positive(level - forecast.wear, jnp.sqrt(forecast.variance(0)) + 1e-6)
    ahead = gap / _positive(forecast.rate, forecast.rate_sd + 1e-6)
    variance = forecast.variance(ahead)
    ages = (models.clock.age_at(unit.clock + each) for each in (ahead, ahead / (1 + jnp.sqrt(variance) / gap)))
    misfit = (unit.squares / models.noise_sd**2 + 1) / (jnp.maximum(readings[..., None] - 2, 0) + 1)
    inputs = (
        jnp.arcsinh((forecast.rate - models.rate) / models.rate_sd),
        jnp.log(misfit + 0.05),
        2 * forecast.diffusion * ahead / (variance + 1e-20),
    )
    return ProcessPassage(next(ages), next(ages), jnp.concatenate(inputs, axis=-1))


def _positive(mean: PerModel, sd: PerModel) -> PerModel:
    """About the median of a normal variable, given that it is positive."""
    score = mean / sd
    return sd * jnp.where(score < 0, 0.7 / (1 - 0.7 * score), score + 0.7 * jnp.exp(-score - score**2 / 4))
