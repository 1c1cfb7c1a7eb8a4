"""Wang et al. (2019): laser 102 refitted at each reading (Fig. 3), and the coverage of such refits.

The paper gives its results as figures only, so the references were computed independently.
"""

import numpy as np
import pandas as pd

import jaxprog as jp
from benchmarks.measured import DATA
from benchmarks.papers import Row, panels

THRESHOLD = 10.0


def rows(quick):
    yield from _laser()
    yield from _coverage(100 if quick else 2000)


def _laser():
    lasers = jp.Fleet.from_frame(pd.read_csv(DATA / "trial" / "gaas_laser.csv"))
    laser = lasers.select([102])
    refits = jp.refit(laser, THRESHOLD, uncertainty=False, future_wander=False)
    time, value = refits.life.time, laser.values[:, 0]
    drift, variance = refits.parameters["drift"], refits.parameters["diffusion"] ** 2

    # Once EM has taken both spreads of the drift to zero, the estimates are those of a plain Wiener process.
    for row in np.flatnonzero(time % 1000 == 0):
        rates = np.diff(value[laser.time <= time[row]]) / 250
        at = f"laser 102 at {time[row]:.0f} h"
        yield Row(f"{at}: drift", drift[row], None, rates.mean(), 1e-7)
        yield Row(f"{at}: diffusion variance", variance[row], None, 250 * rates.var(), 1e-8)
        yield Row(f"{at}: variance of the first drift", refits.parameters["drift_sd"][row] ** 2, None, 0, 1e-12)
        yield Row(f"{at}: Q", 250 * refits.parameters["drift_wander"][row] ** 2, None, 0, 1e-12)
    yield Row("at 4000 h: log-likelihood", refits.log_likelihood[-1], None, 11.349, 1e-3)
    for level, reference in (0.05, 225), (0.5, 303), (0.95, 410):
        yield Row(f"at 4000 h: {level:.0%} life by Eq. 11", refits.life.quantile(level)[-1], None, reference, 1)

    tracks = {
        "μ": drift,
        "variance of the first drift": refits.parameters["drift_sd"] ** 2,
        "Q": 250 * refits.parameters["drift_wander"] ** 2,
        "diffusion variance": variance,
    }
    plot, *axes = panels("wang_3", *(("hours", "", name) for name in tracks))
    for ax, track in zip(axes, tracks.values(), strict=True):
        ax.plot(time, track, "o-")
    yield plot


def _coverage(units):
    for wander in 0.0, 0.01, 0.03:
        truth = jp.AdaptiveWiener(drift=1.0, drift_sd=0.2, drift_wander=wander, diffusion=0.3)
        fleet = jp.simulate(truth, np.arange(17.0), units, threshold=30)

        def covered(life, lives=fleet.remaining_life):
            low, high = life.quantile([0.05, 0.95]).T
            return np.mean(((low <= lives) & (lives <= high))[lives > 0])

        what = f"90% intervals cover, wander {wander:g}"
        paper = jp.refit(fleet, 30, at=np.inf, uncertainty=False, future_wander=False)
        yield Row(
            f"{what}: true parameters", covered(jp.predict(truth, fleet, 30)), None, 0.9, 3.5 * (0.09 / units) ** 0.5
        )
        yield Row(f"{what}: refit", covered(jp.refit(fleet, 30, at=np.inf).life))
        yield Row(f"{what}: refit with Eq. 11", covered(paper.life))
