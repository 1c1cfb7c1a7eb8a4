"""Maintenance policies in plain NumPy, written without the package, as references for its answers and its speed."""

import math

import numpy as np
from scipy import special

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(8)


def gamma_control_limit(rng, shape_rate, scale, noise_sd, threshold, intervals, levels, costs, cycles, step=0.02):
    """The cost rate for each interval and level, for a Gamma process. Intervals must be multiples of `step`."""
    ages = step * np.arange(1, int(2.5 * threshold / (shape_rate * scale) / step))
    wear = rng.gamma(shape_rate * step, scale, (cycles, len(ages))).cumsum(1)
    lives, rates = ages[np.argmax(wear >= threshold, axis=1)] - step / 2, np.zeros((len(intervals), len(levels)))
    for row, interval in enumerate(intervals):
        seen = np.s_[round(interval / step) - 1 :: round(interval / step)]
        highest = np.maximum.accumulate(rng.normal(wear[:, seen], noise_sd), axis=1)
        for column, level in enumerate(levels):
            planned = interval * (1 + np.sum(highest < level, axis=1))
            ends = np.minimum(planned, lives)
            spent = np.where(lives < planned, costs.failure, costs.replacement)
            rates[row, column] = np.sum(spent + costs.inspection * np.floor(ends / interval + 1e-9)) / ends.sum()
    return rates


def risk_within(time, gap, drift, p_level, p_both, p_drift, diffusion, erfc=special.erfc, xp=np):
    """The chance of first passage within a time, for a Gaussian belief. Only a positive gap is integrated."""
    total = weight = 0.0
    coupling, sd = p_both / p_level, p_level**0.5
    rest = p_drift - coupling * p_both
    spread = (2 * time * (rest * time + diffusion**2)) ** 0.5
    for node, share in zip(NODES.tolist(), WEIGHTS.tolist(), strict=True):
        distance, speed = abs(gap + sd * node), drift - coupling * sd * node
        pull = speed + rest * distance / diffusion**2
        mirrored = (speed * time + distance + 2 * rest * distance * time / diffusion**2) / spread
        exponent = 2 * distance * pull / diffusion**2
        chance = erfc((distance - speed * time) / spread) + xp.exp(exponent * (exponent < 700)) * erfc(mirrored)
        total, weight = total + share * (gap + sd * node > 0) * chance / 2, weight + share * (gap + sd * node > 0)
    return (total + 1e-12) / (weight + 1e-12)


def filtered(belief, dt, reading, model):
    """A Kalman step for (level, drift), on numbers or on arrays."""
    level, drift, p_level, p_both, p_drift = belief
    p_level, p_both = p_level + dt * (2 * p_both + dt * p_drift) + model.diffusion**2 * dt, p_both + dt * p_drift
    variance, surprise = p_level + model.noise_sd**2, reading - level - drift * dt
    kept = model.noise_sd**2 / variance
    means = level + drift * dt + p_level / variance * surprise, drift + p_both / variance * surprise
    return *means, p_level * kept, p_both * kept, p_drift - p_both**2 / variance


def wiener_paths(rng, model, threshold, cycles, step):
    """Wear at multiples of `step`, and lives. A crossing between two of them is drawn from the Brownian bridge."""
    drift, level, lives = rng.normal(model.drift, model.drift_sd, cycles), np.zeros(cycles), np.full(cycles, np.inf)
    paths, working = [level], np.arange(cycles)
    while len(working) and len(paths) * step < 10 * threshold / model.drift:
        before, level = threshold - level[working], level.copy()
        level[working] += drift[working] * step + model.diffusion * step**0.5 * rng.standard_normal(len(working))
        after = threshold - level[working]
        crossed = model.diffusion**2 * step * rng.standard_exponential(len(working)) > 2 * before * after
        lives[working[crossed]] = step * (len(paths) - 1 + (before / (before + np.abs(after)))[crossed])
        paths, working = [*paths, level], working[~crossed]
    return np.array(paths), lives


def risk_limit_vectorised(rng, model, threshold, settings, costs, cycles, step):
    """The cost rate of each (interval, risk) on the same Wiener paths, with all units that are in service at once."""
    (paths, lives), rates = wiener_paths(rng, model, threshold, cycles, step), []
    for interval, risk in settings:
        belief = np.zeros(cycles), np.full(cycles, model.drift), 0.0, 0.0, model.drift_sd**2
        units, age, spent, time = np.arange(cycles), 0.0, 0.0, 0.0
        while len(units) and (age := age + interval) < len(paths) * step + interval:
            works = lives[units] > age
            spent, time = spent + costs.failure * np.sum(~works), time + lives[units[~works]].sum()
            units, row = units[works], min(round(age / step), len(paths) - 1)
            reading = paths[row, units] + model.noise_sd * rng.standard_normal(len(units))
            belief = filtered((belief[0][works], belief[1][works], *belief[2:]), interval, reading, model)
            stays = risk_within(interval, threshold - belief[0], *belief[1:], model.diffusion) <= risk
            spent += costs.inspection * len(units) + costs.replacement * np.sum(~stays)
            time, units, belief = (
                time + age * np.sum(~stays),
                units[stays],
                (belief[0][stays], belief[1][stays], *belief[2:]),
            )
        rates.append(spent / time)
    return rates


def risk_limit_by_unit(rng, model, threshold, settings, costs, cycles, step):
    """The same, with the filter and the decisions in a Python loop over the units."""
    (paths, lives), rates = wiener_paths(rng, model, threshold, cycles, step), []
    for interval, risk in settings:
        spent = time = 0.0
        for path, life in zip(paths.T.tolist(), lives.tolist(), strict=True):
            belief, age = (0.0, model.drift, 0.0, 0.0, model.drift_sd**2), interval
            while age < min(life, (len(path) - 1) * step):
                belief = filtered(belief, interval, path[round(age / step)] + model.noise_sd * rng.normal(), model)
                spent += costs.inspection
                if risk_within(interval, threshold - belief[0], *belief[1:], model.diffusion, math.erfc, math) > risk:
                    break
                age += interval
            spent, time = spent + (costs.failure if age >= life else costs.replacement), time + min(age, life)
        rates.append(spent / time)
    return rates
