"""Compile for an NVIDIA H100 on a machine without one, and count what the compiled program would launch."""

import re
import time
from functools import cache
from typing import NamedTuple

import jax
from jax.experimental import topologies

# The H100 SXM with 80 GB, in the fields of XLA's `GpuDeviceInfoProto`.
_NAME = '"NVIDIA H100 80GB HBM3"'
_H100 = {
    "name": _NAME,
    "cuda_compute_capability": "{major: 9 feature_extension: ACCELERATED_FEATURES}",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 << 20,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    **{f"registers_per_{part}_limit": 1 << 16 for part in ("block", "core")},
    **{f"thread_dim_limit_{axis}": most for axis, most in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{axis}": (1 << bits) - 1 for axis, bits in zip("xyz", (31, 16, 16), strict=True)},
    **{f"{part}_version": '"13.0.0"' for part in ("driver", "runtime", "compile_time_toolkit")},
    "cub_version": '"3.1.2"',
}
# Instructions that only name values, and so launch nothing.
_NAMING = {
    "add-dependency",
    "after-all",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}


class Counts(NamedTuple):
    """Of one run. The body of a loop of unknown length, and each branch of a conditional, counts once.

    Attributes:
        waits: how often the host must wait for the device, to learn whether a loop goes on or which branch is taken.
    """

    launches: int
    waits: int


class Compiled(NamedTuple):
    counts: Counts
    temporary_bytes: int
    seconds: float


def compile_for_h100(function, *types):
    """`types` are pytrees of `jax.ShapeDtypeStruct`, so no data are needed. The time includes tracing."""
    began, device = time.perf_counter(), jax.sharding.SingleDeviceSharding(_h100())
    placed = jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=device), types)
    program = jax.jit(function, out_shardings=device).lower(*placed).compile()
    seconds = time.perf_counter() - began
    return Compiled(count(program.as_text()), program.memory_analysis().temp_size_in_bytes, seconds)


@cache
def _h100():
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'gpu_device_info {{{fields}}} platform_name: "CUDA" device_description_str: {_NAME}'
    target += " dnn_version_info {major: 9 minor: 10} runtime_version {major: 13}"
    return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


def count(text):
    """From the text of an optimised XLA program."""
    computations, lines = {}, []
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            lines = computations[line.split()[0].lstrip("%")] = []
        elif " = " in line:
            lines.append(line)

    def of_computation(name):
        return Counts(*map(sum, zip((0, 0), *map(of_instruction, computations[name]), strict=True)))

    def of_instruction(line):
        operation = re.search(r"\s([a-z][a-z-]*)\(", line.partition(" = ")[2])[1]
        if operation not in ("while", "conditional", "call"):
            return Counts(operation not in _NAMING and not operation.endswith("-done"), 0)
        called = re.findall(r"(?:body|to_apply|_computations?)=(\{[^}]*\}|[%\w.-]+)", line)
        inner = [of_computation(name) for names in called for name in re.findall(r"[\w.-]+", names)]
        launches, waits = map(sum, zip(*inner, strict=True))
        if passes := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            return Counts(int(passes[1]) * launches, int(passes[1]) * waits)
        return Counts(launches, waits + (operation != "call"))

    return of_computation("ENTRY")
