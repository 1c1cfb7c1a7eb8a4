"""python -m benchmarks.policies [--quick]

A policy with a Kalman filter and a predicted risk in its loop, beside the same simulation in NumPy: vectorised over the
units, and in a Python loop over them. All three draw Wiener paths at steps of about a hundredth of a life. The first
job prices one policy. The second prices the candidates that `jp.optimise_policy` tries, on common paths.
"""

import sys
from functools import partial

import numpy as np

import jaxprog as jp
from benchmarks import versions
from benchmarks.peers.harness import timed
from benchmarks.policy_peers import risk_limit_by_unit, risk_limit_vectorised

MODEL, THRESHOLD, STEP = jp.WienerProcess(drift=1.0, drift_sd=0.15, diffusion=0.5, noise_sd=0.3), 10.0, 0.125
COSTS, POLICY = jp.Costs(inspection=0.02, replacement=1.0, failure=6.0), jp.RiskLimit(interval=1.0, risk=0.02)


def compare(title, ours, settings, cycles, peers_cycles):
    """The peers' times are scaled up to `cycles`, since they are proportional to the cycles."""
    print(f"{title}: {ours.median:.2f} s, first call {ours.warm_up:.0f} s more; cost rate {ours.answer:.4f}")
    for peer, fewer in zip((risk_limit_vectorised, risk_limit_by_unit), peers_cycles, strict=True):
        work = partial(peer, np.random.default_rng(0), MODEL, THRESHOLD, settings, COSTS, fewer, STEP)
        found = timed(work, budget=0, calls=int(len(settings) == 1))
        seconds, name = found.median * cycles / fewer, peer.__name__.removeprefix("risk_limit_").replace("_", " ")
        answer = f"; cost rate {found.answer[0]:.4f}" * (len(settings) == 1)
        print(f"  NumPy, {name}: {seconds:.1f} s{answer}; ratio {seconds / ours.median:.1f}", flush=True)


def main(cycles):
    ours = timed(lambda: jp.evaluate_policy(MODEL, POLICY, THRESHOLD, COSTS, cycles=cycles).cost_rate)
    compare(f"one policy, {cycles:,} cycles", ours, [(POLICY.interval, POLICY.risk)], cycles, (cycles, cycles // 32))

    search = partial(jp.optimise_policy, MODEL, POLICY, THRESHOLD, COSTS, cycles=cycles)
    ours, tried = timed(lambda: search().cost_rate, calls=1), search().tried
    settings = list(zip(tried["interval"].tolist(), tried["risk"].tolist(), strict=True))
    compare(f"{len(settings)} candidates, {cycles // 8:,} cycles", ours, settings, cycles // 8, (cycles // 8, 128))


if __name__ == "__main__":
    print(versions(), flush=True)
    main(8192 if "--quick" in sys.argv else 131_072)
