"""Curves of wear against age that start at 0 and are about 1 at age 1.

Each draws its own parameters. `vary()` gives a column of perturbations, one for each unit.
"""

import numpy as np


def linear(chance, age, vary):
    return age.copy()


def concave(chance, age, vary):
    return age ** np.minimum(chance.rng.uniform(0.25, 0.95) * np.exp(0.5 * vary()), 3)


def saturating(chance, age, vary):
    rate = chance.rng.uniform(0.4, 2.2)
    return np.expm1(-rate * np.exp(vary()) * age) / np.expm1(-rate) + chance.complication(0.5, 0.02, 0.2) * age


def logarithmic(chance, age, vary):
    rate = chance.log_uniform(1, 40) * np.exp(vary())
    return np.log1p(rate * age) / np.log1p(rate)


def convex(chance, age, vary):
    return age ** np.minimum(chance.log_uniform(1.1, 6) * np.exp(0.5 * vary()), 10)


def exponential(chance, age, vary):
    rate = np.minimum(chance.log_uniform(0.5, 8) * np.exp(vary()), 20)
    return np.expm1(np.minimum(rate * age, 40)) / np.expm1(rate)


def crack(chance, age, vary):
    """The solution of Paris's law, which runs away at age 1 / `nearness`."""
    nearness, power = chance.rng.uniform(0.4, 0.97), chance.rng.uniform(0.3, 2) * np.exp(0.5 * vary())
    growth = (np.maximum(1 - nearness * age, 0.01) ** -power - 1) / ((1 - nearness) ** -power - 1)
    return growth + np.maximum(age - 1 / nearness, 0)


def knee(chance, age, vary):
    """Flat until an onset."""
    onset, width = chance.rng.uniform(0.35, 0.95), chance.log_uniform(0.01, 0.2)
    hinge = np.logaddexp(0, (age - onset * np.exp(vary())) / width)
    return ((hinge - hinge[:, :1]) / np.logaddexp(0, (1 - onset) / width)) ** chance.pick({1: 0.5, 1.5: 0.25, 2: 0.25})


def runaway(chance, age, vary):
    """An exponential so steep that it is hardly seen for the first half of life."""
    rate = np.minimum(chance.log_uniform(4, 16) * np.exp(0.5 * vary()), 30)
    return np.expm1(np.minimum(rate * age, 60)) / np.expm1(rate)


def sigmoid(chance, age, vary):
    middle, width = chance.rng.uniform(0.3, 1.2), chance.log_uniform(0.05, 0.4)
    step = np.tanh((age - middle * np.exp(vary())) / width)
    return 0.85 * (step - step[:, :1]) / (np.tanh((1 - middle) / width) + np.tanh(middle / width)) + 0.15 * age


# The chance of each as a fleet's only shape, and as the early or the late one of two that add up.
ALONE = {linear: 0.27, concave: 0.23, saturating: 0.1, logarithmic: 0.08}
ALONE |= {convex: 0.08, exponential: 0.1, crack: 0.08, knee: 0.03, sigmoid: 0.03}
EARLY = {linear: 0.4, concave: 0.35, saturating: 0.15, logarithmic: 0.1}
LATE = {convex: 0.35, exponential: 0.3, crack: 0.15, sigmoid: 0.2}
KNEES = {knee: 0.65, runaway: 0.35}
