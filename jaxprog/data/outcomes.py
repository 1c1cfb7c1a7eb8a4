"""The headers of a maintenance log or of a table of lives, and its words for what became of a unit."""

import re
from collections.abc import Mapping, Sequence

from jaxprog.data import headers
from jaxprog.data.quantities import time_unit
from jaxprog.errors import InputError, listing

# The headers that each column goes by, besides its own name.
HEADERS = {
    "unit": "",
    "time": "ttf|(time|hours|days|cycles|age) (to|at) fail(ure)?|failure (time|age|date)|life|lifetime",
    "censored": "is censored|right censored|suspended|suspension|survived|run ?out",
    "failed": "failure|fail|event|status|state|outcome|result|event type|type|f s|(state )?f or s|censor(ing)?( type)?",
    "cause": "mode|failure mode|failure cause|cause of failure|reason|failure",
    "after": "last (ok|good|working|inspection|inspected)|previous inspection",
    "entry": "entered|entry (time|age)",
    "count": "counts|quantity|qty|freq(uency)?|n|(n|no|num|number)( of)? (units|items|parts)|number in state|anzahl",
}
TIMES = ("time", "after", "entry")

WORKING, FAILED, REPLACED = range(3)
_WORDS = {
    WORKING: "0|false|no|n|s|c|ok|none|pass(ed)?|(still )?(working|running|operating|alive|in service)"
    "|(right )?censor(ed)?|right|suspen(ded|sion)|surviv(ed|or)|run ?out|unfailed|(no|not|non|did not) fail(ed|ure)?",
    FAILED: "1|true|yes|y|f|fail(ed|ure)?|broken|breakdown|dead|corrective( maintenance)?",
    REPLACED: "replace(d|ment)|remov(ed|al)|renewed|(preventive|planned|scheduled)( maintenance| replacement)?|pm"
    "|overhaul(ed)?",
}


def outcome_in(cell: str) -> int:
    """`WORKING`, `FAILED` or `REPLACED`; or -1 if the cell says none of them."""
    word = "" if cell.startswith("-") else headers.plain(re.sub(r"[.,]0+$", "", cell))
    return next((kind for kind, pattern in _WORDS.items() if re.fullmatch(pattern, word)), -1)


def roles_of(names: Sequence, given: Mapping[str, str], own: Mapping[str, str]) -> dict[str, int]:
    """The position of each role's column: as `given`, by its usual headers or those in `own`, or by their words."""
    plain, found = [headers.plain(str(name)) for name in names], {}
    for role, header in given.items():
        if not (matches := [at for at, name in enumerate(plain) if name == headers.plain(str(header))]):
            raise InputError(
                f"The log has no column {header!r}; its columns are {listing(names, 12)}. Name the right one with"
                f" {role}=."
            )
        found[role] = next((at for at in matches if names[at] == header), matches[0])
    for role, others in HEADERS.items():
        is_settled = role in ("censored", "failed") and given.keys() & {"censored", "failed"}
        for pattern in () if is_settled else (role, re.escape(headers.plain(own.get(role, ""))), others):
            free = (at for at, name in enumerate(plain) if name and at not in found.values())
            if role not in found and (matches := [at for at in free if re.fullmatch(pattern, plain[at])]):
                found[role] = min(matches, key=lambda at: plain[at] == "failure")  # That may also head the causes.
    for role in (role for role in ("unit", "time") if role not in found):
        ranks = {at: headers.ranked_role(str(name)) for at, name in enumerate(names) if at not in found.values()}
        if able := [at for at, (each, _) in ranks.items() if each == role]:
            found[role] = max(able, key=lambda at: ranks[at][1])
    if "time" not in found and (timed := [at for at, name in enumerate(names) if time_unit(str(name))]):
        found["time"] = timed[0]
    return found
