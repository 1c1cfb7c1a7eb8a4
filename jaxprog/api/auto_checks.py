"""`life_bounds` and `diagnose` for a fit of `auto`, which has no parameters to draw from."""

import numpy as np
from jaxtyping import Float

from jaxprog.api.predicting import level_given_start, lifetime, predict
from jaxprog.data.cases import first_crossings
from jaxprog.data.fleet import Fleet
from jaxprog.data.paths import PathSummary
from jaxprog.errors import InputError
from jaxprog.methods.auto.learning import LEVELS, error_of_fit
from jaxprog.methods.auto.predictor import PriorFitted
from jaxprog.methods.cross_validation import quietly
from jaxprog.model.schedules import Load
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.numerics.lazy import special
from jaxprog.results.diagnostics import Diagnostics
from jaxprog.results.fit import Fit

_EARLIEST, _LATEST, _MOST_SHARED = 0.1, 0.8, 0.98


def network_of(source: object) -> PriorFitted | None:
    """The predictor of a fit of `auto`'s network, even one that also uses other channels."""
    model = source.model if isinstance(source, Fit) else source
    return next((each for each in (model, getattr(model, "first", None)) if isinstance(each, PriorFitted)), None)


def level_of(model: PriorFitted, threshold: float | str | None) -> float:
    """A share is of the training units' median first reading."""
    return level_given_start(threshold, lambda: (model.extent.start, model.extent.start_sd))


def bounds(
    fit: Fit, threshold: float | str | None, load: Load | None, shares: np.ndarray, ages: np.ndarray, score: float
) -> Float[np.ndarray, "3 rows quantities"]:
    """Estimates, lower and upper bounds of quantiles of life and of reliabilities, `score` standard errors apart.

    A new unit's normal score is the sum of an error that all units share, which is the fit's, and one of its own.
    The fleet's quantiles follow from the second, and their bounds from the first and from the error of the spread.
    """
    model = network_of(fit)
    assert model is not None
    life = lifetime(fit, level := level_of(model, threshold), load=load)
    nearest = np.abs(np.log(model.levels / max(model.extent.wear(level), 1e-3))).argmin()
    lives = model.learnt.lives
    seen = max(float(lives.units[nearest] * (1 - lives.censored[nearest] / 2)), 1)
    law = life.law
    while not hasattr(law, "shared"):
        law = law.law  # type: ignore[attr-defined]
    shared = np.clip(error_of_fit(model.reference, law.shared), 1 / (seen + 1), _MOST_SHARED)[:, None]

    def margins(own: np.ndarray) -> np.ndarray:
        return np.multiply.outer([0, -score, score], np.sqrt(shared + own**2 / (2 * seen)))

    own = np.sqrt(1 - shared) * special.ndtri(shares)
    quantiles = [life.quantile(special.ndtr(each)) for each in own + margins(own)]
    scores = special.ndtri(np.clip(life.cdf(np.tile(ages, (len(life), 1))), 1e-12, 1 - 1e-12))
    reliabilities = special.ndtr((margins(scores) - scores) / np.sqrt(1 - shared))
    return np.concatenate([quantiles, reliabilities], axis=-1)


def diagnostics(fit: Fit, fleet: Fleet, key: Key) -> Diagnostics:
    """One residual for each unit: the normal score of its life, as predicted from an earlier age chosen at random."""
    model, random = network_of(fit), np.random.default_rng(key)
    assert model is not None
    extent, summary = model.extent, PathSummary.of_fleet(fleet)
    furthest = extent.wear(summary.highest if extent.rise > 0 else summary.lowest)
    given = [level for level in model.levels if level not in LEVELS and np.sum(furthest > level) >= len(furthest) / 4]
    level = extent.level(float(given[0] if given else 0.95 * np.nanmedian(furthest)))
    ends = first_crossings(fleet, np.full(len(fleet), level), np.full(len(fleet), np.sign(extent.rise)))
    cuts = np.median(ends.age) * random.uniform(_EARLIEST, _LATEST, len(fleet))
    with quietly():
        life = predict(fit, fleet.until(cuts), level, direction="rising" if extent.rise > 0 else "falling")
    chances = life.cdf((ends.age - life.time)[:, None])[:, 0]
    chances = chances + ~ends.failed * (1 - chances) * random.random(len(fleet))
    used = (ends.age > life.time) & (life.metadata.count > 0) & (life.codes < Status.FAILED) & np.isfinite(chances)
    if used.sum() < 2:
        raise InputError(f"Too few units were read both before and on their way to {level:.4g} to check this fit.")
    rows = fleet.offsets[:-1] + np.maximum(fleet.until(life.time).lengths - 1, 0)
    table = fleet.replace(censored=None).to_frame().iloc[rows[used]][["unit", "time", *fleet.labels.loads]]
    residuals = special.ndtri(np.clip(chances[used], 1e-9, 1 - 1e-9))
    table = table.assign(censored=1 - ends.failed[used], residual=residuals).reset_index(drop=True)
    note = (
        f"auto predicts lives, so each residual is the normal score of one unit's time to reach {level:.4g}, predicted"
        " from an earlier age. A positive one means that the unit lasted longer. Units that the fit has seen look"
        " better than others would; jp.backtest holds them out."
    )
    return Diagnostics(model, fleet.labels, table, notes=(note,))  # type: ignore[arg-type]
