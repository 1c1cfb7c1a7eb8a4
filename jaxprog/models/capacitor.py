"""An electrolytic capacitor under changing temperature, after Rigamonti et al. (2016)."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Protocol, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxprog.errors import InputError, check_choice, warn
from jaxprog.model.base import Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.loads import AveragesLoads
from jaxprog.model.parameters import Parametric, positive, setting
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.model.stress import BOLTZMANN, ZERO_CELSIUS, Arrhenius, LoadRange, TemperatureUnit, kelvin
from jaxprog.numerics.lazy import special
from jaxprog.numerics.special import exprel, safe_sqrt
from jaxprog.numerics.tracing import fresh, is_traced, library


class EsrCurve(Parametric):
    """floor + excess · exp(-celsius / decay): α, β and γ of Rigamonti et al. (2016), Eq. 15, with their defaults."""

    floor: Scalar = setting(0.0817)
    excess: Scalar = setting(0.037)
    decay: Scalar = setting(30.682)

    def __check_init__(self) -> None:
        if not is_traced(self.decay) and self.decay <= 0:
            raise InputError(f"EsrCurve: decay is a number of degrees and must be positive, not {self.decay}.")

    def __call__(self, celsius: Quantity) -> Quantity:
        xp = library(self, celsius)
        return self.floor + self.excess * xp.exp(-xp.asarray(celsius) / self.decay)

    @staticmethod
    def fit(celsius: ArrayLike, esr: ArrayLike) -> "EsrCurve":
        """Least squares. Given the decay the rest is linear, so only the decay is searched for."""
        from scipy.optimize import minimize_scalar

        x, y = np.asarray(celsius, np.float64), np.asarray(esr, np.float64)
        if x.shape != y.shape or x.ndim != 1 or not np.isfinite([x, y]).all() or (y <= 0).any():
            raise InputError("Give one positive, finite ESR for each finite temperature.")
        if len(np.unique(x)) < 3:
            raise InputError("The ESR curve has three constants, so it needs readings at three temperatures or more.")

        def solve(log_decay: float) -> tuple[np.ndarray, float]:
            design = np.column_stack([np.ones_like(x), np.exp((x.min() - x) / np.exp(log_decay))])
            linear = np.linalg.lstsq(design, y)[0]
            return linear, float(np.sum((design @ linear - y) ** 2))

        grid = np.log(np.ptp(x)) + np.linspace(-3.5, 4, 61)
        best = int(np.clip(np.argmin([solve(each)[1] for each in grid]), 1, len(grid) - 2))
        bounds = grid[best - 1], grid[best + 1]
        found = minimize_scalar(lambda each: solve(each)[1], bounds=bounds, options={"xatol": 1e-9}).x
        (floor, excess), decay = solve(found)[0], np.exp(found)
        if excess <= 0 or floor < 0:
            warn("These readings do not fall and level off with temperature. Trust the curve only within their range.")
        return EsrCurve(floor, excess * np.exp(x.min() / decay), decay)


# The columns of a step's loads: two temperatures, and three that are derived from them.
_AGEING, _READING, _SPEED, _SPEED_VARIANCE, _NOISE_GAIN = range(5)

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# Celsius taken for kelvin, or the reverse, falls outside this range of kelvin.
_PLAUSIBLE = (190.0, 500.0)


class _Fleet(Protocol):
    """What `indicator` needs of a `Fleet`, which a model does not import."""

    values: np.ndarray
    labels: Any

    def replace(self, **changes: object) -> Self: ...

    def _checked_load(self, allowed: LoadRange) -> np.ndarray: ...


AnyFleet = TypeVar("AnyFleet", bound=_Fleet)


class Capacitor(AveragesLoads):
    """Health is ESR over a new part's ESR at the same temperature. It starts at 1, and failure is usually set at 2.

    It grows exponentially at an Arrhenius rate (Eq. 13 and 17), and a reading is health times `new_esr` (Eq. 18).
    Time is in hours. The defaults are those of the paper's KEMET ALS30.

    Attributes:
        new_esr: a new part's ESR by temperature, in the units of the readings.
        nominal_life, nominal_temp: the hours in which ESR doubles at that temperature.
        activation_energy: in electronvolts. The paper gives none; the default fits its accelerated test.
        process_sd: additive noise on health, per square root of an hour.
        noise_sd: the standard deviation of a reading's error.
        initial_sd: the spread of health over new parts.
        ageing_temp_sd: the error of the logged temperature, independent from hour to hour.
        reading_temp_sd: the error of the temperature at a reading.
        ageing_temp, reading_temp: the names of those two loads. They may be the same.
        temperature_unit: of both loads and of `nominal_temp`, "celsius" or "kelvin".
    """

    _: KW_ONLY
    new_esr: EsrCurve = eqx.field(default_factory=EsrCurve)
    nominal_life: Scalar = positive(20_000.0)
    nominal_temp: Scalar = setting(358.0 - ZERO_CELSIUS)
    activation_energy: Scalar = setting(4700 * BOLTZMANN)
    process_sd: Scalar = positive(0.002)
    noise_sd: Scalar = positive(0.002)
    initial_sd: Scalar = positive(0.0)
    ageing_temp_sd: Scalar = setting(0.0)
    reading_temp_sd: Scalar = setting(0.0)
    ageing_temp: str = eqx.field(default="ageing_temp", static=True)
    reading_temp: str = eqx.field(default="reading_temp", static=True)
    temperature_unit: TemperatureUnit = eqx.field(default="celsius", static=True)

    default_filter: ClassVar[str] = "particle"

    def __check_init__(self) -> None:
        check_choice("temperature_unit", self.temperature_unit, ("celsius", "kelvin"))
        if self.stress:
            raise InputError("A Capacitor has an Arrhenius law of its own. Give activation_energy, not stress.")
        if not is_traced(self):
            if self.nominal_life <= 0 or min(self.ageing_temp_sd, self.reading_temp_sd) < 0:
                raise InputError("Capacitor: nominal_life must be positive, and no temperature's sd can be negative.")
            if not self._plausible(self.nominal_temp):
                raise InputError(f"nominal_temp must be {self._range}, but is {self.nominal_temp:g}.")

    def indicator(self, fleet: AnyFleet) -> AnyFleet:
        """The fleet with each reading divided by a new part's ESR at its temperature (Eq. 16)."""
        temperature = fleet._checked_load(self.load_ranges[-1])
        labels = dataclasses.replace(fleet.labels, channels=("ESR ratio",))
        return fleet.replace(values=fleet.values[:, :1] / self._new_esr(temperature)[:, None], labels=labels)

    @property
    def step_normals(self) -> int:
        return 1

    @property
    def measure_normals(self) -> int:
        return 1

    def initial(self) -> Gaussian:
        return Gaussian(jnp.ones(1), jnp.square(jnp.array([[self.initial_sd]])))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        hours = step.load[_SPEED] * step.dt + safe_sqrt(step.load[_SPEED_VARIANCE] * step.dt) * normals[0]
        return x * jnp.exp(self._rate * hours)

    def process_root(self, x: Vector, step: Step) -> Vector:
        # Noise that enters early in the step grows with the rest of it.
        spread = step.dt * exprel(2 * self._rate * step.load[_SPEED] * step.dt) * step.load[_NOISE_GAIN]
        return self.process_sd * safe_sqrt(spread)[None]

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return x * self._new_esr(step.load[_READING] + self.reading_temp_sd * normals[0])

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return jnp.array([self.noise_sd])

    def health_of(self, x: Vector, step: Step) -> Float[Array, ""]:
        return x[0]

    @property
    def load_names(self) -> tuple[str, ...]:
        return (self.ageing_temp,)

    def given_loads(self, read: bool) -> tuple[str, ...]:
        # A part that has not been read needs no temperature of a reading.
        return self.ageing_temp, self.reading_temp if read else self.ageing_temp

    @property
    def load_ranges(self) -> tuple[LoadRange, ...]:
        return tuple(LoadRange(name, self._plausible, self._range) for name in dict.fromkeys(self.given_loads(True)))

    def derived_loads(self, loads: Quantity) -> Quantity:
        """Adds the mean and variance of an hour's speed of ageing, over the error in its temperature."""
        law = Arrhenius(
            self.ageing_temp,
            temperature_unit=self.temperature_unit,
            activation_energy=self.activation_energy,
            reference=self.nominal_temp,
        )
        speeds = law.speed(loads[..., _AGEING, None] + self.ageing_temp_sd * fresh(_SCORES))
        mean = speeds @ (_WEIGHTS / _WEIGHTS.sum())
        variance = (speeds - mean[..., None]) ** 2 @ (_WEIGHTS / _WEIGHTS.sum())
        xp = library(mean)
        return xp.concatenate([loads, xp.stack([mean, variance, xp.ones_like(mean)], axis=-1)], axis=-1)

    def merged_loads(self, loads: np.ndarray, dt: np.ndarray, ends: Bool[np.ndarray, " rows"]) -> np.ndarray:
        """One step from each reading to the next, with the growth and the noise of all the log's rows between."""
        group = np.cumsum(ends) - ends

        def total(column: np.ndarray) -> np.ndarray:
            return np.bincount(group, column, ends.sum())

        growth, length = 2 * self._rate * loads[:, _SPEED] * dt, total(dt)
        so_far = np.cumsum(growth)
        variance = total(dt * special.exprel(growth) * np.exp(so_far[ends][group] - so_far))
        merged, moves = loads[ends], length > 0
        for column in (_SPEED, _SPEED_VARIANCE):
            merged[moves, column] = total(loads[:, column] * dt)[moves] / length[moves]
        merged[moves, _NOISE_GAIN] = variance[moves] / (length * special.exprel(total(growth)))[moves]
        return merged

    def pinned(self, level: Scalar) -> dict[str, Scalar]:
        return {}

    @classmethod
    def from_new_part(cls, temperatures: ArrayLike, esr: ArrayLike, **constants: Any) -> Self:
        """A model whose `new_esr` is fitted to a new part's readings at several temperatures."""
        model, temperatures = cls(**constants), np.asarray(temperatures, np.float64)
        if not model._plausible(temperatures).all():
            raise InputError(f"The new part's temperatures must each be {model._range}.")
        return model.replace(new_esr=EsrCurve.fit(kelvin(temperatures, model.temperature_unit) - ZERO_CELSIUS, esr))

    @property
    def _rate(self) -> Quantity:
        return np.log(2) / self.nominal_life

    @property
    def _range(self) -> str:
        low, high = (limit - kelvin(0, self.temperature_unit) for limit in _PLAUSIBLE)
        return f"from {low:.0f} to {high:.0f} with temperature_unit={self.temperature_unit!r}"

    def _plausible(self, temperature: Quantity) -> Quantity:
        absolute = kelvin(temperature, self.temperature_unit)
        return (absolute > _PLAUSIBLE[0]) & (absolute < _PLAUSIBLE[1])

    def _new_esr(self, temperature: Quantity) -> Quantity:
        return self.new_esr(temperature - ZERO_CELSIUS * (self.temperature_unit == "kelvin"))
