"""python -m benchmarks.speed [--quick] [--alone] [--out FILE] [JOB ...]

Times jaxprog's public verbs beside the peers, on whatever device JAX finds, and checks that the answers agree.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxprog as jp
from benchmarks import versions
from benchmarks.peers import run_peer
from benchmarks.peers.harness import timed
from benchmarks.workloads import decay_model
from jaxprog import core
from jaxprog.runtime.batching import cores

LEVELS = np.array([0.05, 0.5, 0.95])


def problem(states, units, steps, apart=False):
    model, times = decay_model(states, apart), np.arange(1.0, steps + 1)
    values = jp.simulate(model, times, units).values.reshape(units, steps, *[-1] * apart)
    numbers = {name: getattr(model, name) for name in ("initial_mean", "initial_sd", "process_sd", "noise_sd")}
    return model, jp.Fleet.from_arrays(times, values), {"times": times, "values": values, **numbers}


def unscented(share, states=2, x64=False, new=False, in_jit=False, apart=False, unroll=None):
    model, fleet, given = problem(states, 8192 // share // (4 if apart else 1), 100, apart)

    def tracked():
        made = jp.Fleet.from_arrays(given["times"], given["values"]) if new else fleet
        return jp.track(model, made, filter=jp.UnscentedFilter(unroll=unroll)).mean

    with jax.enable_x64(x64):
        if in_jit:  # The model, the times and the values are all traced, and already on the device.
            arrays = jax.device_put((model, given["times"], given["values"]))
            track = jax.jit(lambda model, times, values: core.track(model, core.Readings(times, values)).mean)
            ours = timed(lambda: np.asarray(track(*arrays)))
        else:
            ours = timed(tracked)
    title = f"unscented, {states} states, {len(fleet)} x 100, float{64 if x64 else 32}"
    title += ", from NumPy arrays" * new + f", {states // 2} channels" * apart + ", core.track in jit" * in_jit
    title += ", unroll=True" * bool(unroll)
    sd = np.sqrt(np.einsum("uii->ui", jp.track(model, fleet).covariance))
    peers = {"dynamax": given | {"x64": x64}}
    return title, 100, ours, "unscented", peers, 0.02 * sd


def particle(share):
    model, fleet, given = problem(2, 128 // share, 50)
    # The peers do not rejuvenate their particles, so neither do we, and some units degenerate on both sides.
    filter = jp.ParticleFilter(1024, resample_below=1.0, rejuvenate=False)
    warnings.filterwarnings("ignore", ".*few distinct particles")
    ours = timed(lambda: jp.track(model, fleet, filter=filter).mean)
    # A peer agrees if it is about as close to us as we are to ourselves under other keys.
    others = np.array([jp.track(model, fleet, filter=filter, key=key).mean for key in range(1, 9)])
    tolerance = 1.5 * np.sqrt(np.mean((others - ours[0]) ** 2, axis=0))
    peers = dict.fromkeys(("cuthbert", "smcx", "particles"), given | {"particles": 1024})
    return f"particle, {len(fleet)} x 50 x 1024", 50 * 1024, ours, "particle", peers, tolerance


def whole_job(share):
    model, fleet, given = problem(2, 1000 // share, 50)
    threshold, paths = 0.3, 1000 // share
    ours = timed(lambda: jp.predict(model, fleet, threshold, paths=paths).quantile(LEVELS))
    subset = {"values": given["values"][:2], "threshold": threshold, "paths": paths, "levels": LEVELS}
    title = f"filter and life, {len(fleet)} units x {paths} paths"
    return title, 1, ours, "whole_job", {"progpy": given | subset}, 0.05 * share**0.5 * ours[0]


JOBS = {
    "unscented": unscented,
    "unscented-new": partial(unscented, new=True),
    "unscented-core": partial(unscented, in_jit=True),
    "unscented-float64": partial(unscented, x64=True),
    "unscented-4": partial(unscented, states=4),
    "unscented-8": partial(unscented, states=8),
    "unscented-16": partial(unscented, states=16, apart=True),
    "unscented-16-unrolled": partial(unscented, states=16, apart=True, unroll=True),
    "particle": particle,
    "whole-job": whole_job,
}


def lines(names, share, alone):
    """The table, a line at a time. Times are per unit-step, per particle-step, or per unit for the whole job."""
    device = jax.devices()[0].device_kind
    yield f"{versions()}, {device}, {cores()} cores\n"
    yield "| work | best, ns | median | first, s | peer | best | median | first | ratio | of medians | answers |"
    yield "| --- | --: | --: | --: | --- | --: | --: | --: | --: | --: | --- |"
    for name in names:
        title, steps, ours, job, peers, tolerance = JOBS[name](share)
        start = f"| {title} | {cells(ours, steps)} |"
        if alone:
            yield start + " |" * 7
            continue
        for package, given in peers.items():
            theirs = run_peer(package, job, **given)
            shared = len(theirs.answer)
            agree = np.sqrt(np.mean(((theirs.answer - ours.answer[:shared]) / tolerance[:shared]) ** 2)) < 1
            best, median = np.divide(per_step(theirs, steps), per_step(ours, steps))
            verdict = "agree" if agree else "DIFFER"
            yield f"{start} {package} | {cells(theirs, steps)} | {best:,.1f} | {median:,.1f} | {verdict} |"


def per_step(timing, steps):
    return 1e9 * np.array([timing.best, timing.median]) / len(timing.answer) / steps


def cells(timing, steps):
    best, median = per_step(timing, steps)
    return f"{best:,.1f} | {median:,.1f} | {timing.warm_up:.1f}"


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a sixteenth of the size, to check that it runs")
    parser.add_argument("--alone", action="store_true", help="without the peers")
    parser.add_argument("--out", type=Path, help="also write the table here, as Markdown")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(unknown)}")

    table = ""
    for line in lines(options.jobs or JOBS, 16 if options.quick else 1, options.alone):
        print(line, flush=True)
        table += line + "\n"
    if options.out:
        options.out.write_text(table)
    return int("DIFFER" in table)


if __name__ == "__main__":
    sys.exit(main())
