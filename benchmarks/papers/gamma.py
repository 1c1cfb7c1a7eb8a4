"""Zhao et al. (2021), section III-D: Tables I and II and the errors of life, on data simulated as it describes.

The paper's draws are not published, so estimates are held to the truth within 3.5 true standard errors, and
likelihoods and life quantiles to an independent grid filter.
"""

import dataclasses

import numpy as np

import jaxprog as jp
from benchmarks import gamma_reference as reference
from benchmarks.gamma_reference import STUDY, STUDY_THRESHOLD
from benchmarks.papers import Row, cut_at, panels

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
# The paper's unit 6, whose life is 17.35. For each noise variance, the 95% interval and the estimate at each age.
AGES = 0.0, 3.06, 5.77, 8.57, 11.45, 14.08, 16.63
# fmt: off
TABLE_II = {
    0.0: [(9.73, 14.65, 19.20), (12.29, 14.36, 16.34), (10.58, 11.97, 13.33), (8.19, 9.17, 10.14), (5.57, 6.26, 6.94),
          (2.91, 3.35, 3.79), (0.47, 0.64, 0.82)],
    0.005: [(9.00, 14.79, 20.08), (8.27, 12.20, 16.95), (9.23, 11.62, 13.82), (8.12, 9.93, 11.75), (5.11, 6.43, 8.05),
            (2.68, 3.66, 4.56), (0.17, 0.61, 1.10)],
    0.02: [(9.12, 14.85, 20.08), (6.50, 11.88, 16.25), (7.42, 11.05, 13.42), (4.33, 6.29, 9.25), (3.89, 5.55, 7.01),
           (1.32, 2.53, 4.15), (0.07, 0.64, 1.76)],
    0.05: [(9.20, 14.81, 19.89), (6.58, 11.73, 18.61), (4.77, 10.48, 16.08), (6.17, 9.82, 13.44), (3.10, 6.18, 8.33),
           (1.07, 3.29, 5.16), (0.22, 0.82, 1.62)],
}
# fmt: on
LIFE_ERRORS = {0.0: 0.96, 0.005: 1.51, 0.02: 1.77, 0.05: 1.92}


def study(noise):
    """30 units' times, health and readings, and their true lives. The paths are the same at every noise variance."""
    rng = np.random.default_rng(1)
    times = reference.study_times(rng, 30)
    longer = np.hstack([times, np.tile(np.arange(20.5, 40, 0.5), (30, 1))])
    health, values = reference.simulate(rng, STUDY | {"noise_variance": noise}, longer)
    lives = np.array([np.interp(STUDY_THRESHOLD, *unit) for unit in zip(health, longer, strict=True)])
    return times, health[:, :34], values[:, :34], lives


def fitted(times, values, clock="exponential", noisy=True, **options):
    fleet, freeze = jp.Fleet.from_arrays(times, values), KNOWN_START | ({} if noisy else {"noise_sd": 0.0})
    return jp.fit(jp.GammaProcess(clock=clock), fleet, freeze=freeze, **options)


def table_i(quick):
    """Stochastic EM with the unscented proposal, from a cold start. The paper's has no over-relaxation."""
    particles = jp.ParticleFilter(128 if quick else 1000, proposal="unscented")
    em = jp.StochasticEM(particles, warm_start=False, iterations=600)
    for noise, (a, b, kappa, lam, variance, rmse) in list(TABLE_I.items())[: 1 if quick else 3]:
        (times, health, values, _), truth = study(noise), STUDY | {"noise_variance": noise}
        fit = fitted(times, values, method=em, uncertainty=None)
        ours, errors, label = fit.model.to_paper(), SPREADS[noise], f"Table I, noise variance {noise}:"
        yield Row(f"{label} converged", fit.converged, None, 1, 0)
        yield Row(f"{label} iterations", fit.iterations, 313 if noise == 0.05 else None)
        yield Row(f"{label} a (on the flat ridge)", ours["a"], a, truth["a"])
        yield Row(f"{label} b", ours["b"], b, truth["b"], 3.5 * errors[0])
        yield Row(f"{label} kappa", ours["kappa"], kappa, truth["kappa"], 3.5 * errors[1])
        # λ·exp(a) is κ times a mean rate that is far better known, and so has κ's relative error.
        product = truth["lam"] * np.exp(truth["a"])
        tolerance = 3.5 * product * errors[1] / truth["kappa"]
        yield Row(f"{label} lambda exp(a)", ours["lam"] * np.exp(ours["a"]), lam * np.exp(a), product, tolerance)
        yield Row(f"{label} its estimate", ours["noise_variance"], variance, noise, 3.5 * errors[2])
        smoothed = jp.smooth(fit, jp.Fleet.from_arrays(times, values), filter=particles).health
        yield Row(f"{label} RMSE", np.sqrt(np.mean((smoothed - health) ** 2)), rmse, errors[3], 3.5 * errors[4])
        reached = reference.log_likelihood(ours, times, values)
        greatest = reference.greatest_log_likelihood(truth, times, values, iterations=4 if quick else 25)
        yield Row(f"{label} grid log-likelihood, and its maximum", reached, None, greatest, 1.0)
        yield Row(f"{label} reported log-likelihood, and the grid's", fit.log_likelihood, None, reached, 0.5)
        if noise == 0.005 and not quick:
            plain = fitted(times, values, method=dataclasses.replace(em, accelerate=False), uncertainty=None)
            reached = reference.log_likelihood(plain.model.to_paper(), times, values)
            yield Row(f"{label} iterations without over-relaxation", plain.iterations)
            yield Row(f"{label} its grid log-likelihood, and the maximum", reached, None, greatest, 1.0)


def table_ii(quick):
    """And Fig. 10. The unit held out is the one whose life is nearest to that of the paper's."""
    cases = list(TABLE_II)[: 2 if quick else 4]
    titles = [f"noise variance {noise}" if noise else "health known" for noise in cases]
    plot, *axes = panels("zhao_10", *(("age", "remaining life", title) for title in titles), sharey=True)
    for noise, ax in zip(cases, axes, strict=True):
        times, _, values, lives = study(noise)
        unit = np.abs(lives - 17.35).argmin()
        model = fitted(np.delete(times, unit, 0), np.delete(values, unit, 0), noisy=noise, uncertainty=None).model
        ages, readings = np.append(0, times[unit]), np.append(np.nan, values[unit])
        last = np.abs(np.where(ages < lives[unit], ages, np.inf) - np.array(AGES)[:, None]).argmin(1)
        copies = cut_at(jp.Fleet.from_arrays(ages, readings), ages[last])
        filter = jp.ParticleFilter(16384) if noise else None
        ours = jp.predict(model, copies, STUDY_THRESHOLD, filter=filter).quantile(LEVELS)
        for row, found, published in zip(last, ours, TABLE_II[noise], strict=True):
            exact = _exact_life(model.to_paper(), ages[: row + 1], readings[: row + 1])
            for level, *figures in zip(LEVELS, found, published, exact, strict=True):
                what = f"Table II, {ax.get_title('left')}, age {ages[row]:.2f}, true life {lives[unit] - ages[row]:.2f}"
                yield Row(f"{what}: {level:.1%}", *figures, 0.03 * (exact[2] - exact[0]))
        widths = np.ptp(ours, axis=1).mean(), np.ptp(TABLE_II[noise], axis=1).mean()
        yield Row(f"Table II, {ax.get_title('left')}: mean width", *widths)
        ax.fill_between(ages[last], ours[:, 0], ours[:, 2], alpha=0.3, label="ours, 95%")
        ax.plot(AGES, np.array(TABLE_II[noise])[:, ::2], "C1_", markersize=9, label=["the paper's unit", None])
        ax.plot([0, lives[unit]], [lives[unit], 0], "k--", linewidth=1, label="true")
    axes[0].legend(frameon=False)
    yield plot


def _exact_life(paper, ages, readings):
    grid, chances = np.nan_to_num(readings[-1:]), np.ones((1, 1))
    if ages[-1] and paper["noise_variance"]:
        _, grid, chances = reference.grid_filter(paper, ages, readings)
    return reference.life_quantiles(paper, ages[-1], grid, chances[-1], STUDY_THRESHOLD, LEVELS)


def life_errors(quick):
    """The RMSE of the mean life from age 0 and each reading before failure, with one unit left out at a time."""
    for noise, published in list(LIFE_ERRORS.items())[: 2 if quick else 4]:
        (times, _, values, lives), errors = study(noise), []
        truth = jp.GammaProcess.from_paper(**STUDY, noise_variance=noise)
        for unit in range(4 if quick else 30):
            fit = fitted(np.delete(times, unit, 0), np.delete(values, unit, 0), noisy=noise, uncertainty=None)
            ages, readings = np.append(0, times[unit]), np.append(np.nan, values[unit])
            copies = cut_at(jp.Fleet.from_arrays(ages, readings), ages)
            means = [jp.predict(model, copies, STUDY_THRESHOLD).mean() for model in (fit.model, truth)]
            errors.append((ages + means - lives[unit])[:, ages < lives[unit]])
        ours, ideal = np.sqrt(np.mean(np.hstack(errors) ** 2, axis=1))
        # Fitting to 29 units adds about one part in 29 to the variance.
        what = f"Leave-one-out RMSE of life, noise variance {noise}, and with the true parameters"
        yield Row(what, ours, published, ideal, 0.55 * ideal / len(errors) ** 0.5)


def _covered(rng, truth, model, units, *filters):
    """For each filter, whether the 90% interval from a random age holds the life, of each unit that still works."""
    fine = np.linspace(0, 40, 2001)[1:]
    health, values = reference.simulate(rng, truth, np.tile(fine, (units, 1)))
    lives = np.array([np.interp(STUDY_THRESHOLD, path, fine) for path in health])
    fleet = jp.Fleet.from_arrays(fine[29:720:30], values[:, 29:720:30]).until(rng.uniform(2, 14, units))
    for filter in filters:
        life = jp.predict(model, fleet, STUDY_THRESHOLD, filter=filter)
        (low, high), left = life.quantile([0.05, 0.95]).T, lives - life.time
        yield ((low <= left) & (left <= high))[left > 0]


def coverage(quick):
    """Fit to 100 units, then predict 128 others. Coverage varies by fit, so average 16."""
    for noise in list(TABLE_I)[: 1 if quick else 3]:
        rng, truth, covered = np.random.default_rng(3), STUDY | {"noise_variance": noise}, []
        for _ in range(1 if quick else 16):
            times = reference.study_times(rng, 100)
            training = jp.Fleet.from_arrays(times, reference.simulate(rng, truth, times)[1])
            fit = jp.fit(jp.GammaProcess(clock="exponential"), training)
            covered.extend(*_covered(rng, truth, fit, 32 if quick else 128, jp.ParticleFilter(256)))
        tolerance = 4.4 * (0.09 / len(covered)) ** 0.5
        yield Row(f"Coverage of 90% intervals, noise variance {noise}", np.mean(covered), None, 0.9, tolerance)


def filters(quick):
    """Both filters on the same units, with the true parameters."""
    for noise in (0.02, 0.05)[: 1 if quick else 2]:
        truth, choices = STUDY | {"noise_variance": noise}, {"quadrature": None, "particle": jp.ParticleFilter(512)}
        given = np.random.default_rng(4), truth, jp.GammaProcess.from_paper(**truth), 256 if quick else 4096
        for name, covered in zip(choices, _covered(*given, *choices.values()), strict=True):
            tolerance = 3.3 * (0.09 / len(covered)) ** 0.5
            yield Row(f"Coverage with the {name} filter, noise variance {noise}", covered.mean(), None, 0.9, tolerance)


def rows(quick):
    for part in table_i, table_ii, life_errors, coverage, filters:
        yield from part(quick)
