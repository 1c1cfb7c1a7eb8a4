"""Fan et al. (2014) on LEDs simulated from its Table 2, since its readings are not public; and TM-21's examples."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxprog as jp
from benchmarks.measured import DATA
from benchmarks.papers import Row, panels
from jaxprog import core
from jaxprog.evaluation import metrics

TABLE_2 = jp.ExponentialDecay(
    amplitude=100.453242,
    amplitude_sd=0.282149945**0.5,
    rate=3.67271e-6,
    rate_sd=3.42802e-13**0.5,
    noise_sd=0.513**0.5,
)
# The paper gives neither Q nor R. These follow from the errors of its least-squares fits.
FILTERED = TABLE_2.replace(amplitude_wander=(2.26e-3 / 1000) ** 0.5, rate_wander=(6.2e-15 / 1000) ** 0.5)
TABLE_3 = {"least squares": (1.07, 1.015e-4), "non-augmented": (0.62, 3.505e-5), "augmented": (0.61, 3.585e-5)}


def rows(quick):
    with jax.enable_x64(True):
        yield from _filters(500 if quick else 20_000)
        yield from _ten_and_ten(200 if quick else 2000)
    yield from _tm21()


def _filters(units):
    mean_unit = jp.predict(TABLE_2.replace(amplitude_sd=0, rate_sd=0), jp.Fleet.from_arrays([0.0], [100.0]), 70)
    yield Row("L70 at Table 2's mean (h)", mean_unit.quantile(0.5)[0], None, 98_346, 10)

    time = np.arange(0.0, 10_001, 1000)
    fleet = jp.simulate(TABLE_2, time, units)
    readings = fleet.values.reshape(units, -1)
    seen = fleet.keep((fleet.time > 0) & (fleet.time <= 6000))

    slack = (20_000 / units) ** 0.5

    def error(predicted):
        return 100 * np.mean(np.abs(predicted / readings[:, -1] - 1))

    curves = jp.tm21_per_unit(fleet.until(6000))
    projected = readings[:, 0] * curves.initial * np.exp(-curves.rate * 10_000)
    yield Row("mean |error| at 10,000 h (%): least squares", error(projected), 1.07, 0.99, 0.03 * slack)
    predictions = []
    for name, augmented, paper in ("non-augmented", False, 0.62), ("augmented", True, 0.61):
        amplitude, rate = jp.track(FILTERED, seen, filter=jp.UnscentedFilter(augmented=augmented)).mean.T
        predictions.append(amplitude * np.exp(-rate * 10_000))
        yield Row(
            f"mean |error| at 10,000 h (%): {name} filter, true prior",
            error(predictions[-1]),
            paper,
            0.70,
            0.02 * slack,
        )
    truth = fleet.health.reshape(units, -1)[:, -1]
    yield Row("mean |error| at 10,000 h (%): true curve", error(truth), None, 0.59, 0.02 * slack)
    yield Row(
        "largest relative gap between the filters", np.abs(predictions[0] / predictions[1] - 1).max(), None, 0, 5e-8
    )


def _ten_and_ten(studies):
    """The paper's own procedure, many times over: a prior from least squares on ten LEDs, tested on ten others."""
    time = np.arange(0.0, 10_001, 1000)
    training, test = jp.simulate(TABLE_2, time, 20 * studies, key=1).values.reshape(2, studies, 10, -1)
    amplitude, rate = _least_squares(time, training)
    residuals = training - amplitude[..., None] * np.exp(-rate[..., None] * time)
    prior = {
        "amplitude": amplitude.mean(1),
        "amplitude_sd": amplitude.std(1, ddof=1),
        "rate": rate.mean(1),
        "rate_sd": rate.std(1, ddof=1),
        "noise_sd": np.sqrt(np.mean(residuals**2, axis=(1, 2)) * 11 / 9),
    }

    def filtered(filter, prior, values):
        """The light at each reading as estimated then, and at 10,000 h as predicted from 6000 h."""
        # A copy of each LED for each reading, which hides the later ones.
        copies = jnp.where(np.tri(6, dtype=bool), values[:, None, 1:7], np.nan).reshape(60, 6)
        state = core.track(FILTERED.replace(**prior), core.Readings(time[1:7], copies), filter=filter)
        amplitude, rate = state.mean.reshape(10, 6, 2)[:, -1].T
        return state.health.reshape(10, 6), amplitude * jnp.exp(-rate * time[-1])

    alone, decay = _least_squares(time[:7], test[..., :7])
    predicted, misfits = {"least squares": alone * np.exp(-decay * time[-1])}, {}
    for name, augmented in ("non-augmented", False), ("augmented", True):
        run = jax.jit(jax.vmap(partial(filtered, jp.UnscentedFilter(augmented=augmented))))
        estimates, predicted[name] = map(np.asarray, run(prior, test))
        misfits[name] = np.mean(((estimates - test[..., 1:7]) / 100) ** 2, axis=-1)
        yield Row(f"Eq. 41, {name}: median, in squared fractions of the light", np.median(misfits[name]))
    ratio = misfits["non-augmented"] / misfits["augmented"]
    yield Row("Eq. 41: largest ratio of non-augmented to augmented", ratio.max(), 1500, 1, 1e-3)
    gap = np.abs(predicted["augmented"] / _linearised(prior, time, test) - 1).max()
    yield Row("learned prior: largest relative gap to a linearised filter in NumPy", gap, None, 0, 2e-4)

    errors = {name: metrics.prognostic_error(each, test[..., -1]) for name, each in predicted.items()}
    for name, published in TABLE_3.items():
        found = {"mean |Pe| (%)": 100 * np.abs(errors[name]).mean(1), "Var(Pe)": errors[name].var(1)}
        for (what, each), paper in zip(found.items(), published, strict=True):
            yield Row(f"Table 3, {name}, {what}: mean over studies", each.mean(), paper)
            yield Row(
                f"Table 3, {name}, {what}: share of studies below the paper's", np.mean(each < paper), None, 0.5, 0.475
            )
    better = np.abs(errors["augmented"]) < np.abs(errors["least squares"])
    yield Row("Fig. 11: LEDs of ten on which the filter beats least squares", 10 * better.mean(), 7)

    plot, curves, misfit, error = panels(
        "fan_8_10_11",
        ("hours", "light (%)", "Fig. 8: ten simulated training LEDs"),
        ("test LED", "Eq. 41", "Fig. 10: the filters' misfit"),
        ("test LED", "Pe at 10,000 h (%)", "Fig. 11: errors"),
    )
    curves.plot(time, training[0].T, ".", markersize=4)
    curves.set_prop_cycle(None)
    curves.plot(time, (training - residuals)[0].T, linewidth=1)
    for (name, each), marker in zip(errors.items(), ("C2s", "C0o", "C1x"), strict=True):
        error.plot(np.arange(1, 11), 100 * each[0], marker, label=name)
        if name in misfits:
            misfit.plot(np.arange(1, 11), misfits[name][0], marker)
    error.legend(frameon=False, fontsize="small")
    yield plot


def _least_squares(time, values):
    """A and B of Eq. A.4 and A.5."""
    slope, level = np.polyfit(time, np.log(values).reshape(-1, len(time)).T, 1).reshape(2, *values.shape[:-1])
    return np.exp(level), -slope


def _linearised(prior, time, values):
    """The extended Kalman filter's light at 10,000 h, for values (studies, units, readings)."""
    mean = np.stack([prior["amplitude"], prior["rate"]], -1)[:, None] + 0 * values[..., :1]
    covariance = np.stack([prior["amplitude_sd"], prior["rate_sd"]], -1)[:, None, None] ** 2 * np.eye(2)
    for row in range(1, 7):
        covariance = covariance + np.diag([2.26e-3, 6.2e-15])
        decay = np.exp(-mean[..., 1] * time[row])
        slopes = np.stack([decay, -time[row] * mean[..., 0] * decay], -1)
        shared = np.sum(covariance * slopes[..., None, :], -1)
        gain = shared / (np.sum(shared * slopes, -1) + prior["noise_sd"][:, None] ** 2)[..., None]
        mean = mean + gain * (values[..., row] - mean[..., 0] * decay)[..., None]
        covariance = covariance - gain[..., None] * shared[..., None, :]
    return mean[..., 0] * np.exp(-mean[..., 1] * time[-1])


def _tm21():
    example = jp.tm21(jp.Fleet.from_frame(pd.read_csv(DATA / "other" / "led_tm21_example.csv")))
    yield Row("TM-21 example: alpha", example.rate, None, 3.7283e-6, 1e-10)
    yield Row("TM-21 example: B", example.initial, None, 0.97525, 1e-5)
    yield Row("TM-21 example: L70 (h)", example.life, None, 88_944, 1)
    yield Row("TM-21 example: cap (h)", example.cap, None, 36_000, 0)

    tested = {
        55: jp.LumenProjection(1.684e-6, 0.9639, 10_000, 20),
        85: jp.LumenProjection(3.354e-6, 0.9525, 10_000, 20),
    }
    between = jp.tm21_interpolate(tested, 70)
    # The published inputs have four digits, which limits the agreement.
    yield Row("DOE interpolation: Ea/k (K)", between.activation, None, 2699, 1.5)
    yield Row("DOE interpolation: alpha at 70 C", between.rate, None, 2.413e-6, 1e-9)
    yield Row("DOE interpolation: B at 70 C", between.initial, None, 0.9582, 1e-4)
    yield Row("DOE interpolation: L70 at 70 C (h)", between.life, None, 130_131, 50)
