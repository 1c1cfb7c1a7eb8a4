"""`jaxprog demo`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxprog as jp
from jaxprog.cli.output import new_axes, save_plot, show, tell

_CRITICAL_LENGTH = 1.6
_SEEN_UNTIL = 0.06


def demo(
    plot: Annotated[Path, Option(metavar="FILE", help="Where to save the fan plot.")] = Path("jaxprog-demo.png"),
) -> None:
    """Predict when measured fatigue cracks become critical, and compare with what happened."""
    cracks = jp.alloy_a()
    held_out = cracks.select(cracks.units[1::3])
    training = cracks.select(name for name in cracks.units if name not in held_out.units)
    tell(
        f"Fatigue cracks in Alloy-A, measured by Hudak et al. (1978), are critical at {_CRITICAL_LENGTH} inches.\n"
        f"Fitting {len(training)} specimens, then predicting {len(held_out)} others from their first"
        f" {_SEEN_UNTIL} million cycles.\n"
    )
    fit = jp.fit(jp.WienerProcess(clock=jp.ExponentialClock()), training)
    tell(f"{fit.summary()}\n")

    running = held_out.until(_SEEN_UNTIL)
    table = jp.predict(fit, running, _CRITICAL_LENGTH).to_frame()
    table["measured_rul"] = [_outcome(held_out.select([name])) for name in held_out.units]
    show(table.drop(columns=["p_failed", "p_never"]))

    ax = jp.plots.fan(fit, running, _CRITICAL_LENGTH, ax=new_axes())
    save_plot(ax, plot)


def _outcome(specimen: jp.Fleet) -> str:
    """The life that was left, or a bound on it if the test ended first."""
    lengths = specimen.values[:, 0]
    life = np.interp(_CRITICAL_LENGTH, lengths, specimen.time) - _SEEN_UNTIL
    return f"{life:.4f}" if lengths[-1] >= _CRITICAL_LENGTH else f"> {life:.4f}"
