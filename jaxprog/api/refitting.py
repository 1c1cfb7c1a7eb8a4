"""The verb `refit`."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxprog.api.arguments import as_fleet
from jaxprog.data.cases import Cuts, cut_copies, cut_rows, in_blocks
from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata, admit
from jaxprog.data.padding import gaps, map_fleet
from jaxprog.data.ragged import rebuilt
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.base import Fitter, fitter_for
from jaxprog.inference.fitting.em import EM
from jaxprog.methods.refits import Refits, refit_unit
from jaxprog.methods.state_space.preparation import prepared
from jaxprog.model.law import Direction, Limit
from jaxprog.model.scale import Scale
from jaxprog.models.wiener.adaptive import AdaptiveWiener
from jaxprog.numerics.draws import as_key
from jaxprog.results.predictor import prediction_options
from jaxprog.results.remaining import remaining_life
from jaxprog.results.status import warn_of
from jaxprog.runtime.batching import join_units

# A drift and two variances need three increments.
_LEAST_READINGS = 4


def refit(
    fleet: Fleet,
    threshold: Threshold,
    *,
    at: float | Sequence[float] | None = None,
    uncertainty: bool = True,
    future_wander: bool = True,
    interval: float | None = None,
    method: Fitter | str | None = None,
    direction: Direction | None = None,
    horizon: float | None = None,
) -> Refits:
    """Predict each unit from its own readings alone, with no training fleet, as Wang et al. (2019) do.

    At each of a unit's readings from the fourth on, an `AdaptiveWiener` is fitted to that unit's readings so far and
    predicts its remaining life. These fits run in parallel, and are independent of each other.

    Args:
        fleet: each unit's readings since it was new.
        threshold, horizon: as in `predict`.
        at: refit only at each unit's last reading by each of these ages. `math.inf` gives the latest reading alone.
        uncertainty: allow for the error of the estimates. False takes them as exact, as the paper does.
        future_wander, interval: as in `AdaptiveWiener`.
        method: a fitter or its name; by default EM.
        direction: "rising" or "falling". By default, from the unit's first reading towards the threshold.

    Returns:
        `Refits`, with a row for each refit. Its `life` and each of its `parameters` have shape (rows,).

    Examples:
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3, 4, 5, 6], [[1.1, 1.9, 3.2, 3.9, 5.1, 6.0]])
        >>> refits = jp.refit(fleet, threshold=10)
        >>> refits.life.time, refits.life.quantile(0.5).round()
        (array([4., 5., 6.]), array([6., 5., 4.]))
    """
    model, key = AdaptiveWiener(interval=interval, future_wander=future_wander), as_key(None)
    fitter = EM(iterations=200, trace=False) if method is None else fitter_for(model, method)
    metadata = admit(as_fleet(fleet)).metadata
    options = prediction_options(metadata, threshold, key, direction=direction, horizon=horizon)
    signs = np.where(options.threshold < metadata.first, -1.0, 1.0) if options.direction is None else options.direction
    fleet = prepared(model, fleet)
    fleet = fleet.keep(fleet.usable[:, 0])
    rows = _cuts(fleet, at)

    def run(block: Cuts) -> tuple:
        limit = Limit(options.threshold[fleet.owner[block]], signs[fleet.owner[block]])
        shared, floats = (model, fitter, uncertainty, key), 60 * int(fleet.lengths.max())
        copies = cut_copies(fleet, block)
        return map_fleet(refit_unit, shared, copies, Scale(), (limit,), floats_per_unit=floats, description="Refitting")

    with jax.enable_x64(True):
        estimates, log_likelihood, converged, health, law = join_units([run(each) for each in in_blocks(fleet, rows)])
    owner, cases = fleet.owner[rows], _metadata_at(metadata, fleet, rows)
    life = remaining_life(cases, law, health, options.threshold[owner], signs[owner], horizon, metadata.status[owner])
    codes = np.zeros(len(fleet), int)
    np.maximum.at(codes, owner, life.codes)
    warn_of(metadata, codes)
    if not converged.all():
        warn(
            f"{np.sum(~converged)} of {len(rows)} refits did not converge, in unit"
            f" {listing(fleet.units[np.unique(owner[~converged])])}; see `converged`. Readings that lie exactly on a"
            " line leave no scatter to estimate."
        )
    return Refits(estimates, log_likelihood, converged, life)


def _cuts(fleet: Fleet, at: float | Sequence[float] | None) -> Cuts:
    ages = None if at is None else np.minimum(np.ravel(np.asarray(at, np.float64)), np.finfo(float).max)
    if ages is not None and np.isnan(ages).any():
        raise InputError("at must hold ages, but holds NaN.")
    rows = cut_rows(fleet, np.full(len(fleet), np.inf), ages)
    visits = np.cumsum(gaps(fleet) > 0)
    rows = rows[visits[rows] - visits[fleet.offsets[fleet.owner[rows]]] + 1 >= _LEAST_READINGS]
    if not rows.size:
        raise InputError(
            f"A refit needs a unit's readings at {_LEAST_READINGS} ages, and no unit has that many yet. Until then,"
            " predict from a fit to other units."
        )
    if (short := np.setdiff1d(np.arange(len(fleet)), fleet.owner[rows])).size:
        warn(f"Unit {listing(fleet.units[short])}: read at fewer than {_LEAST_READINGS} ages, so there is no refit.")
    return rows


def _metadata_at(metadata: UnitMetadata, fleet: Fleet, rows: Cuts) -> UnitMetadata:
    """The metadata of each row's unit, as it was at that row."""
    owner = fleet.owner[rows]
    alone = rebuilt(fleet, rows, np.arange(len(rows) + 1), units=np.arange(len(rows)), start=fleet.start[owner])
    count = rows - fleet.offsets[owner] + 1
    return dataclasses.replace(
        admit(alone).metadata, units=metadata.units[owner], first=metadata.first[owner], count=count
    )
