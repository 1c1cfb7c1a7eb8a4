"""Liu et al. (2012), section 3: the particle filter alone, each forecaster alone, and each one fused.

The paper's cells are not public, so these are simulated, with a growth rate that changes. The paper's column holds its
errors from week 20, on its own cell.
"""

import numpy as np

import jaxprog as jp
from benchmarks.papers import Row, cut_at, panels
from jaxprog.evaluation import metrics

FORECASTERS = {"NN": jp.FeedForward(), "NF": jp.NeuroFuzzy(), "RNF": jp.RecurrentNeuroFuzzy()}
MODES = {"alone": jp.CalibratedFusion(weight=0.0), "fused, paper": "paper", "fused, calibrated": "calibrated"}
PAPER = {"filter alone": 33.25, "NN alone": 3.94, "NF alone": 7.55, "RNF alone": 4.18}
PAPER |= {"NN fused, paper": 2.25, "NF fused, paper": 0.23, "RNF fused, paper": 1.59}
FILTER = jp.ParticleFilter(1000, resample_below=1.0)
LIMIT, ALARM = 0.036, 0.0185  # Ω


def simulated_cells(units, seed):
    """Impedance read every four weeks, whose growth rate quadruples in mid-life; and the week when it reaches 36 mΩ."""
    random = np.random.default_rng(seed)
    weeks = np.linspace(0, 96, 961)
    celsius = np.resize([35.0, 45.0, 55.0], (units, 1))
    speed = np.exp(0.015 * (celsius - 45) + random.normal(0, 0.06, (units, 1)))
    rate = speed * (0.006 + 0.018 / (1 + np.exp((random.normal(30, 2, (units, 1)) - speed * weeks) / 5)))
    impedance = random.normal(0.016, 3e-4, (units, 1)) * np.exp(np.cumsum(rate, axis=1) * 0.1)
    readings = impedance[:, ::40] + random.normal(0, 1.5e-4, impedance[:, ::40].shape)
    fleet = jp.Fleet.from_arrays(weeks[::40], np.where(readings < 0.045, readings, np.nan), loads={"celsius": celsius})
    return fleet, np.array([np.interp(LIMIT, cell, weeks) for cell in impedance])


def fitted(training, forecasters):
    """Each method by name. The filter comes first."""
    methods = {}
    for name, forecaster in forecasters.items():
        fusion = jp.fit(jp.Fusion("battery", forecaster), training, uncertainty=None).model
        methods |= {"filter alone": fusion.model}
        methods |= {f"{name} {label}": fusion.with_mode(mode) for label, mode in MODES.items()}
    return methods


def predictions(methods, testing, threshold, ages):
    """Each method's 5%, 50% and 95% ages at failure, shaped (units, ages, 3). `ages` may differ between units."""
    cases = cut_at(testing, ages)
    lives = {name: jp.predict(method, cases, threshold, filter=FILTER) for name, method in methods.items()}
    return {
        name: (life.time[:, None] + life.quantile([0.05, 0.5, 0.95])).reshape(len(testing), -1, 3)
        for name, life in lives.items()
    }


def scores(title, predicted, ages, ends, paper=None):
    """Only predictions made before failure count, and none is taken as later than three times the true life."""
    made = ages < ends[:, None]
    for name, failure in predicted.items():
        low, median, high = np.moveaxis(np.minimum(failure, 3 * ends[:, None, None]), -1, 0)
        error = np.abs(median - ends[:, None])
        accuracy = metrics.alpha_lambda_accuracy(
            ages, np.where(made, median - ages, np.nan), ends, alpha=0.1, share=0.5
        )
        if paper:
            yield Row(f"{title}, {name}: first error", error[:, 0].mean(), paper.get(name))
        yield Row(f"{title}, {name}: life error", error[made].mean())
        yield Row(f"{title}, {name}: alpha-lambda", accuracy.mean())
        yield Row(f"{title}, {name}: 90% covers", metrics.coverage_index(low, high, ends[:, None])[made].mean())


def from_week_20(methods, names, cell):
    """Figs. 5 to 8: impedance and its growth rate, and capacity by a line that has lost 30% at the limit."""
    running, ahead, last = cell.until(20), np.arange(0.0, 49, 4), names[-1]
    tracks, impedance, rate = panels(
        "liu_5", ("week", "impedance (mΩ)", f"Fig. 5a: {last}"), ("week", "Λ per week", "Fig. 5b")
    )
    capacities, *axes = panels("liu_6_8", *(("week", "capacity", name) for name in names), sharey=True)

    def capacity(ohms):
        return np.interp(ohms, [0.016, LIMIT, 2 * LIMIT - 0.016], [1, 0.7, 0.4])

    for name, ax in zip(names, axes, strict=True):
        for label in "filter alone", f"{name} alone", f"{name} fused, paper":
            median = jp.forecast(methods[label], running, ahead, filter=FILTER)[0, :, 1]
            ax.plot(20 + ahead, capacity(median), label=label)
            if name == last:
                impedance.plot(20 + ahead, 1000 * median, label=label)
        ax.plot(cell.time, capacity(cell.values), "k.", label="simulated readings")
        ax.axhline(0.7, color="grey", linewidth=1)
        ax.set_xlim(0, 70)
        ax.legend(frameon=False, fontsize="small")
    impedance.plot(cell.time, 1000 * cell.values, "k.", label="simulated readings")
    impedance.legend(frameon=False, fontsize="small")

    fusion = methods[f"{last} fused, paper"]
    state = jp.track(fusion, running, filter=FILTER, history=True)
    fused, read = fusion.assimilate(state), cell.observed
    true = np.gradient(np.log(cell.values[read, 0]), cell.time[read])
    rate.plot([*state.history.time[0], 68], [*state.history.mean[0, :, 1], state.mean[0, 1]], "C0")
    rate.plot(fused.time[0], fused.mean[0, :, 1], "C2")
    rate.plot(cell.time[read], true, "k.")
    rate.set(xlim=(0, 70), ylim=(0, 0.035))
    at_48 = np.interp(48, fused.time[0], fused.mean[0, :, 1]), None, np.interp(48, cell.time[read], true)
    yield Row("Fig. 5b: the fused growth rate at week 48, and the readings' own", *at_48, 0.25 * at_48[2])
    yield Row("Fig. 5b: the filter's, which stays as it was at week 20", state.mean[0, 1])
    yield from (tracks, capacities)


def figures_9_to_11(predicted, names, ages, end):
    plot, *axes = panels("liu_9_11", *(("week", "remaining life (weeks)", name) for name in names), sharey=True)
    ages = ages[ages < end]
    for name, ax in zip(names, axes, strict=True):
        ax.fill_between(ages, 0.9 * (end - ages), 1.1 * (end - ages), color="#dddddd", label="truth ± 10%")
        for label in "filter alone", f"{name} alone", f"{name} fused, paper":
            ax.plot(ages, predicted[label][: len(ages)] - ages, ".-", label=label)
        ax.set_ylim(0, 2.5 * (end - ages[0]))
        ax.legend(frameon=False, fontsize="small")
    return plot


def alarm_ages(model, fleet):
    """Fig. 1: monitoring raises an alarm at the first reading where the filtered impedance has passed a set level."""
    history = jp.track(model, fleet, filter=FILTER, history=True).history
    return np.take_along_axis(history.time, np.argmax(history.health >= ALARM, axis=1)[:, None], axis=1)


def rows(quick):
    names = ["NN"] if quick else list(FORECASTERS)
    methods = fitted(simulated_cells(12, seed=0)[0], {name: FORECASTERS[name] for name in names})
    testing, ends = simulated_cells(6 if quick else 60, seed=1)
    ages = np.arange(20.0, 61, 4)
    predicted = predictions(methods, testing, LIMIT, ages)
    yield from scores("simulated (weeks)", predicted, ages, ends, PAPER)
    first = {name: np.abs(each[:, 0, 1] - ends).mean() for name, each in predicted.items()}
    for name in names:
        yield Row(
            f"from week 20, {name} fused beats the filter",
            first[f"{name} fused, paper"] < first["filter alone"],
            1,
            None,
            0,
        )

    cell = 1  # At 45 °C, as the paper's was.
    yield from from_week_20(methods, names, testing.take([cell]))
    yield figures_9_to_11({name: each[cell, :, 1] for name, each in predicted.items()}, names, ages, ends[cell])

    alarms = alarm_ages(methods["filter alone"], testing)
    yield Row("Fig. 1: median week of the alarm", np.median(alarms))
    for name, failure in predictions(methods, testing, LIMIT, alarms).items():
        yield Row(f"Fig. 1: life error at the alarm, {name}", np.abs(failure[:, 0, 1] - ends).mean())
