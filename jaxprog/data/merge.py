"""Incremental merge: align a batch of rows with the known units, find its duplicates and join it to waiting rows."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprog.data.assembly import sorted_order
from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import Labels, offsets_of
from jaxprog.errors import InputError, listing

# Time stamps that agree to this share of their size are the same: an age is a difference of two large numbers.
_SAME_TIME = 1e-14


def aligned(fleet: Fleet, tail: Fleet, since: Float[np.ndarray, " known"]) -> Fleet:
    """The fleet over the known units and then its new ones, with ages counted from the known starts."""
    labels = tail.labels
    if fleet.values.shape[1] != len(labels.channels) or set(labels.numeric) - set(fleet.labels.loads):
        raise InputError(
            f"The new readings have the columns {listing(fleet.labels.channels + fleet.labels.loads)}, but the state"
            f" was tracked with {listing(labels.channels + labels.loads)}."
        )
    index = {str(name): position for position, name in enumerate(tail.units)}
    position = np.array([index.setdefault(str(name), len(index)) for name in fleet.units], int)
    is_new = position >= len(tail)
    units = np.concatenate([tail.units.astype(object), fleet.units[is_new].astype(object)])
    start, since = (np.append(column, np.zeros(is_new.sum())) for column in (tail.start, since))
    # A unit that has had no row has no start yet.
    unstarted = ((start == 0) & (since == 0) & (np.append(tail.lengths, np.zeros(is_new.sum())) == 0))[position]
    start[position[unstarted]] = fleet.start[unstarted]

    owner = position[fleet.owner]
    time = fleet.time + (fleet.start - start[position])[fleet.owner]
    time = np.where(_close(time, since[owner], start[owner]), since[owner], time)
    columns, unknown = dict(zip(fleet.labels.loads, fleet.loads.T, strict=True)), np.full(len(time), np.nan)
    loads = np.array([columns.get(name, unknown) for name in labels.loads]).reshape(len(labels.loads), len(time)).T
    order = sorted_order(owner, time, fleet.values[:, 0], loads)
    offsets = offsets_of(np.bincount(owner, minlength=len(units)))
    rows = offsets, time[order], fleet.values[order], loads[order]
    return Fleet(units, *rows, start, labels, (), fleet.misdated, censored=fleet.sides[order])


def with_columns(fleet: Fleet, first: Labels, needed: Labels) -> Fleet:
    """With empty columns for those that the first readings had, and that the predictor does without."""
    absent = [name for name in first.loads if name not in fleet.labels.loads + needed.loads]
    values, labels = fleet.values, dataclasses.replace(fleet.labels, loads=(*fleet.labels.loads, *absent))
    if len(needed.channels) == 1 and values.shape[1] != (count := len(first.channels)):
        values = np.pad(values[:, :count], ((0, 0), (0, max(count - values.shape[1], 0))), constant_values=np.nan)
    elif not absent:
        return fleet
    loads = np.pad(fleet.loads, ((0, 0), (0, len(absent))), constant_values=np.nan)
    return fleet.replace(values=values, loads=loads, labels=labels)


def repeats(fleet: Fleet, tail: Fleet, at_last: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Which rows at a unit's last time duplicate one of `tail`. Each stored reading matches at most one duplicate."""
    rows, old = np.flatnonzero(at_last & fleet.observed), np.flatnonzero(tail.observed)
    found = np.zeros(len(at_last), bool)
    if len(rows):
        keys = np.concatenate([_keys(fleet, rows), _keys(tail, old)])
        group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        before, group = np.bincount(group[len(rows) :], minlength=len(keys)), group[: len(rows)]
        order = np.argsort(group, kind="stable")
        rank = np.arange(len(rows)) - np.searchsorted(group[order], group[order])
        found[rows[order]] = rank < before[group[order]]
    return found


def joined(earlier: Fleet, later: Fleet) -> Fleet:
    """The rows of both, over the units of `later`. Of two rows at one time without a reading, `later`'s is kept."""
    if not len(earlier.time):
        return later
    owner, time, values, loads, observed, sides = (
        np.concatenate([getattr(earlier, name), getattr(later, name)])
        for name in ("owner", "time", "values", "loads", "observed", "sides")
    )
    order = sorted_order(owner, time, values[:, 0], loads)
    one, next_one = order[:-1], order[1:]
    twins = (owner[one] == owner[next_one]) & _close(time[one], time[next_one], later.start[owner[one]])
    twins &= ~observed[one] & ~observed[next_one] & ((one < len(earlier.time)) != (next_one < len(earlier.time)))
    order = order[~np.isin(order, np.minimum(one, next_one)[twins])]
    offsets = offsets_of(np.bincount(owner[order], minlength=len(later)))
    return later.replace(
        offsets=offsets, time=time[order], values=values[order], loads=loads[order], censored=sides[order]
    )


def with_loads_carried(fleet: Fleet, last: Float[np.ndarray, "units loads"]) -> Fleet:
    """A load that is missing from a unit's first new row is its last known one."""
    present = fleet.lengths > 0
    loads, first = fleet.loads.copy(), fleet.offsets[:-1][present]
    loads[first] = np.where(np.isnan(loads[first]), last[present], loads[first])
    return dataclasses.replace(fleet, loads=loads)


def _keys(fleet: Fleet, rows: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n 1+channels"]:
    return np.column_stack([fleet.owner[rows], np.where(fleet.usable[rows], fleet.values[rows], np.inf)])


def _close(one: np.ndarray, other: np.ndarray, start: np.ndarray) -> Bool[np.ndarray, " rows"]:
    return np.abs(one - other) <= _SAME_TIME * (np.abs(start) + np.abs(other))
