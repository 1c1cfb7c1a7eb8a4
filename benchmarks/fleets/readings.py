"""When simulated units are read, and with what errors."""

import numpy as np
from scipy.signal import lfilter

READINGS = 128
ENDINGS = {
    "all fail": 0.43,
    "most fail": 0.16,
    "few fail": 0.06,
    "stopped": 0.23,
    "barely worn": 0.03,
    "staggered": 0.09,
}


def draw_schedule(chance, lives):
    """The ages of the readings, and a column of the ages at which the units' records would end."""
    rng, units, median = chance.rng, len(lives), np.median(lives)
    ending = chance.pick(ENDINGS)
    end = {
        "all fail": min(np.quantile(lives, 0.97) * rng.uniform(1, 1.8), 8 * median),
        "most fail": min(np.quantile(lives, rng.uniform(0.4, 0.95)) * rng.uniform(1, 1.15), 8 * median),
        "few fail": median * rng.uniform(0.6, 1),
        "stopped": median * rng.uniform(0.17, 0.6),
        "barely worn": median * chance.log_uniform(0.03, 0.2),
        "staggered": median * chance.log_uniform(0.5, 3),
    }[ending]
    ends = end * (rng.uniform(0.1, 1, (units, 1)) if ending == "staggered" else np.ones((units, 1)))
    per_life = chance.log_uniform(2.3, 90) if end > 0.6 * median else chance.log_uniform(6, 140)
    count = np.clip(per_life * max(end / median, 0.5), 2.5, READINGS - 8)
    times = np.broadcast_to(_steps(chance, units, count) * end / count, (units, READINGS))
    if chance.complicates(0.08):  # Units that wear faster are read more often.
        own = (lives[:, None] / median) ** rng.uniform(0.3, 0.9) * np.exp(0.3 * rng.normal(size=(units, 1)))
        return times * own, ends * own
    return times, ends


def _steps(chance, units, count):
    """The ages of the readings, scaled so that about `count` of them come before the age `count`."""
    rng, steps = chance.rng, np.arange(READINGS, dtype=float)[None]
    spacing = chance.pick({"even": 0.55, "widening": 0.15, "uneven": 0.15, "uneven for each unit": 0.15})
    if spacing == "widening":
        steps = count * (steps / count) ** rng.uniform(1.2, 2.2)
    elif spacing != "even":
        shape = chance.log_uniform(1, 20)
        waits = 0.02 + rng.gamma(shape, 1 / shape, (1 if spacing == "uneven" else units, READINGS))
        steps = np.cumsum(waits, axis=1) - waits[:, :1]
    return steps + chance.pick({0: 0.68, 1: 0.2, rng.random(): 0.12})


def draw_readings(chance, wear):
    """Readings of the true wear, without spikes."""
    rng, sessions = chance.rng, wear.shape[1:]
    precise = 0.3 - 0.27 * chance.complexity
    low, high = chance.pick({(1e-6, 1e-3): precise, (0.04, 0.16): 0.22, (0.001, 0.05): 0.78 - precise})
    values = wear + chance.scatter**0.5 * chance.log_uniform(low, high) * _noise(chance, wear)
    if gain_sd := chance.complication(0.16, 0.01, 0.1):
        values *= 1 + gain_sd * chance.autoregression(sessions, rng.uniform(0, 0.8))
    if chance.complicates(0.13):  # Recovery after a rest, which fades.
        shape = wear.shape if chance.happens(0.5) else sessions
        rests = (rng.random(shape) < rng.uniform(0.03, 0.15)) * rng.exponential(chance.log_uniform(0.02, 0.15), shape)
        values -= lfilter([1], [1, -rng.uniform(0.4, 0.9)], rests)
    if resolution := chance.complication(0.13, 0.005, 0.08):
        phase = rng.random()
        values = resolution * (np.round(values / resolution + phase) - phase)
    return values


def with_spikes(chance, values):
    if not chance.complicates(0.15):
        return values
    rng = chance.rng
    spikes = chance.log_uniform(0.02, 0.3) * rng.normal(rng.integers(-1, 2), 0.7, values.shape)
    return values + spikes * (rng.random(values.shape) < rng.uniform(0.003, 0.04))


def _noise(chance, wear):
    """Of about unit variance."""
    rng = chance.rng
    noise = 0.8 * rng.standard_t(4, wear.shape) if chance.complicates(0.27) else rng.normal(size=wear.shape)
    if chance.complicates(0.38):
        noise = 0.4 * noise + chance.autoregression(wear.shape, rng.uniform(0.3, 0.95))
    if chance.complicates(0.33):  # The instrument differs from one session to the next.
        noise = 0.7 * noise + rng.uniform(0.3, 1.3) * chance.autoregression(wear.shape[1:], rng.uniform(0, 0.8))
    if chance.complicates(0.27):
        noise *= 0.3 + np.clip(wear, 0, 2)
    if chance.complicates(0.22):
        noise *= np.exp(0.4 * rng.normal(size=(len(wear), 1)))
    return noise
