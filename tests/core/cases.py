"""A model of every kind, with readings to suit it, for the tests of the core."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxprog as jp
from jaxprog.methods.fleet_curve.model import CurveProcess
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.parameters import positive
from jaxprog.numerics.special import safe_sqrt

SPREADS = {"drift_sd": 0.15, "diffusion": 0.3, "noise_sd": 0.2, "initial_level": 2.0, "initial_sd": 0.3}
HEAT = jp.Arrhenius("temp", "celsius", activation_energy=0.3, reference=50.0)


class Crack(jp.Model):
    """A class of a user's own, which needs sub-steps."""

    speed: float = positive(0.03)
    wander: float = positive(0.01)

    longest_step = 0.4

    def initial(self):
        return Gaussian(jnp.array([1.0]), jnp.array([[1e-3]]))

    def advance(self, x, step, normals):
        return x + self.speed * jnp.abs(x) ** 1.5 * step.dt

    def process_root(self, x, step):
        return self.wander * x * safe_sqrt(step.dt)

    def expected_reading(self, x, step, normals):
        return x

    def reading_sd(self, x, step):
        return jnp.array([0.02])


OWN = jp.StateSpaceModel(
    initial_mean=[5.0, 0.02],
    initial_sd=[0.2, 0.003],
    step=lambda x, t, dt, load: x + jnp.array([[0.0, 1.0], [0.0, 0.0]]) @ x * load[0] * dt,
    measure=lambda x, t, load: jnp.array([x[0], 2 * x[0]]),
    process_sd=[0.1, 0.0],
    noise_sd=[0.2, 0.5],
)


class Case(NamedTuple):
    model: jp.Model
    threshold: float
    loaded: bool = False


CASES = {
    "wiener": Case(jp.WienerProcess(drift=1.0, clock=jp.PowerClock(1.2, 8.0), stress=HEAT, **SPREADS), 20.0, True),
    "heavy-tails": Case(jp.WienerProcess(drift=-1.0, noise_shape=jp.StudentT(), **SPREADS), -15.0),
    "adaptive-wiener": Case(jp.AdaptiveWiener(drift=1.0, drift_wander=0.01, **SPREADS | {"noise_sd": 0.0}), 20.0),
    "gamma": Case(jp.GammaProcess(drift=1.0, clock=jp.ExponentialClock(0.02), stress=HEAT, **SPREADS), 20.0, True),
    "inverse-gaussian": Case(jp.InverseGaussianProcess(drift=1.0, **SPREADS), 20.0),
    "exponential": Case(jp.ExponentialPath(slope=1.0, slope_sd=0.1, growth=0.05, level_wander=0.1, noise_sd=0.2), 20.0),
    "exponential-decay": Case(jp.ExponentialDecay(amplitude_sd=0.02, rate=0.02, rate_sd=0.003, noise_sd=0.01), 0.7),
    "path": Case(
        jp.PathModel("power", response="log", slope=0.2, slope_sd=0.02, intercept_sd=0.1, noise_sd=0.05, stress=HEAT),
        20.0,
        True,
    ),
    "battery": Case(jp.Battery(rate=0.03), 1.8),
    "capacitor": Case(
        jp.Capacitor(nominal_life=20.0, nominal_temp=50.0, ageing_temp="temp", reading_temp="temp"), 2.0, True
    ),
    "fleet-curve": Case(
        CurveProcess(positions=np.linspace(0, 1, 9), heights=np.linspace(0, 1, 9) ** 2, span=20.0), 0.9
    ),
    "functions": Case(OWN, 22.0, True),
    "class": Case(Crack(), 2.0),
}


def plan(units):
    """Irregular times and changing loads. Units end early in turn, and each third misses its second reading."""
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.5, 1.5, (units, 8)), axis=1)
    times[np.arange(8) >= 8 - np.arange(units)[:, None] % 3] = np.nan
    values = 0 * times
    values[::3, 1] = np.nan
    return times, values, {"temp": rng.uniform(40, 60, times.shape)}


def simulated(case, units, key=0):
    times, values, loads = plan(units)
    return jp.core.simulate(case.model, jp.core.Readings(times, values, loads=loads if case.loaded else None), key=key)[
        0
    ]
