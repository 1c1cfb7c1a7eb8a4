"""Bulk random draws that compile to one vectorised loop.

On a CPU, `jax.random` runs its Threefry rounds as a loop over whole arrays. Here the same generator (Threefry-2x32
with 20 rounds; Salmon et al. 2011) is straight-line code that fuses with whatever uses the draws. As with
`jax.random`, use a key for one call only.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxprog.errors import InputError
from jaxprog.numerics.tracing import float_dtype, is_traced
from jaxprog.numerics.vectorising import in_any_unit

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LARGE_MEAN = 60
_PARITY = np.uint32(0x1BD11BDA)

Words = UInt32[Array, "..."]
Key = UInt32[np.ndarray, "2"]
Seed = PRNGKeyArray | int | None


def as_key(key: Seed) -> Key:
    """A user's key or seed as two plain words, which NumPy can slice and files can hold. None is seed 0."""
    words = key_words(key)
    return words if is_traced(words) else np.asarray(words)


def key_words(key: Seed) -> Key:
    """`as_key` without a transfer to the host. A seed may be traced."""
    if key is None or isinstance(key, int | np.integer):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    is_seed = not key.shape and jnp.issubdtype(key.dtype, jnp.integer)
    words = jax.random.key_data(jax.random.key(key) if is_seed else key)
    if words.ndim > 1:
        raise InputError(f"Give one key, not {len(words)}. To run with each of them, use jax.vmap.")
    return words if len(words) == 2 else words[-2:]  # type: ignore[return-value]


def random_words(key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Words, Words]:
    """Two independent arrays of 32 random bits."""
    first, second = jax.random.key_data(key)
    schedule = (first, second, first ^ second ^ _PARITY)
    # `jax.random.split` and `fold_in` count with a first word of 0, so these draws never repeat a derived key.
    a = jnp.full(shape, first + np.uint32(1))
    b = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + second
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + np.uint32(group)
    return a, b


def split(key: PRNGKeyArray, count: int = 2) -> UInt32[Array, "count 2"]:
    """New keys, like `jax.random.split` but in straight-line code. Draw nothing else from the key."""
    return jnp.stack(random_words(key, (count,)), axis=-1)


def numbered(key: PRNGKeyArray, count: int) -> UInt32[Array, "count 2"]:
    """A key for each particle, at no cost: keys that differ at all give independent draws. Use the key for no more."""
    return jax.random.key_data(key) + np.outer(np.arange(count) * 0x9E3779B9 % 2**32, [1, 0]).astype(np.uint32)


def to_uniform(words: Words) -> Float[Array, "..."]:
    """Random words as numbers strictly between 0 and 1."""
    dtype = float_dtype()
    return jnp.minimum(((words >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31, 1 - np.finfo(dtype).epsneg)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Uniform draws strictly between 0 and 1."""
    return to_uniform(random_words(key, shape)[0])


def normal(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Standard normal draws by Box and Muller (1958). They reach 6.6 standard deviations."""
    if not math.prod(shape):
        return jnp.zeros(shape)
    radial, angular = random_words(key, shape)
    return jnp.sqrt(-2 * jnp.log(to_uniform(radial))) * _sine((to_uniform(angular) - 0.5) * np.pi)


def poisson(key: PRNGKeyArray, mean: Float[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Poisson counts by inversion. Above a mean of 60 they are rounded normal draws, corrected for skew."""
    level, mean = uniform(key, shape), jax.lax.stop_gradient(jnp.asarray(mean, float_dtype()))
    is_large = mean > _LARGE_MEAN
    small = jnp.where(is_large, 0, mean)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        count, chance, below, _ = carry
        # Rounding can keep the sum of the chances below a level that is very near 1.
        return jnp.any((level > below) & ((chance > 1e-10) | (count < small)))

    def add_one(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, chance, below, found = carry
        following = chance * small / (count + 1)
        return count + 1, following, below + following, found + ((level > below) & ((chance > 1e-10) | (count < small)))

    found = jax.lax.while_loop(unfinished, add_one, (jnp.zeros(()), *[jnp.exp(-small)] * 2, jnp.zeros(shape)))[3]

    def from_normals() -> Array:
        score = jax.scipy.special.ndtri(level)
        return jnp.where(is_large, jnp.round(mean + jnp.sqrt(mean) * score + (score**2 - 1) / 6), found)

    return jax.lax.cond(in_any_unit(is_large.any()), from_normals, lambda: found)


def _sine(angle: Float[Array, "..."]) -> Float[Array, "..."]:
    """Taylor's series, within 1e-7 up to a right angle. XLA's own sine is not vectorised on a CPU."""
    series = jnp.zeros_like(angle)
    for power in (11, 9, 7, 5, 3, 1):
        series = 1 / math.factorial(power) - series * angle**2
    return angle * series
