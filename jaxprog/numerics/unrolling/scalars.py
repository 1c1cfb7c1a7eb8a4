"""Arithmetic on single entries. An operation is left out only if that changes no result under IEEE 754.

So x * 0 is computed, because it is NaN for an infinite x. And x + 0 is computed, because it is +0 for x = -0, which
decides the sign of 1 / (x + 0). XLA would drop that addition, so these functions take a `zero` that XLA cannot see.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprog.numerics.unrolling.entries import Entry, are_constant

Operation = Callable[..., Entry]

# The operations that NumPy does if all their operands are constants.
_IN_NUMPY: dict[str, Operation] = {
    "add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "convert_element_type": np.asarray,
}  # fmt: skip

# The operation that combines two entries, and the result when there are none.
REDUCTIONS: dict[str, tuple[str, Operation, int]] = {
    "reduce_and": ("and", jnp.bitwise_and, -1),
    "reduce_or": ("or", jnp.bitwise_or, 0),
    "reduce_prod": ("mul", jnp.multiply, 1),
    "reduce_sum": ("add", jnp.add, 0),
}


def is_zero(entry: Entry) -> bool:
    """Whether it is the constant +0 or -0."""
    return are_constant(entry) and bool(entry == 0)


def apply(name: str, plain: Operation, dtype: np.dtype, *operands: Entry, zero: Array | None = None) -> Entry:
    """`plain(*operands)`, which is the primitive `name`. Without a `zero`, x + 0 is taken to be x."""
    first, last = operands[0], operands[-1]
    if name in _IN_NUMPY and are_constant(*operands):
        # NumPy and XLA differ in integer division, and in how they convert NaN and large floats to integers.
        if dtype.kind in "iu" and (name == "div" or first.dtype.kind == "f"):
            return plain(*jax.lax.optimization_barrier(operands))
        with np.errstate(all="ignore"):
            return np.asarray(_IN_NUMPY[name](*operands)).astype(dtype)[()]
    if name == "select_n":
        cases = operands[1:]
        if are_constant(first) and 0 <= int(first) < len(cases):
            return cases[int(first)]
        if are_constant(*cases) and len({case.tobytes() for case in cases}) == 1:
            return last
    if name in ("add", "add_any", "mul") and are_constant(first):
        first, last = last, first
    if name in ("mul", "div") and are_constant(last) and last == 1:
        return first
    if name in ("add", "add_any", "sub") and is_zero(last):
        adds_plus_zero = dtype.kind == "f" and np.signbit(last) == (name == "sub")
        return jnp.add(first, zero.astype(dtype)) if adds_plus_zero and zero is not None else first
    return plain(*operands)


def reduced(reduction: str, entries: Sequence[Entry], dtype: np.dtype, zero: Array | None) -> Entry:
    """A sum, product, `all` or `any`."""
    name, plain, empty = REDUCTIONS[reduction]
    if len(entries) == 1:
        return entries[0]
    # A sum starts at +0 and is then never -0, so only its first addition of a zero counts.
    start = np.array(empty).astype(dtype)[()]
    terms = [entry for entry in entries if name != "add" or not is_zero(entry)]
    combine = partial(apply, name, plain, dtype)
    return reduce(combine, terms[1:], combine(start, terms[0], zero=zero)) if terms else start


def dot(row: Sequence[Entry], column: Sequence[Entry], dtype: np.dtype, zero: Array) -> Entry:
    """The sum of the products."""
    pairs = list(zip(row, column, strict=True))
    # Products with a zero come first. Their sum is often the same for several entries, and XLA then computes it once.
    with_zero = [pair for pair in reversed(pairs) if any(map(is_zero, pair))]
    others = [pair for pair in pairs if not any(map(is_zero, pair))]
    products = [apply("mul", jnp.multiply, dtype, *pair) for pair in with_zero + others]
    has_square = any(left is right for left, right in pairs)  # Then the sum cannot be -0.
    return reduced("reduce_sum", products, dtype, None if has_square else zero)
