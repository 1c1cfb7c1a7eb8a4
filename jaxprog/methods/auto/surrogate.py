"""A state-space model that stands in for a fit of `auto` where units have to be simulated."""

import numpy as np

from jaxprog.inference.tracking import ParameterDraws
from jaxprog.life.quantile_laws import SCORES
from jaxprog.methods.auto.features.baselines import offset_at
from jaxprog.methods.auto.features.reference import EDGES
from jaxprog.methods.auto.fitted import AutoModel
from jaxprog.methods.auto.learning import LifeQuantiles
from jaxprog.methods.fleet_curve.model import CurveProcess
from jaxprog.numerics.lazy import special
from jaxprog.numerics.vectorising import take_units

# Halfway through its life, a unit's diffusion leaves about this share of its variance in life unknown: one half is
# still to come, and the rest blurs the unit's own pace.
_STILL_UNKNOWN = 0.75
# The narrowest bands of the curve hold more noise than wear, so it is taken at these of its edges.
_KNOTS = np.array([0, 5, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32])
# The draws are a lattice: this many normal scores, paired with themselves at this stride.
_DRAWS, _STRIDE = 16, 7


def curve_process(model: AutoModel, level: float, new: LifeQuantiles) -> tuple[CurveProcess, ParameterDraws]:
    """Units that follow the fleet's common curve, each at its own pace and with diffusion. Loads are ignored.

    It matches the typical life at the level, the spread of lives, and how well the fit's regressions predict them
    from halfway. The draws hold the error that all units share in `new`, the prediction for a new unit.
    """
    extent, reference, curve = model.extent, model.reference, model.reference.curve
    learnt = take_units(model.learnt, int(np.abs(np.log(model.levels / level)).argmin()))
    typical, first = float(learnt.lives.typical), float(reference.ages[0])
    heights, times = float(curve.top) * EDGES[_KNOTS], first + np.asarray(curve.times, np.float64)[_KNOTS]
    at_level = first + float(curve.time(learnt.lives.level))
    position, variance = at_level / times[-1], float(learnt.lives.spread) ** 2

    halfway = np.interp(typical / 2, reference.ages, learnt.by_age.variance) * (0.5 + offset_at(0.5)) ** 2  # type: ignore[arg-type]
    of_diffusion = min(float(halfway) / _STILL_UNKNOWN, 0.9 * variance)
    noise, start_sd = float(reference.noise), float(reference.start_sd)
    offset_sd = np.sqrt(max(start_sd**2 - noise**2, 1e-12))
    # A unit's offset moves its life too.
    of_offset = (float(curve.time(learnt.lives.level + offset_sd)) + first - at_level) ** 2 / at_level**2
    process = CurveProcess(
        positions=times / times[-1],
        heights=heights,
        pace_sd=float(np.sqrt(max(variance - of_diffusion - of_offset, 0.05 * variance))),
        wander=1e-6,
        diffusion=float(np.sqrt(of_diffusion * position)),
        offset_sd=float(offset_sd),
        noise_sd=noise,
        initial_level=extent.start,
        rise=extent.rise,
        span=float(extent.age * times[-1] * typical / at_level),
        degrees=30.0,
    )
    scores, units = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS), max(float(learnt.lives.units), 1)
    low, high = np.interp([-1, 1], SCORES, new.log_lives)
    of_life = max(np.sqrt(variance / units), np.sqrt(new.shared) * (high - low) / 2)
    wider = np.exp(scores[np.arange(_DRAWS) * _STRIDE % _DRAWS] / np.sqrt(2 * units))
    spreads = {name: getattr(process, name) * wider for name in ("pace_sd", "diffusion")}
    return process, spreads | {"span": process.span * np.exp(of_life * scores)}
