"""Rigamonti et al. (2016), section 4.2 and Table 4: one capacitor aged at 418 K, read at 298 K, and failed at 130%.

Its seven readings are only drawn in the paper, so the test is simulated many times. Of the six times before failure
the text gives the last two; the others are spaced evenly. Table 4 is compared with the tests that end near 1150 h.
"""

import numpy as np

import jaxprog as jp
from benchmarks.papers import Row, cut_at, panels
from jaxprog.evaluation import metrics

READ, LIFE, LIMIT, HORIZON = np.array([164, 329, 493, 658, 822, 1038]), 1150, 1.3, 6000
OVEN, ROOM = 418 - 273.15, 298 - 273.15
LEVELS = (np.arange(200) + 0.5) / 200
TABLE_4 = {
    "precision": (0.34, 0.66, 0.94),
    "accuracy": (0.20, 0.22, 0.23),
    "steadiness": (44.67, 76.99, 100.27),
    "risk": (0.89, 0.76, 0.71),
    "coverage": (0.17, 0.83, 1),
}


def tests(count, generator):
    """Each test's readings of ESR and its age at failure, simulated hour by hour."""
    growth = np.exp(np.log(2) / 20_000 * np.exp(4700 * (1 / 358 - 1 / 418)) * np.arange(1, HORIZON + 1))
    health = growth * (1 + np.cumsum(generator.normal(0, 0.002, (count, HORIZON)) / growth, axis=1))
    esr = health[:, READ - 1] * (0.0817 + 0.037 * np.exp(-ROOM / 30.682))
    return generator.normal(esr, 0.002), np.argmax(health >= LIMIT, axis=1) + 1.0


def predicted(esr, process_sd, paths):
    """Quantiles of life, (tests, readings, levels)."""
    loads = {"ageing_temp": OVEN, "reading_temp": ROOM}
    cases = cut_at(jp.Fleet.from_arrays(READ, esr, loads=loads), READ)
    model, filter = jp.Capacitor(process_sd=process_sd), jp.ParticleFilter(1000)
    life = jp.predict(model, cases, LIMIT, filter=filter, horizon=HORIZON, paths=paths)
    return np.minimum(life.quantile(LEVELS), HORIZON).reshape(*esr.shape, -1)


def rows(quick):
    count, paths = (24, 400) if quick else (200, 1000)
    esr, ends = tests(20 * count, np.random.default_rng(2016))
    low, high = np.quantile(predicted(esr[:count], 0.002, paths), [0.1, 0.9], axis=-1)
    left = ends[:count, None] - READ
    covered = metrics.coverage_index(low, high, left)[left > 0].mean()
    yield Row("coverage of 80% intervals, over tests of any life", covered, None, 0.8, 3 * (0.16 / count) ** 0.5)

    alike = np.argsort(np.abs(ends - LIFE))[:count]
    esr, left = esr[alike], ends[alike, None] - READ
    settings = 0.001, 0.002, 0.003
    plot, *axes = panels(
        "rigamonti_7", *(("hours", "remaining life (h)", f"process sd {sd}") for sd in settings), sharey=True
    )
    for setting, (process_sd, ax) in enumerate(zip(settings, axes, strict=True)):
        lives = predicted(esr, process_sd, paths)
        (low, high), mean = np.quantile(lives, [0.1, 0.9], axis=-1), lives.mean(-1)
        ours = {
            "precision": metrics.precision_index(low, high, left),
            "accuracy": metrics.accuracy_index(mean, left),
            "steadiness": metrics.steadiness_index(READ + mean),
            "risk": metrics.risk_index(lives, left),
            "coverage": metrics.coverage_index(low, high, left),
        }
        for name, paper in TABLE_4.items():
            each, what = ours[name].mean(1), f"Table 4, {name}, process sd {process_sd}"
            yield Row(f"{what}: median over tests", np.median(each), paper[setting])
            yield Row(f"{what}: share of tests at or below the paper's", np.mean(each <= paper[setting] + 0.005))
        ax.fill_between(READ, low[0], high[0], alpha=0.3, label="10% to 90%")
        ax.plot(READ, mean[0], "o-", label="mean")
        ax.plot(READ, left[0], "k--", linewidth=1, label="true, simulated")
    axes[0].legend(frameon=False)
    yield plot
