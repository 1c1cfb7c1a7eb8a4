"""The unit of a time or a temperature, from its header and its values."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprog.errors import InputError
from jaxprog.model.stress import ZERO_CELSIUS, TemperatureUnit

# What each unit measures, and its size in the first unit of that kind.
_TIME_UNITS = {
    "h|hrs?|hours?|std|stunden?|betriebsstunden|heures?|horas?": ("hours", 1.0),
    "ms|msec|milliseconds?": ("hours", 1 / 3.6e6),
    "s|secs?|seconds?|sekunden": ("hours", 1 / 3600),
    "mins?|minutes?|minuten": ("hours", 1 / 60),
    "kh|khrs?|kilohours?": ("hours", 1000.0),
    "d|days?|tage?|jours?|dias?": ("hours", 24.0),
    "wks?|weeks?|wochen?": ("hours", 168.0),
    "mo|months?|monate?|mois|meses": ("hours", 730.5),
    "y|yrs?|years?|jahre?": ("hours", 8766.0),
    "cycles?|zyklen|zyklus|ciclos": ("cycles", 1.0),
    "kcycles?|kilocycles?": ("cycles", 1e3),
    "mcycles?|megacycles?": ("cycles", 1e6),
    "km|kilometers?|kilometres?": ("kilometres", 1.0),
    "mi|miles?": ("kilometres", 1.609344),
}
_MULTIPLES = {"k": 1e3, "thousand": 1e3, "thousands": 1e3, "1000": 1e3, "million": 1e6, "millions": 1e6}

_SCALES: dict[str, TemperatureUnit] = {"c": "celsius", "k": "kelvin", "f": "fahrenheit"}
_HEAT = r"\w*temp(eratur\w*)?|tmp|ambient|oven|chamber|degrees|deg"
_SYMBOL = r"t(s|sp|c|j|a|b|amb|case|air|board|oven|test|use)?"
_OTHER_THAN_HEAT = r"delta|d ?t|δ ?t|range|swing|rise|colou?r|cct|coefficient|coeff|rate|per"
# A temperature of no stated unit is in kelvin if it never falls below the first. From the second on, it could be.
_KELVIN_FROM, _DOUBTFUL_FROM = 273.0, 200.0


class Hours(float):
    """A default that is stated in hours, and so must be converted to a fleet's unit of time."""


class TimeUnit(NamedTuple):
    """`size` is in `kind`: hours, cycles or kilometres."""

    kind: str
    size: float


def _words(header: str) -> list[str]:
    text = re.sub("[°º˚]", " deg ", unicodedata.normalize("NFC", header[:200]).replace("℃", "°C").replace("℉", "°F"))
    text = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text))
    return re.findall(r"[^\W\d_]+|\d+", "".join(each for each in text if not unicodedata.combining(each)).casefold())


@lru_cache(4096)
def time_unit(header: str) -> TimeUnit | None:
    """The unit that a header such as "Age (days)", "t_h" or "million cycles" states. The last one named counts."""
    words = _words(header)
    named = [
        TimeUnit(*unit)
        for place, word in enumerate(words)
        for pattern, unit in _TIME_UNITS.items()
        if re.fullmatch(pattern, word) and (len(word) > 1 or place == len(words) - 1 > 0 or word == "h")
    ]
    if not named or any(word.isdigit() and word not in _MULTIPLES for word in words):
        return None
    return TimeUnit(named[-1].kind, named[-1].size * float(np.prod([_MULTIPLES.get(word, 1) for word in words])))


def time_factor(given: str, wanted: str, whose: str) -> float:
    """What converts times under the header `given` to the unit of `wanted`. It is 1 unless both state their unit."""
    ours, theirs = time_unit(given), time_unit(wanted)
    if ours is None or theirs is None:
        return 1.0
    if ours.kind != theirs.kind:
        raise InputError(
            f"The times are {given!r}, but those of {whose} are {wanted!r}. These are different clocks, and one cannot"
            " be converted to the other. Give both in the same unit."
        )
    return ours.size / theirs.size


@lru_cache(4096)
def stated_scale(header: str) -> TemperatureUnit | None:
    """The unit of temperature that a header states. A bare C, K or F counts only after the name of a temperature."""
    text = " ".join(_words(header))
    if found := re.search(r"\b(?:deg(?:rees?)? ?([ckf])|(c)elsius|(c)entigrade|(k)elvin|(f)ahrenheit)\b", text):
        return _SCALES["".join(filter(None, found.groups()))]
    found = re.search(rf"(?:^{_SYMBOL}|\b(?:{_HEAT}|case|junction))\b.* (?P<letter>[ckf])$", text)
    return _SCALES[found["letter"]] if found else None


def is_temperature(header: str) -> bool:
    """Whether a load's header names a temperature, and not a difference of two, a rate or a colour temperature."""
    text = " ".join(_words(header))
    is_named = stated_scale(header) or re.search(rf"\b({_HEAT})\b|^{_SYMBOL}$", text)
    return bool(is_named) and not re.search(rf"\b({_OTHER_THAN_HEAT}|rh|humidity|pressure)\b|/", f"{text} {header}")


def temperature_scale(header: str, values: Float[np.ndarray, " rows"]) -> tuple[TemperatureUnit, bool]:
    """The unit of a column of temperatures; and whether that is a guess between two that are both plausible."""
    if stated := stated_scale(header):
        return stated, False
    levels = np.unique(values[np.isfinite(values)])
    if not len(levels) or levels[0] < _DOUBTFUL_FROM:
        return "celsius", False

    def are_round(numbers: np.ndarray) -> bool:
        return bool((np.abs(numbers - 5 * np.round(numbers / 5)) < 0.2).all())

    # Tests are set to round numbers, mostly in Celsius.
    if are_round(levels - ZERO_CELSIUS):
        return "kelvin", False
    return ("kelvin", True) if levels[0] >= _KELVIN_FROM else ("celsius", not are_round(levels))
