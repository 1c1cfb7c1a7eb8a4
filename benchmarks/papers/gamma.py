"""Zhao et al. (2021): Table I, Table II and Eq. 17, and the coverage of life intervals, all on simulated data.

The paper's draws are not published, so estimates are held to the truth within 3.5 true standard errors, and
likelihoods and life quantiles to an independent grid filter.
"""

import numpy as np
from scipy import optimize, special, stats

import jaxprog as jp
from benchmarks import gamma_reference as reference
from benchmarks.gamma_reference import SIC, STUDY, STUDY_THRESHOLD
from benchmarks.papers import Row

KNOWN_START = {"initial_level": 0.0, "initial_sd": 0.0}
LEVELS = [0.025, 0.5, 0.975]
# For each noise variance: the paper's a, b, κ, λ, σ² and RMSE.
TABLE_I = {
    0.005: (4.5534, 0.1197, 6.2243, 0.0128, 0.0048, 0.0215),
    0.02: (4.3384, 0.1215, 6.2935, 0.0154, 0.0196, 0.0351),
    0.05: (3.8716, 0.1249, 6.4431, 0.0238, 0.0520, 0.0498),
}
# The true standard errors of b, κ and σ²; the smoother's mean RMSE over data sets, and its spread.
SPREADS = {
    0.005: (0.0017, 2.1, 2.5e-4, 0.0217, 0.0014),
    0.02: (0.0024, 2.2, 9.5e-4, 0.0325, 0.0023),
    0.05: (0.0033, 2.3, 2.4e-3, 0.0446, 0.0040),
}
# The paper's unit 6, whose life is 17.35, at low noise: the 95% interval and the estimate at each age.
TABLE_II = {
    0.0: (9.00, 14.79, 20.08),
    3.06: (8.27, 12.20, 16.95),
    5.77: (9.23, 11.62, 13.82),
    8.57: (8.12, 9.93, 11.75),
    11.45: (5.11, 6.43, 8.05),
    14.08: (2.68, 3.66, 4.56),
    16.63: (0.17, 0.61, 1.10),
}


def fitted(times, values, clock="exponential", **options):
    fleet = jp.Fleet.from_arrays(times, values)
    return jp.fit(jp.GammaProcess(clock=clock), fleet, freeze=KNOWN_START, **options)


def table_i(quick, em):
    for noise, (a, b, kappa, lam, variance, rmse) in list(TABLE_I.items())[: 1 if quick else 3]:
        rng, truth = np.random.default_rng(1), STUDY | {"noise_variance": noise}
        times = reference.study_times(rng, 30)
        health, values = reference.simulate(rng, truth, times)
        fit = fitted(times, values, method=em, uncertainty=None)
        ours, errors, label = fit.model.to_paper(), SPREADS[noise], f"Table I, noise variance {noise}:"
        yield Row(f"{label} converged", fit.converged, None, 1, 0)
        yield Row(f"{label} a (on the flat ridge)", ours["a"], a, truth["a"])
        yield Row(f"{label} b", ours["b"], b, truth["b"], 3.5 * errors[0])
        yield Row(f"{label} kappa", ours["kappa"], kappa, truth["kappa"], 3.5 * errors[1])
        # λ·exp(a) is κ times a mean rate that is far better known, and so has κ's relative error.
        product = truth["lam"] * np.exp(truth["a"])
        tolerance = 3.5 * product * errors[1] / truth["kappa"]
        yield Row(f"{label} lambda exp(a)", ours["lam"] * np.exp(ours["a"]), lam * np.exp(a), product, tolerance)
        yield Row(f"{label} its estimate", ours["noise_variance"], variance, noise, 3.5 * errors[2])
        smoothed = jp.smooth(fit, jp.Fleet.from_arrays(times, values)).health
        yield Row(f"{label} RMSE", np.sqrt(np.mean((smoothed - health) ** 2)), rmse, errors[3], 3.5 * errors[4])
        reached = reference.log_likelihood(ours, times, values)
        greatest = reference.greatest_log_likelihood(truth, times, values, iterations=1 if quick else 25)
        yield Row(f"{label} grid log-likelihood, and its maximum", reached, None, greatest, 1.0)
        yield Row(f"{label} reported log-likelihood, and the grid's", fit.log_likelihood, None, reached, 0.5)


def table_ii(em):
    """The unit held out is the one whose life is nearest to that of the paper's."""
    rng = np.random.default_rng(1)
    times = reference.study_times(rng, 30)
    health, values = reference.simulate(rng, STUDY | {"noise_variance": 0.005}, times)
    lives = np.array([np.interp(STUDY_THRESHOLD, *unit) for unit in zip(health, times, strict=True)])
    unit = np.abs(lives - 17.35).argmin()
    model = fitted(np.delete(times, unit, 0), np.delete(values, unit, 0), method=em, uncertainty=None).model
    for age, published in TABLE_II.items():
        ages, readings = np.append(0, times[unit]), np.append(np.nan, values[unit])
        ages, readings = ages[ages <= age], readings[ages <= age]
        state = jp.track(model, jp.Fleet.from_arrays(ages, readings[None]), filter=jp.ParticleFilter(16384))
        ours = jp.predict(model, state, STUDY_THRESHOLD).quantile(LEVELS)[0]
        grid, chances = np.zeros(1), np.ones((1, 1))
        if age:
            _, grid, chances = reference.grid_filter(model.to_paper(), ages, readings)
        exact = reference.life_quantiles(model.to_paper(), ages[-1], grid, chances[-1], STUDY_THRESHOLD, LEVELS)
        for level, *figures in zip(LEVELS, ours, published, exact, strict=True):
            what = f"Table II, age {ages[-1]:.2f}, true life {lives[unit] - ages[-1]:.2f}: {level:.1%}"
            yield Row(what, *figures, 0.03 * (exact[2] - exact[0]))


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
    yield Row("Eq. 17, SiC-like: Q of the state-space model", ours, 0.9405, None, 0.05)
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


def coverage(quick):
    """Fit to 100 units, then predict 128 others at a random reading each. Coverage varies by fit, so average 16."""
    fine = np.linspace(0, 40, 2001)[1:]
    for noise in list(TABLE_I)[: 1 if quick else 3]:
        rng, truth, covered = np.random.default_rng(3), STUDY | {"noise_variance": noise}, []
        for _ in range(1 if quick else 16):
            times = reference.study_times(rng, 100)
            training = jp.Fleet.from_arrays(times, reference.simulate(rng, truth, times)[1])
            fit = jp.fit(jp.GammaProcess(clock="exponential"), training)
            health, values = reference.simulate(rng, truth, np.tile(fine, (32 if quick else 128, 1)))
            lives = np.array([np.interp(STUDY_THRESHOLD, path, fine) for path in health])
            fleet = jp.Fleet.from_arrays(fine[29:720:30], values[:, 29:720:30]).until(rng.uniform(2, 14, len(lives)))
            life = jp.predict(fit, fleet, STUDY_THRESHOLD, filter=jp.ParticleFilter(256))
            (low, high), left = life.quantile([0.05, 0.95]).T, lives - life.time
            covered.extend(((low <= left) & (left <= high))[left > 0])
        yield Row(f"Coverage of 90% intervals, noise variance {noise}", np.mean(covered), None, 0.9, 0.03)


def rows(quick):
    em = jp.StochasticEM(jp.ParticleFilter(128 if quick else 1000))
    yield from table_i(quick, em)
    yield from table_ii(em)
    yield from moving_average(quick)
    yield from coverage(quick)
