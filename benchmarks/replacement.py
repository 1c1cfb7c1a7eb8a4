"""Replacement by prediction against the best fixed age, on a simulated fleet: `python -m benchmarks.replacement`."""

import numpy as np

import jaxprog as jp
from benchmarks import versions

MODEL = jp.WienerProcess(drift=1.0, drift_sd=0.2, diffusion=0.3, noise_sd=0.2)
THRESHOLD = 10.0
INSPECTIONS = np.arange(1.0, 41)
FINE_STEPS = 50  # Between inspections, to find when true health crosses.


def cost_rate(lives, planned, ratio):
    """Total cost over total service, where a planned replacement costs 1."""
    return np.where(lives <= planned, ratio, 1).sum(-1) / np.minimum(lives, planned).sum(-1)


def compare(units, ratios, training_units=30, **fit_options):
    """For each cost ratio: the cost rates of replacing by prediction, at the best fixed age, and at failure."""
    fit = jp.fit("wiener", jp.simulate(MODEL, INSPECTIONS[:12], training_units, key=1), **fit_options)
    fine = np.arange(1, FINE_STEPS * len(INSPECTIONS) + 1) / FINE_STEPS
    truth = jp.simulate(MODEL, fine, units, key=2)
    crossed = truth.health.reshape(units, -1) >= THRESHOLD
    # A unit that outlasts the last inspection is charged as a failure there, under every policy.
    lives = np.where(crossed.any(1), fine[crossed.argmax(1)], fine[-1])

    planned, inspected = np.full((len(ratios), units), np.inf), truth.keep(np.isin(truth.time, INSPECTIONS))
    for age in INSPECTIONS:
        if not len(running := np.flatnonzero(np.isinf(planned).any(0) & (lives > age))):
            break
        life = jp.predict(fit, inspected.take(running).until(age), THRESHOLD)
        for plan, ratio in zip(planned, ratios, strict=True):
            wait = life.replacement_time(ratio)
            due = np.isinf(plan[running]) & (wait < 1)  # Otherwise the next inspection comes first.
            plan[running[due]] = age + wait[due]

    # The fixed age is chosen with hindsight, on these very lives. The best is just before some failure.
    ages = np.append(np.unique(lives) - 1e-9, np.inf)[:, None]
    return [
        (cost_rate(lives, plan, ratio), cost_rate(lives, ages, ratio).min(), cost_rate(lives, np.inf, ratio))
        for plan, ratio in zip(planned, ratios, strict=True)
    ]


if __name__ == "__main__":
    print(versions(), flush=True)
    ratios = (2, 5, 20)
    print("cost ratio  by prediction  best fixed age  at failure  saving on fixed age")
    for ratio, (ours, fixed, failure) in zip(ratios, compare(2000, ratios), strict=True):
        print(f"{ratio:10}  {ours:13.4f}  {fixed:14.4f}  {failure:10.4f}  {1 - ours / fixed:19.0%}")
