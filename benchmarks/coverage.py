"""How often 90% intervals of remaining life hold the truth when the fit had little to go on.

    python -m benchmarks.coverage [model ...] [--fits N] [--train N] [--alone N] [--draws N] [--nuts]

Each model is fitted to many simulated training fleets, and each fit predicts fresh units from the same truth. The
exception is adaptive-wiener, which is fitted to one unit and predicts that unit. With --alone, every model is.
"""

import argparse
import warnings

import numpy as np

import jaxprog as jp
from benchmarks import versions
from jaxprog.models.exponential import ExponentialPath
from jaxprog.models.wear.gamma import GammaProcess
from jaxprog.models.wiener.adaptive import AdaptiveWiener

WEAR = {"drift": 1.0, "drift_sd": 0.2, "diffusion": 0.3, "noise_sd": 0.2, "initial_sd": 0.2}
TRUTHS = {
    "wiener": jp.WienerProcess(**WEAR),
    "gamma": GammaProcess(**WEAR),
    "exponential": ExponentialPath(
        slope=0.6, slope_sd=0.1, growth=0.06, level_wander=0.1, slope_wander=0.01, noise_sd=0.2, initial_sd=0.2
    ),
    "adaptive-wiener": AdaptiveWiener(drift=1.0, drift_sd=0.2, drift_wander=0.02, diffusion=0.3),
}
TIMES, THRESHOLD = np.arange(1.0, 13), 15.0
# Fresh units are predicted early in life, when they lean most on the fit.
EARLY, FRESH = 4, 16
TARGET = 0.85


def is_alone(name, options):
    return options.alone or name == "adaptive-wiener"


def trial(name, seed, options):
    """For one training fleet and each kind of prediction: whether each unit was covered, and its interval's width."""
    truth = TRUTHS[name]
    if is_alone(name, options):
        times = np.arange(1, (options.alone or TIMES.size) + 1) / 2
        training = fresh = jp.simulate(truth, times, 1, threshold=THRESHOLD, key=seed)
    else:
        training = jp.simulate(truth, TIMES, options.train, key=2 * seed)
        fresh = jp.simulate(truth, TIMES[:EARLY], FRESH, threshold=THRESHOLD, key=2 * seed + 1)
    fit = jp.fit(name, training, uncertainty=jp.NUTS() if options.nuts else jp.Laplace(options.draws))
    working = fresh.remaining_life > 0
    life = fresh.remaining_life[working]
    rows = []
    for source in (truth, fit.model, fit):
        low, high = jp.predict(source, fresh, THRESHOLD, key=seed).quantile([0.05, 0.95])[working].T
        rows.append(np.stack([(low <= life) & (life <= high), high - low]))
    return np.array(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=list(TRUTHS), help=", ".join(TRUTHS))
    parser.add_argument("--fits", type=int, default=200, help="training fleets for each model")
    parser.add_argument("--train", type=int, default=5, help="units in a training fleet")
    parser.add_argument("--alone", type=int, help="fit to one unit with this many readings, and predict that unit")
    parser.add_argument("--draws", type=int, default=jp.Laplace().draws)
    parser.add_argument("--nuts", action="store_true", help="use NUTS in place of Laplace's approximation")
    options, met = parser.parse_args(), True

    print("Coverage ± its standard error over the fits (median width)")
    print(f"{'model':16}{'true parameters':>24}{'plug-in':>24}{'with uncertainty':>24}  warnings")
    for name in options.models:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jp.JaxprogWarning)
            trials = [trial(name, seed, options) for seed in range(options.fits)]
        shares = np.array([each[:, 0].mean(1) for each in trials if each.size])
        widths = np.median(np.concatenate(trials, axis=2)[:, 1], axis=1)
        columns = zip(shares.mean(0), shares.std(0) / len(shares) ** 0.5, widths, strict=True)
        cells = (f"{share:.3f} ± {error:.3f} ({width:.1f})" for share, error, width in columns)
        print(f"{name:16}{''.join(f'{cell:>24}' for cell in cells)}  {len(caught)}", flush=True)
        met &= bool(is_alone(name, options)) or shares[:, 2].mean() >= TARGET
    return int(not met)


if __name__ == "__main__":
    print(versions(), flush=True)
    raise SystemExit(main())
