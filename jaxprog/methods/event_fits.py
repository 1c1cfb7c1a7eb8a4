"""Which models learn from recorded failures."""

from typing import Any

from jaxprog.data.fleet import Fleet
from jaxprog.errors import InputError, listing, warn
from jaxprog.methods.auto.selection import Auto
from jaxprog.methods.state_space.joint import fit_joint
from jaxprog.model.names import describe
from jaxprog.models.joint.model import JointModel
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit
from jaxprog.survival.training import LifeDistribution, fit_survival


def fit_events(model: object, fleet: Fleet, has_threshold: bool, key: Key, options: dict[str, Any]) -> Fit | None:
    """None if the model is to be fitted to the readings alone."""
    is_auto = isinstance(model, Auto) and model.candidates is None and not has_threshold
    if fleet.events is None:
        if isinstance(model, JointModel):
            raise InputError(
                "A JointModel is fitted to recorded failures. Give them with Fleet.with_events, or --events."
            )
        return None
    if not (is_auto or isinstance(model, JointModel | LifeDistribution)):
        warn(
            f"{describe(model)} learns from the readings{' and the threshold' * has_threshold}, so the events only"
            " divide units into lives. To learn from them, fit auto without a threshold, or a JointModel."
        )
        return None
    if not fleet.events.failed.any():
        raise InputError("No unit has failed, so the events say nothing of life. Give a threshold instead.")
    if unfit := set(options) & ({"method"} if isinstance(model, JointModel) else {"method", "freeze"}):
        raise InputError(
            f"{describe(model)} has its own way of fitting events, so {listing(sorted(unfit))} cannot be given."
        )
    fit = (
        fit_joint(model, fleet, key, **options) if isinstance(model, JointModel) else fit_survival(fleet, key, is_auto)
    )
    for note in fit.notes:
        warn(note)
    return fit
