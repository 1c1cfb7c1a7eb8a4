"""Simulated machines with many sensors and a maintenance log, whose true lives are known."""

import numpy as np
import pandas as pd

SENSORS, LOADS = ["flow", "heat", "vibration", "hum", "setting"], ["speed"]


def machines(rng, units, watched=(60, 220)):
    """The readings, the log, and each machine's true life and cause.

    Seals and bearings wear at their own paces, and the first to wear out is the cause. `flow` and `heat` show the seal,
    under far larger effects of the speed; `vibration` grows exponentially with the bearing; the other two are useless.
    """
    lives = 150 * rng.lognormal(0, 0.3, (units, 2))
    life, cause = lives.min(1), np.array(["seal", "bearing"])[lives.argmin(1)]
    end, time = np.minimum(life, rng.uniform(*watched, units)), np.arange(0, 400, 4.0)
    seal, bearing = ((time / each[:, None]) ** 2 for each in lives.T)
    speed, noise = rng.choice([900, 1400, 2000], seal.shape), rng.normal(size=(4, *seal.shape))
    columns = {
        "unit": np.arange(units)[:, None] + 0 * speed,
        "time": time + 0 * speed,
        "speed": speed,
        "flow": speed / 20 - 3 * seal + 0.3 * noise[0],
        "heat": np.where(rng.random(seal.shape) < 0.2, np.nan, 40 + (speed / 400) ** 2 + 2 * seal + 0.4 * noise[1]),
        "vibration": 0.01 * np.exp(5 * np.minimum(bearing, 2) + 0.4 * noise[2]),
        "hum": noise[3],
        "setting": 7 + 0 * speed,
    }
    readings = pd.DataFrame({name: column[time < end[:, None]] for name, column in columns.items()})
    log = pd.DataFrame({"unit": np.arange(units), "time": end, "failed": end == life, "cause": cause})
    return readings, log, life, cause
