"""What is being traced, in which precision, and how a pytree of numbers and settings passes through `jit`."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jaxprog.numerics.closures import outside_values
from jaxprog.numerics.platforms import TARGET, CompileTarget, platform_of, targeting

Result = TypeVar("Result")


def float_dtype() -> np.dtype:
    """float64 if JAX has it enabled, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def in_float64() -> bool:
    return float_dtype() == np.float64


def epsilon() -> float:
    """The rounding error of the floating-point type in force."""
    return float(np.finfo(float_dtype()).eps)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being transformed by JAX, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def library(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf is traced, and otherwise NumPy, which keeps float64 and compiles nothing."""
    return jnp if is_traced(trees) else np


def looped(step: Callable[[PyTree, PyTree], tuple], carry: PyTree, rows: PyTree, traced: bool = False) -> tuple:
    """`lax.scan` if `traced` or if any argument is. Otherwise a Python loop, in which NumPy arrays stay as they are."""
    if traced or is_traced((carry, rows)):
        return jax.lax.scan(step, carry, jax.tree.map(as_array, rows))
    outputs = []
    for position in range(len(jax.tree.leaves(rows)[0])):
        carry, output = step(carry, jax.tree.map(operator.itemgetter(position), rows))
        outputs.append(output)
    return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def is_staging() -> bool:
    """Whether an enclosing `jit` is recording, in which case even results of constants are traced."""
    return is_traced(jax.device_put(np.int32(0)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree with its numbers apart from the rest, so that it can pass into and out of `jit`."""

    numbers: list
    settings: tuple = dataclasses.field(metadata={"static": True})
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})
    outside: int = dataclasses.field(default=0, metadata={"static": True})

    @staticmethod
    def of(tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        numbers = [leaf if _is_number(leaf) else None for leaf in leaves]
        return Packed(numbers, tuple(None if _is_number(leaf) else leaf for leaf in leaves), structure)

    @staticmethod
    def for_call(args: tuple) -> "Packed":
        """The arguments of a compiled program: in the precision in force, and with what the user's code reads."""
        packed = jax.tree.map(in_force, Packed.of(args))
        return dataclasses.replace(packed, outside=outside_values(packed.structure, packed.settings))

    def unpack(self) -> PyTree:
        pairs = zip(self.settings, self.numbers, strict=True)
        return self.structure.unflatten(setting if number is None else number for setting, number in pairs)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float)


def in_force(number: float | np.ndarray | Array) -> np.ndarray | Array:
    """The number, with floats converted to `float_dtype()`."""
    if isinstance(number, float):
        return np.asarray(number, float_dtype())
    if jnp.issubdtype(number.dtype, jnp.floating) and number.dtype != float_dtype():
        with np.errstate(over="ignore"):
            return number.astype(float_dtype())
    return fresh(number)


def fresh(array: Result) -> Result:
    """A NumPy array as a new object, for one that lives on and may be traced in both precisions.

    JAX 0.10 remembers by identity which type it gave an array, and then fails or loses digits under the other.
    """
    return array.view() if isinstance(array, np.ndarray) else array  # type: ignore[return-value]


def as_array(numbers: ArrayLike | Sequence) -> Array:
    """A user's numbers in the floating-point type in force."""
    return jnp.asarray(fresh(unmasked(numbers)), float)


def unmasked(numbers: Result) -> Result:
    """With NaN wherever a NumPy masked array, or one in a list, has its mask. A conversion would drop the mask."""
    if isinstance(numbers, list | tuple) and numbers and isinstance(numbers[0], np.ndarray | list | tuple):
        return [unmasked(each) for each in numbers]  # type: ignore[return-value]
    is_masked = isinstance(numbers, np.ndarray) and hasattr(numbers, "mask")
    return numbers.astype(float).filled(np.nan) if is_masked else numbers  # type: ignore[attr-defined]


def call_packed(function: Callable[..., PyTree], args: Packed) -> Packed:
    """`function(*args)`. All matrix products have full precision: NVIDIA GPUs would round them to TF32."""
    with jax.default_matmul_precision("highest"):
        return Packed.of(function(*args.unpack()))


@partial(jax.jit, static_argnums=(0, 1))
def _program(function: Callable[..., PyTree], target: CompileTarget, args: Packed) -> Packed:
    run = targeting(target)(partial(call_packed, function))
    split = [like for like in map(jax.typeof, jax.tree.leaves(args)) if any(like.sharding.spec)]
    if not split:
        return run(args)
    # On an explicit mesh every operation would have to name its sharding. The compiler is left to choose instead,
    # and results with an axis of units are sharded as the first sharded argument is.
    mesh, axis, units = split[0].sharding.mesh, split[0].sharding.spec[0], split[0].shape[:1]
    shapes = jax.eval_shape(run, jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), args))
    shardings = jax.tree.map(
        lambda like: NamedSharding(mesh, PartitionSpec(*[axis] * (like.shape[:1] == units))), shapes
    )
    return jax.sharding.auto_axes(run, out_sharding=shardings)(args)


def call_jitted(function: Callable[..., Result], *args: PyTree) -> Result:
    """`function(*args)` under a `jit` that any transformation may enclose, in the floating-point type in force.

    Arrays and Python floats are traced. Other leaves (functions, integers, strings) must be hashable. The program
    is cached on `function` itself and on the `CompileTarget`, so pass a function that is defined at module level.
    """
    target = TARGET.get()
    if not (is_traced(args) or is_staging()):
        target = target._replace(platform=platform_of(args))
    return _program(function, target, Packed.for_call(args)).unpack()
