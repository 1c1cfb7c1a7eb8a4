"""What a single cell of text holds: a number, a date, words or nothing."""

import re
import unicodedata
from functools import lru_cache

from jaxprog.data.ragged import ABOVE, BELOW

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "nat", "null", "none", "nil", "missing", "nd", "n.d.", "?", "."}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "-", "--", "---", "–", "—"}
)
SPELLINGS = sorted({spelling for word in MISSING for spelling in (word, word.upper(), word.title(), "NaN")})
# Stands for a workbook's formula that was never calculated. It counts as a number, so its column keeps its role.
UNCALCULATED = "#UNCALCULATED!"


def _written_with(mark: str, other: str) -> str:
    """A number groups its thousands by one sign throughout, so the comma in 1 003,761 can only be decimal."""
    groups = "|".join(rf"([{group}]\d{{3}})+" for group in (other, " ", "'’"))
    return rf"^[+-]?((\d+|[1-9]\d{{0,2}}({groups}))([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"


POINT, COMMA = _written_with(".", ","), _written_with(",", ".")
INFINITE = r"(?i)^[+-]?inf(inity)?$"

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
YEAR_FIRST = r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
YEAR_LAST = r"^(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](\d{4}|\d\d)\b"
IN_WORDS = rf"(?i)^([a-z]+,? )?(\d\d?[-/. ]+{_MONTH}|{_MONTH}\.? +\d\d?)[-/., ]+(\d{{4}}|\d\d)\b"
CLOCK = (
    r"(?i)^(?:(?P<d>\d+) ?d(?:ays?)?,? )?(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?"
    r"(?:\s?(?P<half>[ap])\.?m\.?)?$"
)

_NUMBERS = [re.compile(form) for form in (POINT, COMMA, INFINITE, UNCALCULATED)]
_DATES = [re.compile(form) for form in (YEAR_FIRST, YEAR_LAST, IN_WORDS, CLOCK)]


def is_number(cell: str) -> bool:
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").rstrip("% ").strip()
    return any(form.match(text) for form in _NUMBERS)


def is_date(cell: str) -> bool:
    """A date, a time of day or a duration."""
    return any(form.match(cell) for form in _DATES)


def is_clock(cell: str) -> bool:
    """A time of day or a duration."""
    return bool(re.match(CLOCK, cell))


@lru_cache(1 << 16)
def kind(cell: str) -> str:
    """One of "number", "date", "text" and "empty"."""
    if cell.casefold() in MISSING:
        return "empty"
    return "number" if is_number(re.sub(f"{ABOVE}|{BELOW}", "", cell)) else "date" if is_date(cell) else "text"
