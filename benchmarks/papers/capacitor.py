"""Tables 2 and 3 and Fig. 5 of Rigamonti et al. (2016): simulated capacitors in a car driven in Milan.

The truth is simulated hour by hour in NumPy. Life depends only on health and on the season, so first passage is
simulated once for a grid of both, and each prediction averages that table over the filter's estimate of health.
"""

import dataclasses

import numpy as np
from scipy.special import ndtr, ndtri

import jaxprog as jp
from benchmarks.papers import Row, panels
from jaxprog.evaluation import metrics
from jaxprog.model.beliefs import Gaussian

MILAN = np.array([2.5, 4.5, 9.5, 13, 18.5, 22, 24.5, 23.5, 20, 14.5, 8.5, 4])
MONTH, YEAR, MOTOR, WEATHER_SD, SENSOR_SD, HORIZON = 250, 3000, 70, 3.0, 3.0, 100_000
READ = np.arange(100, 19_001, 100)
SEASONS = jp.Schedule(MONTH, MILAN + MOTOR, repeat=True, start="birth")
# Closer together near the threshold, where life changes fastest.
HEALTHS = 2 - np.linspace(np.sqrt(1.6), 0.02, 24) ** 2
LEVELS = (np.arange(400) + 0.5) / 400

# Each index: the paper's values and the reference's for the three settings, and the tolerance.
INDICES = {
    "precision": ((0.56, 1.10, 1.63), (0.55, 1.08, 1.59), lambda reference: 0.12 * reference),
    "accuracy": ((0.34, 0.35, 0.37), (0.33, 0.34, 0.37), lambda _: 0.08),
    "steadiness": ((188, 303, 402), (178, 287, 395), lambda reference: 0.15 * reference),
    "risk": ((0.43, 0.47, 0.51), (0.45, 0.49, 0.52), lambda _: 0.10),
    "coverage": ((0.48, 0.82, 0.96), (0.48, 0.80, 0.94), lambda _: 0.09),
}


def trajectories(count, generator):
    """The hourly temperature up to the last reading, true health at the readings, and the age at failure."""
    hours = np.arange(HORIZON)
    day, heat, health, ends = hours * 365 // YEAR, [], [], []
    for _ in range(count):
        celsius = MILAN[hours // MONTH % 12] + MOTOR + generator.normal(0, WEATHER_SD, day[-1] + 1)[day]
        growth = np.exp(np.cumsum(np.log(2) / 20_000 * np.exp(4700 * (1 / 358 - 1 / (celsius + 273.15)))))
        path = growth * (1 + np.cumsum(generator.normal(0, 0.002, HORIZON) / growth))
        heat.append(celsius[: READ[-1]])
        health.append(path[READ - 1])
        ends.append(np.argmax(path >= 2) + 1 if path.max() >= 2 else np.inf)
    return np.array(heat), np.array(health), np.array(ends)


def life_table(model, paths):
    """Quantiles of life by season and health, cut off at the horizon."""
    season, health = (grid.ravel() for grid in np.meshgrid(READ[: YEAR // 100], HEALTHS, indexing="ij"))
    loads = {"ageing_temp": 85, "reading_temp": 20}
    state = jp.track(
        model, jp.Fleet.from_arrays(season[:, None], 0.1 + 0 * season[:, None], loads=loads), filter="kalman"
    )
    known = dataclasses.replace(state, belief=Gaussian(health[:, None], np.zeros((len(health), 1, 1))))
    life = jp.predict(model, known, 2, load=SEASONS, horizon=HORIZON, paths=paths)
    return np.minimum(life.quantile(LEVELS), HORIZON).reshape(-1, len(HEALTHS), len(LEVELS))


def predicted_lives(table, history):
    """Sorted lives for each unit and reading: each of the table's levels, at a different quantile of health."""
    mean, sd = history.health[..., None], history.health_sd[..., None]
    shares = (np.arange(len(LEVELS)) * (np.sqrt(5) - 1) / 2 + 0.5) % 1
    health = mean + sd * ndtri(np.maximum(shares * ndtr((2 - mean) / sd), 1e-300))
    place = np.interp(health, HEALTHS, np.arange(len(HEALTHS)))
    below = np.minimum(place.astype(int), len(HEALTHS) - 2)
    season, level = (np.arange(len(READ)) % len(table))[:, None], np.arange(len(LEVELS))
    low, high = table[season, below, level], table[season, below + 1, level]
    return np.sort(low + (place - below) * (high - low))


def average(index, scored):
    """Within each trajectory, then across them."""
    return np.ma.masked_array(index, ~scored).mean(1).mean()


def figure_5(ends, low, mean, high):
    """For the trajectory whose life is nearest to the nominal one."""
    unit = np.abs(ends - 20_000).argmin()
    plot, ax = panels("rigamonti_5", ("hours", "remaining life (h)", "a simulated capacitor in Milan"))
    ax.fill_between(READ, low[unit], high[unit], alpha=0.3, label="10% to 90%")
    ax.plot(READ, mean[unit], label="mean")
    ax.plot(READ, ends[unit] - READ, "k--", linewidth=1, label="true")
    ax.legend(frameon=False)
    return plot


def rows(quick):
    generator = np.random.default_rng(2016)
    heat, health, ends = trajectories(16 if quick else 100, generator)
    slack = (100 / len(ends)) ** 0.5
    left = np.minimum(ends, HORIZON)[:, None] - READ
    scored = (left >= 500) & np.isfinite(ends)[:, None]
    left = np.maximum(left, 1)
    yield Row("share of trajectories that outlast the horizon", np.isinf(ends).mean())

    cold = heat[:, READ - 1] - MOTOR + generator.normal(0, SENSOR_SD, health.shape)
    esr = health * (0.0817 + 0.037 * np.exp(-cold / 30.682)) + generator.normal(0, 0.002, health.shape)
    log = jp.Fleet.from_arrays(np.arange(READ[-1]), heat + generator.normal(0, SENSOR_SD, heat.shape))
    log = log.replace(labels=dataclasses.replace(log.labels, channels=("ageing_temp",)))
    fleet = jp.Fleet.from_arrays(READ, esr, loads={"reading_temp": cold}).with_loads(log)
    particles = jp.ParticleFilter(particles=1000)

    def estimates(model, fleet):
        return jp.track(model, fleet, filter=particles, history=True).history

    def state_indices(history):
        low, high = (history.health + ndtri(level) * history.health_sd for level in (0.1, 0.9))
        indices = metrics.precision_index(low, high, health), metrics.accuracy_index(history.health, health)
        return [average(index, scored) for index in (*indices, metrics.coverage_index(low, high, health))]

    for setting, process_sd in list(enumerate((0.001, 0.002, 0.003)))[1 if quick else 0 : 2 if quick else 3]:
        model = jp.Capacitor(process_sd=process_sd, ageing_temp_sd=SENSOR_SD)
        history = estimates(model, fleet)
        lives = predicted_lives(life_table(model, 200 if quick else 2000), history)
        (low, high), mean = np.quantile(lives, [0.1, 0.9], axis=-1), lives.mean(-1)
        ours = {
            "precision": average(metrics.precision_index(low, high, left), scored),
            "accuracy": average(metrics.accuracy_index(mean, left), scored),
            "steadiness": average(metrics.steadiness_index(READ + mean), READ[1:] < ends[:, None]),
            "risk": average(metrics.risk_index(lives, left), scored),
            "coverage": average(metrics.coverage_index(low, high, left), scored),
        }
        for name, (paper, reference, tolerance) in INDICES.items():
            target = reference[setting]
            yield Row(
                f"{name} index, process sd {process_sd}", ours[name], paper[setting], target, slack * tolerance(target)
            )
        if process_sd != 0.002:
            continue

        some = fleet.take(np.arange(4)).until(10_000)
        direct = jp.predict(model, some, 2, load=SEASONS, horizon=HORIZON, paths=200 if quick else 2000)
        ratio = np.mean(np.median(lives[:4, 99], axis=-1) / direct.quantile(0.5))
        yield Row("median life from the table over that from jp.predict", ratio, None, 1, 0.04 * slack)
        precision, accuracy, _ = state_indices(history)
        yield Row("health: precision, reading's temperature known", precision, 0.028, None, 0.003 * slack)
        yield Row("health: accuracy, reading's temperature known", accuracy, 0.0085, None, 0.001 * slack)
        risk = average(ndtr((health - history.health) / history.health_sd), scored)
        yield Row("health: risk index", risk, 0.51, 0.5, 0.02 * slack)
        yield figure_5(ends, low, mean, high)
        misread = cold + generator.normal(0, SENSOR_SD, cold.shape)
        blurred = jp.Fleet.from_arrays(READ, esr, loads={"reading_temp": misread}).with_loads(log)
        precision, accuracy, _ = state_indices(estimates(model.replace(reading_temp_sd=SENSOR_SD), blurred))
        yield Row("health: precision, 3 K error modelled", precision, None, 0.044, 0.005 * slack)
        yield Row("health: accuracy, 3 K error modelled", accuracy, None, 0.014, 0.002 * slack)
        yield Row(
            "health: coverage, 3 K error ignored", state_indices(estimates(model, blurred))[2], None, 0.54, 0.09 * slack
        )
