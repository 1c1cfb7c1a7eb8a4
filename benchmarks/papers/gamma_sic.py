"""Zhao et al. (2021), section IV. The MOSFETs' readings are not public, so this works from the paper's estimates."""

import numpy as np
from scipy import optimize, special, stats

import jaxprog as jp
from benchmarks import gamma_reference as reference
from benchmarks.gamma_reference import SIC, SIC_THRESHOLD
from benchmarks.papers import Row
from benchmarks.papers.gamma import fitted

# Device 8 at each age: the estimate of its remaining life, and the 95% interval.
TABLE_III = {
    250: (6461, 2463, 12021),
    1750: (6155, 2359, 11249),
    3250: (5213, 1774, 9811),
    4500: (4149, 1134, 8253),
    4750: (1924, 195, 4889),
    5500: (977, 57, 2936),
    6500: (346, 17, 1641),
    7250: (180, 16, 1077),
}
LEVELS = [0.025, 0.975]


def table_iii():
    """Each estimate is read as a mean. One noisy reading that gives that mean stands for the device's record."""
    model, readings = jp.GammaProcess.from_paper(**SIC), np.linspace(1e-4, 0.0078, 64)
    ages = np.array(list(TABLE_III), float)

    def lives(age, reading):
        fleet = jp.Fleet.from_arrays(age.reshape(-1, 1), reading.reshape(-1, 1))
        return jp.predict(model, fleet, SIC_THRESHOLD, filter=jp.ParticleFilter(8192))

    means = lives(*np.meshgrid(ages, readings, indexing="ij")).mean().reshape(len(ages), -1)
    implied = np.array(
        [np.interp(-row[0], -mean, readings) for row, mean in zip(TABLE_III.values(), means, strict=True)]
    )
    life = lives(ages, implied)
    for age, reading, mean, ours in zip(TABLE_III, implied, life.mean(), life.quantile(LEVELS), strict=True):
        _, grid, chances = reference.grid_filter(SIC, np.array([age], float), reading[None])
        exact = reference.life_quantiles(SIC, age, grid, chances[-1], SIC_THRESHOLD, LEVELS)
        yield Row(
            f"Table III, cycle {age}: mean, at a reading of {1000 * reading:.2f} milliohm", mean, TABLE_III[age][0]
        )
        for level, *figures in zip(LEVELS, ours, TABLE_III[age][1:], exact, strict=True):
            yield Row(f"Table III, cycle {age}: {level:.1%}", *figures, 0.04 * exact[1])


def moving_average(quick):
    """Eq. 17: the share of all later readings that lie inside the 95% forecasts of health from each reading."""
    rng, shares = np.random.default_rng(2), []
    times = np.tile(250.0 * np.arange(1, 41), (13, 1))
    for _ in range(1 if quick else 5):
        values = reference.simulate(rng, SIC, times)[1]
        values[:6, 20:] = np.nan
        values[rng.random(values.shape) < 0.1] = np.nan
        units = [(time[~np.isnan(row)], row[~np.isnan(row)]) for time, row in zip(times, values, strict=True)]
        origins = [(unit, row) for unit, (time, _) in enumerate(units) for row in range(len(time) - 1)]
        unit, age = np.array([(unit, units[unit][0][row]) for unit, row in origins]).T
        later, ahead = values[unit.astype(int)], times[:1] - age[:, None]
        counted = (ahead > 0) & ~np.isnan(later)

        model = fitted(times, values, "power", uncertainty=None).model
        known = jp.Fleet.from_arrays(times[0], later).until(age)
        low, high = jp.forecast(model, known, np.maximum(ahead, 0), levels=[0.025, 0.975]).transpose(2, 0, 1)
        bands = (low, high), _averaged_bands(units, origins, times[0])
        shares.append([((later >= low) & (later <= high))[counted].mean() for low, high in bands])
    ours, averaged = np.mean(shares, axis=0)
    yield Row("Eq. 17, SiC-like: Q of the state-space model", ours, 0.9405, None, 0.11 / len(shares) ** 0.5)
    yield Row("Eq. 17, SiC-like: Q after a 5-point moving average", averaged, 0.6798)
    yield Row("Eq. 17, SiC-like: the state-space model is ahead", ours > averaged, 1, None, 0)


def _averaged_bands(units, origins, times):
    """The rival: smooth the readings, take them as exact, and maximise Eq. 9. Steps that do not rise are merged."""
    smooth = [np.array([row[max(j - 2, 0) : j + 3].mean() for j in range(len(row))]) for _, row in units]
    smooth = [np.maximum.accumulate(np.maximum(row, 0)) for row in smooth]

    def loss(logs):
        (a, b, kappa, grain), total = np.exp(logs), 0.0
        for (time, _), health in zip(units, smooth, strict=True):
            rises = np.diff(health, prepend=0) > 0
            shapes, steps, lam = a * time[rises] ** b, np.diff(health[rises], prepend=0), kappa * grain
            gained = np.diff(shapes, prepend=0)
            total += np.sum((gained - 1) * np.log(steps) - special.gammaln(gained)) + special.gammaln(shapes[-1])
            total -= special.betaln(kappa, shapes[-1]) + kappa * np.log1p(steps.sum() / lam)
            total -= shapes[-1] * np.log(lam + steps.sum())
        return -total

    bounds = [(None, None), (-3, 2), (0, 13), (None, None)]
    a, b, kappa, grain = np.exp(optimize.minimize(loss, np.log([0.1, 0.6, 30, 3e-4]), bounds=bounds).x)
    age, health = np.array([(units[unit][0][row], smooth[unit][row]) for unit, row in origins]).T[..., None]
    law = stats.betaprime(np.maximum(a * (times**b - age**b), 1e-3), kappa + a * age**b, health, kappa * grain + health)
    return law.ppf(0.025), law.ppf(0.975)


def rows(quick):
    yield from table_iii()
    yield from moving_average(quick)
