"""Exact gamma draws by Marsaglia and Tsang's (2000) rejection, a whole block at a time."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxprog.numerics import draws
from jaxprog.numerics.derivatives import with_derivative
from jaxprog.numerics.vectorising import each_heavy_unit

Block = Float[Array, "..."]

# A block is redrawn until its last draw is accepted, which takes about three rounds at this size.
_BLOCK = 2048


def gamma(key: PRNGKeyArray, shape: Float[ArrayLike, "..."]) -> Block:
    """A Gamma(shape, 1) draw for each entry of `shape`."""
    return jnp.exp(log_gamma_ratio(key, shape)) * shape


def log_gamma_ratio(key: PRNGKeyArray, shape: Float[ArrayLike, "..."]) -> Block:
    """log(G / shape) for G ~ Gamma(shape, 1). It neither underflows at small shapes nor loses digits at large ones."""
    return with_derivative(_draw, _reparameterised, key, jnp.asarray(shape, float))


def _reparameterised(log_ratio: Block, at: tuple[PRNGKeyArray, Block], key: PRNGKeyArray, moved: Block) -> Block:
    """Each draw keeps its level of the distribution function as the shape moves (Figurnov, Mohamed and Mnih 2018)."""
    shape, log_draw = at[1], log_ratio + jnp.log(at[1])
    tiny, large = log_draw < -20, shape > 100
    ordinary, draw = jnp.where(tiny | large, 1, shape), jnp.exp(jnp.where(tiny | large, 0, log_draw))
    # Near zero the distribution function is a power, and at large shapes the cube root of a draw is normal.
    of_draw = jnp.where(
        tiny, (jax.lax.digamma(shape + 1) - log_draw) / shape, jax.lax.random_gamma_grad(ordinary, draw) / draw
    )
    cube_root = (1 / (6 * shape) - 1.5 * jnp.expm1(log_ratio / 3)) / (shape * jnp.exp(log_ratio / 3))
    return jax.lax.stop_gradient(jnp.where(large, cube_root, of_draw - 1 / shape)) * moved


def _draw(key: PRNGKeyArray, shape: Block) -> Block:
    if shape.size <= _BLOCK:
        return _block(key, shape)
    count = -(-shape.size // _BLOCK)
    shapes = jnp.pad(shape.ravel(), (0, count * _BLOCK - shape.size), constant_values=1).reshape(count, _BLOCK)
    blocks = jax.random.split(key, count), shapes
    drawn = each_heavy_unit(_block, (), blocks)
    return drawn.ravel()[: shape.size].reshape(shape.shape)


def _block(key: PRNGKeyArray, shape: Block) -> Block:
    # A shape below 1 is drawn at shape + 1, and shrunk by a power of a uniform.
    small = shape < 1
    offset = jnp.where(small, 2 / 3, -1 / 3)
    centre = shape + offset
    width = 1 / jnp.sqrt(9 * centre)
    first, second = jax.random.key_data(key)

    def stream(number: Array | int) -> PRNGKeyArray:
        """Threefry is a block cipher, so keys that differ at all give unrelated draws."""
        return jnp.stack([first, second ^ (jnp.uint32(number) * jnp.uint32(0x9E3779B9))])

    def attempt(carry: tuple[Block, Array]) -> tuple[Block, Array]:
        kept, done = carry
        t = width * draws.normal(stream(2 * done + 1), shape.shape)
        bound = 3 * centre * _log_remainder(t)
        accepted = (t > -1) & (jnp.log(draws.uniform(stream(2 * done + 2), shape.shape)) < bound)
        # A shape that is NaN or infinite accepts nothing, and must not keep the loop going.
        return jnp.where((kept == -1) & (accepted | ~(width > 0)), t, kept), done + 1

    t, _ = jax.lax.while_loop(lambda carry: (carry[0] == -1).any(), attempt, (jnp.full_like(shape, -1), jnp.uint32(0)))
    shrink = jnp.where(small, jnp.log(draws.uniform(key, shape.shape)) / shape, 0)
    return 3 * _log1p(t) + _log1p(offset / shape) + shrink


def _log_remainder(t: Block) -> Block:
    """log(1 + t) less its first three Taylor terms."""
    return jnp.where(jnp.abs(t) < 0.1, _series(t, 4), jnp.log(1 + t) - t * (1 - t * (1 / 2 - t / 3)))


def _log1p(t: Block) -> Block:
    """XLA's own is not vectorised on a CPU."""
    return jnp.where(jnp.abs(t) < 0.1, _series(t, 1), jnp.log(1 + t))


def _series(t: Block, lowest: int) -> Block:
    """Taylor's series of log(1 + t) from a power on, to rounding error for |t| < 0.1."""
    total = jnp.zeros_like(t)
    for power in reversed(range(lowest, lowest + math.ceil(-math.log10(jnp.finfo(t.dtype).eps)))):
        total = total * t - (-1) ** power / power
    return total * t**lowest
