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


class HeavySteps(Scalar):
    """A drift, and changes from a Student-t distribution with three degrees of freedom."""

    drift: float = real(0.5)
    scale: float = positive(0.15)

    def propagate(self, key, particles, step):
        return particles + self.drift * step.dt + self.scale * jnp.sqrt(step.dt) * jax.random.t(key, 3, particles.shape)

    def transition_log_density(self, after, x, step):
        return jstats.t.logpdf(after[0], 3, x[0] + self.drift * step.dt, self.scale * jnp.sqrt(step.dt))


class RandomShocks(Scalar):
    """Shocks of exponentially distributed size. It has no transition density."""

    drift: float = real(0.3)
    diffusion: float = positive(0.15)
    rate: float = positive(0.2)
    size: float = positive(1.5)

    def propagate(self, key, particles, step):
        wander, count, size = jax.random.split(key, 3)
        counts = jp.modelling.draws.poisson(count, self.rate * step.dt, particles.shape)
        sizes = -self.size * jnp.log(jax.random.uniform(size, (4, particles.shape[1]), minval=1e-9))
        shocks = jnp.sum(sizes * (jnp.arange(4)[:, None] < counts), axis=0)
        noise = self.diffusion * jnp.sqrt(step.dt) * jax.random.normal(wander, particles.shape)
        return particles + self.drift * step.dt + noise + shocks


class Switching(Scalar):
    """Wear that is slow or fast, by a hidden Markov chain. It has no transition density."""

    slow: float = positive(0.2)
    fast: float = positive(1.2)
    switch_rate: float = positive(0.15)
    diffusion: float = positive(0.15)

    def initial(self):
        return Gaussian(jnp.zeros(2), jnp.zeros((2, 2)))

    def propagate(self, key, particles, step):
        (flip, wander), (level, mode) = jax.random.split(key), particles
        flips = jax.random.uniform(flip, mode.shape) < (1 - jnp.exp(-2 * self.switch_rate * step.dt)) / 2
        mode = jnp.where(flips, 1 - mode, mode)
        noise = self.diffusion * jnp.sqrt(step.dt) * jax.random.normal(wander, mode.shape)
        return jnp.stack([level + jnp.where(mode > 0, self.fast, self.slow) * step.dt + noise, mode])


class Counted(jp.Model):
    """A walk with a drift of the unit's own, seen only through Poisson counts of errors."""

    drift: float = real(0.15)
    drift_sd: float = positive(0.04)
    diffusion: float = positive(0.15)

    def initial(self):
        return Gaussian(jnp.array([1.0, self.drift]), jnp.diag(jnp.array([0.0, self.drift_sd]) ** 2))

    def advance(self, x, step, normals):
        return jnp.stack([x[0] + x[1] * step.dt, x[1]])

    def process_root(self, x, step):
        return jnp.array([self.diffusion * jp.modelling.safe_sqrt(step.dt), 0.0])

    def expected_reading(self, x, step, normals):
        return 3 * jax.nn.softplus(x[:1]) ** 2

    def reading_sd(self, x, step):
        return jnp.sqrt(self.expected_reading(x, step, None))

    def reading_log_density(self, value, x, step, normals):
        return jstats.poisson.logpmf(value[0], self.expected_reading(x, step, normals)[0])

    def sample_reading(self, key, x, step):
        return jax.random.poisson(key, self.expected_reading(x, step, None)).astype(float)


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
