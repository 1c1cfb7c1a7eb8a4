"""What the words of a header say about its column."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest

from jaxprog.data.quantities import stated_scale

_THING = (
    "unit|specimen|sample|device|dut|cell|battery|item|part|component|asset|machine|engine|module|board|coupon|sensor"
    "|led|lamp|laser|resistor|capacitor|bearing|pump|motor|equipment|subject|path|probe|einheit|gerat|unite|unidad"
)
_NAME = "id|identifier|name|number|no|nr|num|serial|serial number|serial no|sn|s n|tag|label|code|seriennummer"
_SPAN = (
    "hours?|hrs?|h|kh|khrs?|days?|weeks?|months?|years?|yrs?|minutes?|mins?|seconds?|secs?|[km]?cycles?|miles|km"
    "|stunden|tage|zyklen|zyklus|heures|jours|horas|dias|ciclos"
)
_AGE = "t|times?|age|elapsed|duration|runtime|mileage|odometer|zeit|temps|tiempo|tempo"
_DATE = "dates?|datetime|timestamp|time stamp|datum|fecha"
_VALUE = "values?|readings?|measurements?|measured|degradation|health|signal|response|y|wert|messwert|valeur|valor"
_QUANTITY = (
    "capacity|capacitance|resistance|impedance|esr|soh|wear|crack|length|depth|thickness|loss|increase|decrease|change"
    "|drift|damage|output|performance|lumens?|flux|luminosity|intensity|voltage|current|power|vibration|strength"
)
_CONDITION = (
    "temp|temperature|temperatur|degrees|celsius|kelvin|ambient|humidity|rh|load|stress|threshold|limit|index|row"
    "|batch|lot|group|id"
)
_AVERAGE = "(grand |sub ?)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|median|std|st ?d? ?dev|variance"
_STATISTIC = re.compile(f"{_AVERAGE}|standard deviation")
_SUMMARY = f"{_AVERAGE}|standard deviation|sd|min|minimum|max|maximum|count|n|range|cv|summary|statistics|notes?"
_DERIVED = f"{_AVERAGE}|deviation|sd|min(imum)?|max(imum)?|count|final|last|slope|intercept|rate|life(time)?|failure"
_USAGE = (
    "distance|travel|usage|exposure|dose|fluence|throughput|revolutions|revs|operations|actuations|strokes|shots"
    "|passes|starts|landings|flights|runs|cuts|holes|kilometres|kilometers|strecke|laufleistung"
)

# The first that fits gives the role. A higher rank wins when several columns have one role.
_ROLES = (
    (f"({_THING})s?( ?({_NAME}))?|{_NAME}", "unit", 2),
    (rf"(.* )?({_DATE})( .*)?", "time", 1),
    (rf"(?!.*\b(per|{_QUANTITY}|{_VALUE}|{_CONDITION})\b)(.* )?({_SPAN}|{_AGE})( \D*| x ?\d+)?", "time", 2),
    (rf"(.* )?({_VALUE})( .*)?", "value", 2),
    (rf"(?!.*\b({_CONDITION}) )\D* ({_NAME}|{_THING})", "unit", 1),
    (rf"(.* )?({_CONDITION})( .*)?", "load", 1),
    (rf"(.* )?({_QUANTITY})( .*)?", "value", 1),
)


@lru_cache(4096)
def plain(header: str) -> str:
    """Lower-case words, without accents, punctuation or anything in brackets."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", re.sub(r"[(\[].*?[)\]]", " ", header[:200]))
    text = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


@lru_cache(4096)
def ranked_role(header: str) -> tuple[str | None, int]:
    """ "unit", "time", "value", "load" or None; and how plainly the header says so."""
    if header.casefold() in ("unit", "time", "value"):
        return header.casefold(), 3
    words = plain(header)
    if stated_scale(header) and not re.search(rf"\b({_VALUE}|{_QUANTITY}|rise)\b|\d", words):
        return "load", 1
    return next(((role, rank) for pattern, role, rank in _ROLES if re.fullmatch(pattern, words)), (None, 0))


def role(header: str) -> str | None:
    return ranked_role(header)[0]


def quantity(header: str) -> str:
    """The word that names what was measured, if there is one."""
    found = re.search(rf"\b({_QUANTITY})\b", plain(header))
    return found[0] if found else ""


def names_dates(header: str) -> bool:
    return bool(re.search(rf"\b({_DATE})\b", plain(header)))


def names_usage(header: str) -> bool:
    """Whether it names a measure of use, which may stand for age or be a reading itself."""
    return bool(re.search(rf"\b({_USAGE})\b", plain(header)))


def names_statistic(header: str) -> bool:
    """Whether it heads a figure that is worked out from readings."""
    return len(plain(header).split()) <= 4 and bool(re.search(rf"\b({_DERIVED})\b", plain(header)))


def titles_summary(title: str) -> bool:
    return bool(re.search(r"\b(summary|statistics?|stats|zusammenfassung|statistik|resumen?)\b", plain(title)))


def alike(one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two rows of headers differ only in letter case and punctuation. Units in brackets count."""
    return all(a == b or _letters(a) == _letters(b) for a, b in zip_longest(one, other, fillvalue=""))


def bracketed(header: str) -> str:
    """What a header has in brackets, which is mostly a unit of measurement."""
    return "".join(re.findall(r"[(\[](.*?)[)\]]", header[:200])).strip()


def _letters(header: str) -> str:
    return re.sub(r"[^\w%]|_", "", header.casefold())


def is_summary(label: str) -> bool:
    return bool(re.fullmatch(rf"{_SUMMARY}|({_AVERAGE}) \D*", plain(label)))


def is_average(name: str) -> bool:
    """Whether it names a statistic in a way that no unit is named."""
    return bool(_STATISTIC.fullmatch(name.casefold().strip(".:")))


def time_in(header: str) -> str:
    """A header such as "250 h", "t=250" or "Week 4" without its words."""
    words = rf"(?:(?:{_SPAN}|{_AGE})[ _=.]*)?([\d.,]+)[ _]*[(\[]?(?:{_SPAN})?[)\]]?"
    return found[1] if (found := re.fullmatch(words, header, re.IGNORECASE)) else header
