"""Wang et al. (2019), Figs. 4, 5, 7 and 8: refitting one unit, beside references 11 and 12 fitted offline.

Neither reference was to hand. Both follow their titles and Wang's account of them:
11 is a Wiener process on a power clock, with a random drift and noisy readings;
12 lets the drift walk, but holds it at its last estimate over each step and ever after.
"""

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import log_ndtr, ndtr

import jaxprog as jp
from benchmarks.measured import DATA
from benchmarks.papers import Row, cut_at, panels
from jaxprog.evaluation import metrics

LEVELS = (np.arange(200) + 0.5) / 200
FIRST = 4  # The first reading after age 0 from which all the methods predict.
KNOWN_START = {"initial_level": 0.0, "initial_sd": 0.0}


def drift_filter(parameters, steps):
    """Reference 12 on increments (units, steps) at unit intervals: its log-likelihood, and the drift after each."""
    mean, (variance, walk, diffusion) = parameters[0] + 0 * steps[:, 0], np.exp(parameters[1:])
    total, means, variances = 0.0, [], []
    for step in steps.T:
        spread = variance + diffusion
        total += stats.norm.logpdf(step, mean, np.sqrt(spread)).sum()
        mean, variance = mean + variance / spread * (step - mean), variance * diffusion / spread + walk
        means.append(mean)
        variances.append(variance)
    return total, np.transpose(means), np.array(variances)


def passage_cdf(ahead, gap, drift, variance, diffusion):
    """The integral of Eq. 11."""
    sd, pull = np.sqrt(variance * ahead**2 + diffusion * ahead), 2 * variance * gap / diffusion
    height = (2 * drift + pull) * gap / diffusion
    return ndtr((drift * ahead - gap) / sd) + np.exp(height + log_ndtr(-((drift + pull) * ahead + gap) / sd))


def reference_12(training, values, threshold, horizon):
    """Quantiles of life after each reading, in intervals between readings."""
    steps = np.diff(training)
    start = [steps.mean(), *np.log(steps.var() * np.array([0.3, 0.01, 0.7]))]
    bounds = [(None, None), *[(np.log(steps.var()) - 20, None)] * 3]
    found = optimize.minimize(lambda x: -drift_filter(x, steps)[0], start, bounds=bounds).x
    _, drift, variance = drift_filter(found, np.diff(values))
    ahead, gap = horizon * np.linspace(0.01, 1, 600) ** 2, np.maximum(threshold[:, None] - values[:, 1:], 1e-9)
    chances = passage_cdf(ahead, gap[..., None], drift[..., None], variance[:, None], np.exp(found[3]))
    return np.apply_along_axis(lambda cdf: np.interp(LEVELS, cdf, ahead), -1, chances)


def lives(time, training, values, threshold, horizon):
    """Each method's quantiles of life (units, readings from `FIRST`, levels). Readings are even, and start at 0."""
    ages, interval = time[FIRST:], time[1]
    cases = cut_at(jp.Fleet.from_arrays(time, values), ages)
    limits = np.repeat(threshold, len(ages))
    offline = jp.fit(
        jp.WienerProcess(clock="power"), jp.Fleet.from_arrays(time, training), freeze=KNOWN_START, uncertainty=None
    )
    found = {
        "the paper's": jp.refit(cases, limits, at=np.inf, uncertainty=False, future_wander=False).life,
        "jp.refit": jp.refit(cases, limits, at=np.inf).life,
        "reference 11": jp.predict(offline, cases, limits),
    }
    found = {name: life.quantile(LEVELS).reshape(len(values), len(ages), -1) for name, life in found.items()}
    found["reference 12"] = interval * reference_12(training, values, threshold, horizon / interval)[:, FIRST - 1 :]
    return {name: np.minimum(each, horizon) for name, each in found.items()}


def scores(title, predicted, left, horizon, ax):
    """Eq. 27 with a horizon, over all predictions and the last five, and the coverage. `left` is (units, readings)."""
    made = left > 0
    late = made & (np.cumsum(made[:, ::-1], axis=1)[:, ::-1] <= 5)
    for name, quantiles in predicted.items():
        errors = np.ma.masked_array(metrics.mse(quantiles, left, horizon), ~made)
        low, high = np.quantile(quantiles, [0.05, 0.95], axis=-1)
        yield Row(f"{title}, {name}: root of Eq. 27 (h)", np.sqrt(errors.mean()))
        yield Row(f"{title}, {name}: the same, last five readings", np.sqrt(errors[late].mean()))
        yield Row(f"{title}, {name}: 90% covers", metrics.coverage_index(low, high, left)[made].mean())
        ax.semilogy(FIRST + np.arange(left.shape[1]), errors.mean(0), label=name)


def lasers(quick):
    """Laser 102 never reaches 10%, so each laser is taken to fail at its own last reading, at 4000 h."""
    table = pd.read_csv(DATA / "trial" / "gaas_laser.csv").pivot(index="unit", columns="time", values="value")
    time, values, horizon = table.columns.to_numpy(float), table.to_numpy(), 12_000
    units = [1] if quick else [1, 0, *range(2, len(values))]
    each = [lives(time, np.delete(values, unit, 0), values[[unit]], values[[unit], -1], horizon) for unit in units]
    together = {name: np.concatenate([one[name] for one in each]) for name in each[0]}
    left = np.tile(time[-1] - time[FIRST:], (len(units), 1))
    plot, one, every = panels(
        "wang_5", *(("reading", "Eq. 27 (h²)", title) for title in ("laser 102", "all 15 lasers"))
    )
    yield from scores("laser 102", each[0], left[:1], horizon, one)
    yield from scores("all lasers", together, left, horizon, every)
    one.legend(frameon=False)
    yield plot
    for name, quantiles in each[0].items():
        yield Row(
            f"laser 102 at 3750 h, {name}: width of the 90% interval",
            np.ptp(np.quantile(quantiles[0, -2], [0.05, 0.95])),
        )


def gyroscopes(quick):
    """Simulated. The paper gives the times and the threshold of 1°/h; the drift and its spreads are ours."""
    rng, time, fine, horizon = np.random.default_rng(2019), np.arange(0.0, 2001, 100), np.arange(0.0, 8001, 5), 8000
    labels = [("reading", "Eq. 27 (h²)", f"simulated gyroscopes, {kind} drift") for kind in ("steady", "wandering")]
    plot, *axes, boxes = panels("wang_7_8", *labels, ("reading", "remaining life (h)", "one of the steady ones"))
    for kind, wander, ax in zip(("steady", "wandering"), (0.0, 1e-6), axes, strict=True):
        found, ends = [], []
        for _ in range(1 if quick else 20):  # Each round has 5 training units and 15 others.
            drift = rng.normal(4.2e-4, 6e-5, (20, 1)) + wander * _walks(rng, fine)
            health = drift * fine + 2e-3 * _walks(rng, fine)
            values = health[:, :401:20]
            found.append(lives(time, values[:5], values[5:], np.ones(15), horizon))
            ends.extend(np.where(health[5:].max(1) >= 1, fine[np.argmax(health[5:] >= 1, axis=1)], np.inf))
        together = {name: np.concatenate([one[name] for one in found]) for name in found[0]}
        left = np.array(ends)[:, None] - time[FIRST:]
        yield from scores(f"gyroscopes, {kind}", together, left, horizon, ax)
        if not wander:
            _boxes(boxes, together, left)
    axes[0].legend(frameon=False)
    yield plot


def _walks(rng, times):
    return np.cumsum(rng.normal(0, np.sqrt(np.diff(times, prepend=0)), (20, len(times))), axis=1)


def _boxes(ax, predicted, left):
    readings, unit = np.array([5, 10, 15, 20]), np.argmax(left[:, -1] > 100)
    for place, quantiles in enumerate(predicted.values()):
        low, first, median, third, high = np.quantile(
            quantiles[unit, readings - FIRST], [0.05, 0.25, 0.5, 0.75, 0.95], -1
        )
        at = readings + 0.8 * place - 1.2
        ax.vlines(at, first, third, f"C{place}", linewidth=7)
        ax.errorbar(at, median, [median - low, high - median], fmt="w_", ecolor=f"C{place}", elinewidth=1)
    ax.hlines(left[unit, readings - FIRST], readings - 2, readings + 2, "k", "--", linewidth=1)
    ax.set(xticks=readings, ylim=(0, 2 * left[unit, 0]))


def rows(quick):
    # Without the drift's walk, reference 12 is a Wiener process, which checks the NumPy code against the package.
    model = jp.WienerProcess(drift=0.5, drift_sd=0.5, diffusion=0.3, noise_sd=0.0, initial_sd=0.0)
    values = np.array([[0.0, 0.7, 1.1, 1.9]])
    _, drift, variance = drift_filter(np.array([0.5, np.log(0.25), -np.inf, np.log(0.09)]), np.diff(values))
    ours = jp.predict(model, jp.Fleet.from_arrays(np.arange(4.0), values), 3).cdf(2.0)[0]
    yield Row(
        "Eq. 11 beside reference 12 at Q = 0", ours, None, passage_cdf(2, 1.1, drift[0, -1], variance[-1], 0.09), 1e-5
    )
    yield from lasers(quick)
    yield from gyroscopes(quick)
