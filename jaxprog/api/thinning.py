"""Predict a large fleet under two draws of the parameters, where a sample shows that all the draws nearly agree."""

import dataclasses
from typing import Any

import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.maintenance.spares import probits_by_draw
from jaxprog.methods.choice import predictor_of
from jaxprog.methods.cross_validation import quietly
from jaxprog.model.base import Model, has_life_law
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.numerics.vectorising import evenly
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import predict_state

_FEWEST_UNITS, _SAMPLED = 4096, 64
# An error of this size in the variance of a normal score moves the probability below a 5% quantile by 0.0005.
_LOST_VARIANCE = 0.006


def with_few_draws(fit: Fit, fleet: Fleet, threshold: float, key: Key, options: dict[str, Any]) -> Fit:
    """The fit with one pair of draws if that is enough, and otherwise as it is. `options` are those of `predict`.

    The pair lies one standard deviation to either side, in the direction that moves the sample's lives together. So it
    keeps the error that units share, on which the count of failures depends.
    """
    model, posterior = fit.model, fit.posterior
    is_plain = isinstance(model, Model) and has_life_law(model) and not (model.load_names or options["simulate"])
    if posterior is None or not is_plain or len(fleet) < _FEWEST_UNITS or options["load"] is not None:
        return fit
    # Units with few readings depend most on the parameters, so the shortest record is among the sample.
    sample = fleet.take(np.union1d(evenly(len(fleet), _SAMPLED - 1), fleet.lengths.argmin())).replace(events=None)
    predictor = predictor_of(dataclasses.replace(fit, screens=None))
    with quietly():
        life = predict_state(predictor, predictor.track(sample, key), threshold, key, **options | {"horizon": None})
    median, working = life.quantile(0.5), life.codes < Status.FAILED
    if working.sum() < _SAMPLED / 4 or not np.isfinite(median[working]).all():
        return fit
    probits = probits_by_draw(life, np.nan_to_num(median))[working]
    if not (together := probits.mean(0)).std() > 0:
        return fit
    factor = together / together.std()
    whole, kept = probits.var(1), (probits @ factor / len(factor)) ** 2
    if np.max(whole - kept) > _LOST_VARIANCE:
        return fit
    # The pair also stands in for the little variance that lies in other directions.
    factor *= np.sqrt(whole.sum() / kept.sum())

    def pair(draws: np.ndarray) -> np.ndarray:
        is_positive = (draws > 0).all(0)
        scaled = np.where(is_positive, np.log(np.where(is_positive, draws, 1)), draws)
        ends = scaled.mean(0) + np.multiply.outer([1, -1], np.tensordot(factor, scaled, 1) / len(factor))
        return np.where(is_positive, np.exp(ends * is_positive), ends)

    draws = {name: pair(each) for name, each in posterior.draws.items()}
    return dataclasses.replace(fit, posterior=dataclasses.replace(posterior, draws=draws))
