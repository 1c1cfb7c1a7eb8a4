"""From a long pandas table to a fleet."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxprog.data.assembly import RULES, assemble, in_order_of
from jaxprog.data.ragged import ABOVE, BELOW, Labels, PerUnit, RaggedArrays, Start, coded, is_fact
from jaxprog.errors import InputError, listing

_HOUR = pd.Timedelta(hours=1)


def fleet_from_frame(
    frame: pd.DataFrame,
    unit: str,
    time: str,
    value: str | Sequence[str],
    loads: str | Sequence[str] | None,
    start: Start,
    facts: str | Sequence[str] | None = (),
) -> RaggedArrays:
    """See `Fleet.from_frame`."""
    channels, starts = _as_list(value), [start] if isinstance(start, str) and start not in RULES else []
    others = [name for name in frame.columns if name not in (unit, time, *channels, *starts)]
    fact_names = [] if facts is None else _as_list(facts)
    numeric = [name for name in others if name not in fact_names and pd.api.types.is_numeric_dtype(frame[name])]
    load_names = numeric if loads is None else _as_list(loads)
    options = {"unit": [unit], "time": [time], "value": channels, "loads": load_names, "facts": fact_names}
    for option, names in (options | {"start": starts}).items():
        for name in names:
            if (found := list(frame.columns).count(name)) != 1:
                raise InputError(
                    f"The table has {found or 'no'} column{'s' * (found > 1)} named {name!r}; its columns are"
                    f" {listing(frame.columns, 12)}. Name the right one with {option}=."
                    + f" start may also be {listing(RULES)}."
                    * (option == "start")
                )
    owner, units = pd.factorize(frame[unit])
    if (owner < 0).any():
        raise InputError(f"Row {frame.index[(owner < 0).argmax()]} has no {unit}. Fill it in or remove the row.")
    stamps = _plain_stamps(frame[time])
    if facts is None and loads is None:
        texts = [name for name in others if frame.columns.is_unique and _is_text(frame[name])]
        fact_names = [name for name in texts if is_fact(pd.factorize(frame[name])[0], owner, _hours(stamps))]

    origin: str | PerUnit
    if starts:
        origin = _origins(frame[start].groupby(owner).first(), stamps)
    elif isinstance(start, str):
        origin = start
    else:
        origin = _origins(pd.Series(in_order_of(units, start), name="start"), stamps)
    unused = [name for name in others if name not in (*load_names, *fact_names)]
    notes = (f"Columns not used: {listing(unused, 12)}.",) if unused else ()
    time_label, categories = time_header(stamps, str(time)), _categories(frame, fact_names)
    labels = Labels(
        str(unit),
        time_label,
        tuple(map(str, channels)),
        tuple(map(str, (*load_names, *fact_names))),
        tuple((str(name), levels) for name, (levels, _) in categories.items()),
    )
    load_table = np.column_stack([_table(frame, load_names), *(coded(*each) for each in categories.values())])
    first, sides = _without_limit_signs(frame[channels[0]])
    values = np.column_stack([_numbers(first), _table(frame, channels[1:])])
    columns = _hours(stamps), values, load_table
    return assemble(np.asarray(units), owner, *columns, labels, origin, notes, stamps.dtype.kind == "M", sides)


def origins(given: Sequence, are_dates: bool) -> PerUnit:
    """When each unit was new: as hours since 1970 if the times are dates, and otherwise as numbers."""
    return _origins(pd.Series(given, name="start"), pd.Series([pd.Timestamp(0) if are_dates else 0.0], name="time"))


def stamps_of(column: pd.Series) -> Float[np.ndarray, " rows"]:
    """Times as a fleet counts them before they become ages: numbers as they are, and dates or durations in hours."""
    return _hours(_plain_stamps(column))


def holds_dates(column: pd.Series) -> bool:
    return _plain_stamps(column).dtype.kind == "M"


def time_header(column: pd.Series, header: str) -> str:
    """The header of `stamps_of(column)`."""
    return "hours" if _plain_stamps(column).dtype.kind in "Mm" else header


def _origins(given: pd.Series, stamps: pd.Series) -> PerUnit:
    """When each unit was new, on the clock of `stamps`. A date without a zone is in theirs."""
    if stamps.dtype.kind != "M":
        if (origins := _plain_stamps(given)).dtype.kind == "M":
            raise InputError(
                f"start holds dates, but {stamps.name!r} does not. Give both as dates, or both as numbers."
            )
        return _hours(origins)
    try:
        if pd.api.types.is_numeric_dtype(given) and given.notna().any():
            raise ValueError("they are numbers")
        dates = pd.to_datetime(given, format="ISO8601")
    except (TypeError, ValueError) as error:
        reason = str(error).partition(".")[0]
        raise InputError(f"{stamps.name!r} holds dates, so start must too, such as 2024-03-01 ({reason}).") from None
    if dates.dt.tz is None:
        dates = dates.dt.tz_localize(stamps.dt.tz, ambiguous=True, nonexistent="shift_forward")
    return _hours(dates)


def _hours(stamps: pd.Series) -> Float[np.ndarray, " rows"]:
    """Dates and durations as hours, and numbers as they are."""
    if stamps.dtype.kind == "M":
        stamps = stamps - pd.Timestamp(0, tz=stamps.dt.tz)
    return _numbers(stamps / _HOUR if stamps.dtype.kind == "m" else stamps)


def _is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) == "string"


def _categories(frame: pd.DataFrame, names: list[str]) -> dict[str, tuple[tuple[str, ...], Int[np.ndarray, " rows"]]]:
    """Each column's levels, and each row's position among them. 7.0 is the level 7, since a gap makes it so."""
    found = {name: pd.factorize(frame[name]) for name in names}
    return {
        name: (tuple(f"{level:.15g}" if isinstance(level, float) else str(level).strip() for level in levels), position)
        for name, (position, levels) in found.items()
    }


def _plain_stamps(stamps: pd.Series) -> pd.Series:
    """Dates and durations in NumPy's types, whether they came as Arrow's, as periods, as categories or as objects."""
    if isinstance(stamps.dtype, pd.PeriodDtype):
        return stamps.dt.to_timestamp()
    if stamps.dtype.kind in "Mm" and not isinstance(stamps.dtype, pd.ArrowDtype):
        return stamps
    held = pd.api.types.infer_dtype(stamps.dropna().iloc[:1].astype(object))
    if held in ("date", "datetime"):
        return pd.to_datetime(stamps.astype(object), utc=True)
    return pd.to_timedelta(stamps.astype(object)) if held == "timedelta" else stamps


def _as_list(names: str | Sequence[str]) -> list[str]:
    return list(names) if isinstance(names, list | tuple | pd.Index) else [names]  # type: ignore[list-item]


def _table(frame: pd.DataFrame, names: list[str]) -> Float[np.ndarray, "rows columns"]:
    return np.array([_numbers(frame[name]) for name in names]).reshape(len(names), len(frame)).T


def _without_limit_signs(column: pd.Series) -> tuple[pd.Series, Int[np.ndarray, " rows"] | None]:
    """A column in which "<0.5" is "0.5", and the side of each limit."""
    if pd.api.types.is_numeric_dtype(column):
        return column, None
    text = column.astype(str).str.strip()
    sides = text.str.match(ABOVE, na=False).to_numpy(np.int8) - text.str.match(BELOW, na=False).to_numpy(np.int8)
    plain = column.astype(object).where(sides == 0, text.str.replace(f"{ABOVE}|{BELOW}", "", regex=True))
    return (plain, sides) if sides.any() else (column, None)


def _numbers(column: pd.Series) -> Float[np.ndarray, " rows"]:
    numbers = pd.to_numeric(column, errors="coerce")
    if (unreadable := (numbers.isna() & column.notna()).to_numpy()).any():
        row = unreadable.argmax()
        raise InputError(
            f"Column {column.name!r} holds {column.iloc[row]!r} in row {column.index[row]}, which is not a number."
        )
    return numbers.to_numpy(np.float64, copy=True, na_value=np.nan)
