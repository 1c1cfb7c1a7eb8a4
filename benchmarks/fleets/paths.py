"""The true wear of simulated units."""

import numpy as np

from benchmarks.fleets import shapes

# Each unit's path is drawn at these multiples of its own time scale. They reach 40, and are densest early on.
GRID = np.expm1(np.linspace(0, np.log(81), 128)) / 2
_STEPS = np.diff(GRID)


class Variation:
    """How the units of one fleet differ from each other. Every method draws a fresh column with an entry per unit."""

    def __init__(self, chance, conditions):
        self.chance, self.conditions = chance, conditions
        self.degrees = chance.pick({3: 0.5, 6: 0.5}) if chance.complicates(0.5) else 50
        self.skew = chance.complication(0.3, 0.1, 0.5) * chance.sign()
        self.quality = chance.rng.normal(size=(len(conditions.loads), 1))
        self.spread = chance.scatter**0.5 * chance.log_uniform(0.04, 0.7)
        self.stress = chance.scatter**0.5 * chance.log_uniform(0.1, 1.1)

    def own(self):
        """A standardised random effect. Half are correlated with the unit's quality, and so with each other."""
        rng = self.chance.rng
        correlation = rng.uniform(-1, 1) * self.chance.happens(0.5)
        effect = rng.standard_t(self.degrees, self.quality.shape).clip(-5, 5)
        effect = correlation * self.quality + np.sqrt(1 - correlation**2) * effect
        return np.expm1(self.skew * effect) / self.skew if self.skew else effect

    def by_conditions(self):
        return self.conditions.side_effect(self.chance)

    def perturbation(self, probability=0.6):
        """For the logarithm of a parameter of the shape."""
        own = self.spread * self.chance.complication(probability, 0.15, 1.2) * self.own()
        stressed = self.stress * self.chance.complication(0.5, 0.1, 0.7) * self.by_conditions()
        return (self.chance.scatter**0.5 * (own + stressed)).clip(-2, 2)


def draw_paths(chance, conditions):
    """The ages of each unit's path, its true wear at them, and the name of its shape if a user could give one."""
    rng, variation = chance.rng, Variation(chance, conditions)
    shape = chance.pick({"straight": 0.11, "knee": 0.36, "two parts": 0.12, "one part": 0.41})
    # Straight wear has a constant mean rate, but may be a random process.
    bends = chance._replace(complexity=0.0) if shape == "straight" else chance
    slowness = variation.spread * variation.own() * rng.uniform(0.3, 1)
    if chance.complicates(0.15):  # A weak or a strong minority.
        slowness += (rng.random(slowness.shape) < rng.uniform(0.05, 0.4)) * rng.normal(0, 0.6)
    # A unit's own effect, and that of its conditions, may stretch its time or scale its wear.
    own_in_time = chance.pick({0.0: 0.25, 1.0: 0.5, rng.random(): 0.25})
    stress_in_time, stress_in_wear = chance.pick({(1, 0): 0.75, (0.5, 0.4): 0.25})
    stress = variation.stress * conditions.main_effect()
    time_scale = np.exp(np.clip(own_in_time * slowness + stress_in_time * stress, -3, 3))
    wear_scale = np.exp(np.clip((1 - own_in_time) * slowness + stress_in_wear * stress, -2, 2))

    process = chance.pick({"smooth": 0.55, "wiener": 0.28, "gamma": 0.17})
    age = _effective_age(bends, variation, jumps=process == "gamma")
    curve = _curve(chance, variation, age, shape)
    if conditions.terms.size and bends.complicates(0.3):  # The mechanism of wear differs between conditions.
        share = 1 / (1 + np.exp(chance.sign() * chance.log_uniform(1, 5) * conditions.main_effect().clip(-9, 9)))
        curve = share * curve + (1 - share) * _curve(chance, variation, age, "knee" if shape == "knee" else "one part")
    wear = np.minimum(wear_scale * curve, 30)
    if bends.complicates(0.33):
        wear += _running_in(chance, variation)
    if process == "wiener":
        shocks = np.sqrt(_STEPS) * rng.normal(size=(len(wear), len(_STEPS)))
        wear[:, 1:] += (
            chance.scatter * chance.log_uniform(0.01, 0.35 if shape != "knee" else 0.15) * np.cumsum(shocks, axis=1)
        )
    if chance.happens(0.3 + 0.35 * chance.complexity):
        start = variation.own() + chance.complication(0.5, 0.3, 2) * variation.by_conditions()
        wear += (chance.scatter * chance.log_uniform(0.005, 0.35) * start).clip(-1, 0.7)
    return _in_calendar_time(bends, time_scale * GRID), wear, shape if shape in ("straight", "knee") else ""


def _effective_age(chance, variation, jumps):
    """The integral of a rate that may wander for each unit, for the whole fleet, and for each set of conditions."""
    rng, units, steps = chance.rng, len(variation.quality), len(_STEPS)
    log_rate = np.zeros((units, steps))
    if size := chance.scatter * chance.complication(0.78, 0.06, 0.6):
        log_rate += size * chance.autoregression((units, steps), 1 - chance.log_uniform(0.02, 0.7))
    if size := chance.complication(0.43, 0.08, 0.6):
        log_rate += size * chance.autoregression(steps, rng.uniform(0.7, 0.98))
    if size := chance.scatter * chance.complication(0.33, 0.08, 0.5):
        log_rate += size * variation.by_conditions().clip(-2, 2) * chance.autoregression(steps, 0.92)
    if chance.complicates(0.09):  # The rate changes once, at an age of the unit's own.
        log_rate += (GRID[1:] > rng.uniform(0.1, 1.5, (units, 1))) * rng.normal(rng.normal(0, 0.6), 0.3, (units, 1))
    # All units enter a new stage of wear at the same point of their lives, of which earlier readings give no sign.
    for probability in (0.45, 0.2):
        if chance.complexity and chance.happens(probability):
            onset, width = (
                rng.uniform(0.2, 0.9) * np.exp(0.5 * variation.perturbation()),
                chance.log_uniform(0.02, 0.15),
            )
            log_rate += rng.normal(0, 0.85) * (1 + np.tanh((GRID[1:] - onset) / width)) / 2
    increments = np.exp(log_rate) * _STEPS
    if jumps:
        shape = _STEPS * chance.log_uniform(8, 300) / chance.scatter
        increments *= rng.gamma(shape, 1 / shape, increments.shape)
    return np.hstack([np.zeros((units, 1)), np.cumsum(increments, axis=1)])


def _curve(chance, variation, age, shape):
    vary = variation.perturbation
    if shape in ("straight", "one part"):
        return (shapes.linear if shape == "straight" else chance.pick(shapes.ALONE))(chance, age, lambda: vary(0.5))
    share = 0.03 + 0.75 * chance.rng.random() ** 1.3 if shape == "knee" else chance.rng.uniform(0.03, 0.8)
    early = np.exp(vary(0.9)) * chance.pick(shapes.EARLY)(chance, age, vary)
    late = chance.pick(shapes.KNEES if shape == "knee" else shapes.LATE)(chance, age * np.exp(vary(0.8)), vary)
    return share * early + (1 - share) * late


def _running_in(chance, variation):
    """An early change that soon levels off. It may go either way."""
    own = chance.scatter * chance.log_uniform(0.1, 1) * (variation.own() + 0.5 * variation.by_conditions())
    return -chance.log_uniform(0.02, 0.35) * (chance.sign() + own) * np.expm1(-GRID / chance.log_uniform(0.02, 0.3))


def _in_calendar_time(chance, ages):
    """Weather or a change of protocol may speed up all units at the same ages."""
    if not chance.complicates(0.22):
        return ages
    calendar = np.append(0, np.geomspace(0.01, 1e4, 200))
    speed = np.exp(chance.rng.uniform(0.1, 0.6) * chance.autoregression(200, chance.rng.uniform(0.6, 0.97)))
    return np.interp(ages, np.append(0, np.cumsum(speed * np.diff(calendar))), calendar)
