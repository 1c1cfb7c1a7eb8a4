"""The conditions under which simulated units run: stresses, lots and protocols, some of them unreported."""

from typing import NamedTuple

import numpy as np

LOADS = 4
_MOST_PROTOCOLS = 40


class Conditions(NamedTuple):
    """Those of one fleet.

    Attributes:
        loads: (units, `LOADS`), NaN where a condition is absent or unreported.
        terms: (terms, units), the standardised effects of the conditions and of their interactions.
    """

    loads: np.ndarray
    categorical: np.ndarray
    terms: np.ndarray

    def main_effect(self):
        """A column with an entry per unit."""
        return self.terms.sum(0)[:, None]

    def side_effect(self, chance):
        """Another such column, in which the terms have fresh weights."""
        return (chance.rng.normal(size=len(self.terms)) @ self.terms)[:, None]


def draw_conditions(chance, units):
    rng, loads, categorical = chance.rng, np.full((units, LOADS), np.nan), np.zeros(LOADS, bool)
    count = chance.pick({0: 0.4, 1: 0.28, 2: 0.16, 3: 0.1, 4: 0.06})
    # In a designed experiment, several units share each combination of conditions.
    protocols = rng.integers(rng.integers(3, _MOST_PROTOCOLS), size=units) if chance.happens(0.3) else np.arange(units)
    terms = []
    for column in range(count):
        load, term, categorical[column] = _condition(chance, units + _MOST_PROTOCOLS)
        matters = chance.happens(0.9 if column == 0 else 0.65)
        terms.append(term[protocols] * matters * rng.uniform(0.3, 1))
        if chance.happens(0.8):
            loads[:, column] = load[protocols]
    if count > 1 and chance.complicates(0.4):
        terms.append(0.6 * terms[0] * terms[1])
    if count and chance.complicates(0.4):  # Each combination of conditions has a quirk of its own.
        terms.append(0.5 * np.sin(50 * np.round(sum(terms), 3) + rng.uniform(0, 6)))
    return Conditions(loads, categorical, np.array(terms).reshape(-1, units))


def _condition(chance, size):
    """A load, its effect, and whether it is labelled as a category."""
    rng, kind = chance.rng, chance.pick({"category": 0.25, "stepped": 0.5, "continuous": 0.25})
    levels = rng.choice([2, 2, 3, 3, 3, 4, 5, 6, 9, 16])
    codes = rng.choice(levels, size, p=rng.dirichlet(np.full(levels, 6.0)))
    if kind == "category":
        return codes.astype(float), rng.normal(size=levels)[codes], chance.happens(0.6)
    steps = np.linspace(-1.4, 1.4, levels) + 0.2 * rng.normal(size=levels)
    load = steps[codes] if kind == "stepped" else rng.normal(size=size)
    term = chance.sign() * load + chance.complication(0.5, 0.1, 1) * rng.normal() * (load**2 - 1)
    return np.exp(0.6 * load) if chance.happens(0.2) else load, term, False
