"""Write a saved fit and state of each kind, from simulated readings, with the predictions that they gave.

    python -m benchmarks.samples [KIND ...]

Every later version must open the files of a released format. So once one is released, add kinds but remake none.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxprog as jp
from jaxprog.io.storage.archive import VERSION
from jaxprog.model.names import named_classes
from jaxprog.results.predictor import Predictor
from jaxprog.studies.folder import FORMAT

FOLDER = Path(__file__).parents[1] / "tests/samples"
THRESHOLD, LEVELS = 1.45, [0.05, 0.5, 0.95]
FROM_EVENTS = ("events", "joint", "life-table", "weibull", "log-normal")


def fleet(units, readings, seed, kind=None):
    """Capacities that fade from about 2, at two temperatures; with the extra column that a kind may need."""
    rng = np.random.default_rng(seed)
    temperature = np.resize([30.0, 40.0], (units, 1))
    rate = 0.02 * np.exp((temperature - 35) / 50 + rng.normal(0, 0.1, (units, 1)))
    wear = rng.gamma(8, rate / 8, (units, readings)).cumsum(1)
    values = 2 * np.exp(-wear) + rng.normal(0, 0.015, (units, 1)) + rng.normal(0, 0.005, wear.shape)
    times, names = 10.0 * np.arange(1, readings + 1), [f"cell {seed}-{unit}" for unit in range(units)]
    loads, censored = {"temp_c": temperature}, None
    if kind == "evidence":  # The first channel is flat until near the end, and the second tells when that will be.
        used = times / rng.lognormal(np.log(170), 0.2, (units, 1))
        values = rng.normal(np.stack([2 - 0.55 * np.minimum(used, 1.15) ** 8, used], axis=-1), 0.01)
    elif kind == "laws":
        loads = {"rh": np.resize([60.0, 60, 85, 85], (units, 1)), "swing": 2 * temperature}
    elif kind == "censored":
        values, censored = np.minimum(values, 1.95), (values > 1.95).astype(int)
    return jp.Fleet.from_arrays(times, values.round(4), loads=loads, units=names, censored=censored)


def training(kind):
    """With events for the kinds that learn from them: a cell fails some time after its readings, the sooner if worn."""
    if kind not in FROM_EVENTS:
        return fleet(32 if kind == "evidence" else 8, 24, 0, kind)
    cells = fleet(40, 24, seed=0)
    ends, causes = 240 + 400 * (cells.values[23::24, 0] - 0.9), np.resize(["fade", "fade", "leak"], 40)
    return cells.with_events(pd.DataFrame({"unit": cells.units, "time": ends, "failed": ends < 410, "cause": causes}))


def threshold(kind):
    return None if kind in FROM_EVENTS else THRESHOLD


def own_model():
    return jp.StateSpaceModel(
        initial_mean=[2.0, -0.0035],
        initial_sd=[0.02, 0.0005],
        step=_step,
        process_sd=[0.003, 0.0],
        measure=_measure,
        noise_sd=0.005,
    )


def own_rate():
    return jp.RateModel(
        initial_mean=[2.0, -0.002], initial_sd=[0.02, 3e-4], rate=_rate, measure=_measure, noise_sd=0.02
    )


def _rate(x, t, load):
    return x * x[1] * np.array([1, 0])


def _step(x, t, dt, load):
    return x.at[0].add(x[1] * dt)


def _measure(x, t, load):
    return x[0]


def kinds():
    """For each kind: the model, the options of `fit` and the options of `track`."""
    exact = {"uncertainty": None}
    named = {name: kind for name, kind in named_classes(jp.Model, Predictor).items() if "jaxprog" in kind.__module__}
    # Draws of the parameters are kept in the same way for every model, so a few show it for all.
    fitting = {name: exact for name, kind in named.items() if issubclass(kind, jp.Model) and name != "wiener"}
    return {name: (name, fitting.get(name, {}), {}) for name in sorted(named)} | {
        "auto": (jp.Auto(["fleet-curve", "life-regression", "wiener"]), {}, {}),
        "prior-fitted": ("auto", {}, {}),
        # The default forecaster would take megabytes.
        "fusion": (jp.Fusion(forecaster="feed-forward", members=2), exact, {}),
        "events": ("auto", {}, {}),
        "stress": (jp.WienerProcess(stress=jp.Arrhenius("temp_c", "celsius", reference=30)), exact, {}),
        "capacitor": (
            jp.Capacitor(new_esr=jp.EsrCurve(1.6, 0.0), nominal_life=100, ageing_temp="temp_c", reading_temp="temp_c"),
            exact | {"freeze": ["nominal_life", "process_sd"], "method": jp.MaximumLikelihood("unscented")},
            {"filter": "unscented"},
        ),
        "evidence": ("auto", {}, {}),
        "laws": (jp.WienerProcess(stress=[jp.Peck("rh"), jp.CoffinManson("swing")]), exact, {}),
        "censored": (jp.WienerProcess(), exact, {}),
        "saturating": (jp.PathModel("saturating"), exact, {}),
        "rate": (own_rate(), exact, {}),
        "heavy-tails": (jp.WienerProcess(noise_shape=jp.StudentT(), clock="power"), exact, {}),
        "varying": (jp.Varying(jp.WienerProcess(), "diffusion"), exact, {}),
        "own": (own_model(), exact | {"freeze": "process_sd"}, {"filter": jp.ParticleFilter(512)}),
    }


def study(folder):
    model = jp.WienerProcess(drift=1.0, drift_sd=0.2, diffusion=0.3)
    grid = {"noise_sd": [0.1, 0.5]}
    return jp.study(model, np.arange(1, 9), 8, threshold=10, grid=grid, replications=4, test_units=8, folder=folder)


def main(wanted):
    folder = FOLDER / f"format-{VERSION}"
    folder.mkdir(exist_ok=True)
    if not (studied := FOLDER / f"study-format-{FORMAT}").exists():
        study(studied).to_frame().to_csv(studied / "summary.csv", index=False)
    warnings.simplefilter("ignore", jp.JaxprogWarning)
    for kind in wanted or kinds():
        model, fitting, tracking = kinds()[kind]
        fit = jp.fit(model, training(kind), threshold=threshold(kind), **fitting)
        state = jp.track(fit, fleet(3, 8, 1, kind), **tracking)
        jp.save(folder / f"{kind}.fit", fit)
        jp.save(folder / f"{kind}.state", state)
        lives = jp.predict(fit, state, threshold(kind)).quantile(LEVELS)
        (folder / f"{kind}.json").write_text(json.dumps({"health": state.health.tolist(), "lives": lives.tolist()}))
        print(kind, lives[0].round(1), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
