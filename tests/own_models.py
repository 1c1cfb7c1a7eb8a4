"""Models as a researcher would write them, and an exact filter on a grid to check them against."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jstats
from scipy import stats

import jaxprog as jp
from jaxprog.modelling import Gaussian, positive, real


class Scalar(jp.Model):
    """One state that starts at 0 and is read with noise."""

    noise_sd: float = positive(0.1)

    def initial(self):
        return Gaussian(jnp.zeros(1), jnp.zeros((1, 1)))

    def expected_reading(self, x, step, normals):
        return x[:1]

    def reading_sd(self, x, step):
        return jnp.array([self.noise_sd])


class SimulatedShocks(Scalar):
    drift: float = real(0.5)
    diffusion: float = positive(0.2)
    rate: float = positive(0.15)
    size: float = positive(2.0)

    def propagate(self, key, particles, step):
        wander, count = jax.random.split(key)
        shocks = self.size * jp.modelling.draws.poisson(count, self.rate * step.dt, particles.shape)
        noise = self.diffusion * jnp.sqrt(step.dt) * jp.modelling.draws.normal(wander, particles.shape)
        return particles + self.drift * step.dt + noise + shocks


class Shocks(SimulatedShocks):
    def transition_log_density(self, after, x, step):
        counts, change = jnp.arange(6.0), after[0] - x[0] - self.drift * step.dt
        wander = jstats.norm.logpdf(change, counts * self.size, self.diffusion * jnp.sqrt(step.dt))
        return jax.nn.logsumexp(wander + jstats.poisson.logpmf(counts, self.rate * step.dt))


def shock_density(drift, diffusion, rate, size, shock_sd=0.0):
    """The density of the change over one unit of time."""
    counts = np.arange(10)[:, None]
    sd = np.sqrt(diffusion**2 + counts * shock_sd**2)
    return lambda change: (stats.poisson.pmf(counts, rate) * stats.norm.pdf(change, drift + counts * size, sd)).sum(0)


def grid_filter(density, noise_sd, values, points=41):
    """Each unit's log-likelihood, and the mean and variance of its last state, for a walk from 0 read at 1, 2, ...

    The grid of each row lies around its reading, where all of the filtered distribution is.
    """
    offsets = np.linspace(-6, 6, points) * noise_sd
    closeness = stats.norm.pdf(offsets, 0, noise_sd) * (offsets[1] - offsets[0])
    states, chances, total = np.zeros((len(values), 1)), np.ones((len(values), 1)), 0
    for reading in np.asarray(values, float).T:
        grid = reading[:, None] + offsets
        changes = grid[:, :, None] - states[:, None, :]
        joint = (density(changes.ravel()).reshape(changes.shape) * chances[:, None]).sum(2) * closeness
        states, chances, total = grid, joint / joint.sum(1, keepdims=True), total + np.log(joint.sum(1))
    mean = (chances * states).sum(1)
    return total, mean, (chances * states**2).sum(1) - mean**2
