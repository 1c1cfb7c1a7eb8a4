"""A program that runs on NumPy gives what the compiled program gives, on awkward numbers too."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular

from jaxprog.numerics.on_numpy import on_numpy

AWKWARD = [np.nan, np.inf, -np.inf, 0.0, 0.5, -2.5, 1.0, 3e9, -3e9]


def interpreted(function, *arguments):
    """The results, or None if it would be compiled whole; and how many parts were compiled."""
    parts = []

    def compiler(part, types):
        parts.append(part)
        return jax.jit(part).lower(*types).compile()

    run = on_numpy(jax.jit(function).trace(*arguments).jaxpr, compiler)
    return run and run(*arguments), len(parts)


def assert_same(function, *arguments, parts=0):
    before = [np.copy(each) for each in arguments]
    (found, compiled), expected = interpreted(function, *arguments), jax.tree.leaves(jax.jit(function)(*arguments))
    assert compiled == parts
    for place, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), place
        if ours.dtype.kind == "f":
            tolerance = 200 * np.finfo(ours.dtype).eps
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, err_msg=str(place))
        else:
            np.testing.assert_array_equal(ours, theirs, str(place))
    for now, then in zip(arguments, before, strict=True):
        np.testing.assert_array_equal(now, then)


def elementwise(x, y, i):
    unary = "abs acos acosh asin asinh atan atanh cbrt ceil cosh exp exp2 expm1 floor is_finite log log1p logistic neg"
    unary += " round rsqrt sign sinh sqrt square tanh erf erfc erf_inv"
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    tame, scalar = jnp.clip(x, -1.2, 1.2), x[0, 0, 0]
    return (
        [getattr(lax, name)(each) for name in unary.split() for each in (x, scalar)],
        [getattr(lax, name)(each, y) for name in binary.split() for each in (x, scalar)],
        [x**power for power in (-3, 0, 1, 2, 5)],
        (jnp.sin(tame), jnp.cos(tame), jnp.tan(tame), jnp.rint(x), x**i, special.gammaln(jnp.abs(tame) + 2)),
        (special.ndtri(tame), jnp.polyval(y[0, 0], tame), jax.grad(lambda x: jnp.tanh(x).sum())(tame)),
        (lax.clamp(-jnp.abs(y), x, jnp.ones_like(x)), jnp.where(x > y, x, 1), lax.select_n(i % 3, x, y, -x)),
        [x.astype(dtype) for dtype in (np.int32, np.int8, np.uint32, bool, np.float32)],
    )


def integers(x, y, i):
    j, words = jnp.flip(i), i.astype(np.uint32) * np.uint32(0x9E3779B9)
    shifts = lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical
    return (
        (lax.div(i, j), lax.rem(i, j), i // j, i % j, i & j, i | j, i ^ j, ~i, ~(i > j), jnp.sign(i), i**3),
        [shift(each, (6 * jnp.abs(j)).astype(each.dtype)) for shift in shifts for each in (i, words)],
        (words + words, lax.bitcast_convert_type(i.astype(np.float32), np.int32), i.astype(np.int8).sum(dtype=np.int8)),
    )


def shapes_and_reductions(x, y, i):
    long = jnp.tile(x, (8, 2, 1))
    running = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin
    return (
        (x.T, x[None, ::2, 1:], x[::-1], jnp.stack([x, y], 2), jnp.unstack(x, axis=1), jnp.split(x, [1, 2], 2)),
        (jnp.concatenate([x, y], 1), lax.reshape(x, (5, 12), (2, 0, 1)), lax.pad(x, x[0, 0, 0], [(1, 2, 1)] * 3)),
        (jnp.broadcast_to(x[:, :1], (50, 3, 4, 5)), lax.broadcasted_iota(np.int32, (2, 3, 4), 1)),
        [each(jnp.abs(x), axis) for each in (jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all) for axis in (1, (0, 2))],
        (jnp.abs(long).sum(2), (long > 0).any(2), jnp.prod(i, 0), jnp.argmax(x, 1), jnp.argmin(x, 2)),
        [each(i, 1, reverse) for each in running for reverse in (False, True)],
        (jnp.sort(x, 1), jnp.argsort(x, 0), lax.sort((i, x, y), 2, num_keys=2), jnp.searchsorted(jnp.sort(x[0, 0]), y)),
    )


def indexing(x, y, i):
    """The indices reach outside the array on both sides."""
    rows, start, apart = i[0, 0], i[0, 0, :3], jnp.arange(4) * 2 + i[0, 0, 0]
    changes = [
        getattr(x.at[rows, :, rows], name)(y[0].T, mode=mode)
        for name in ("add", "multiply", "min", "max")
        for mode in ("drop", "clip")
    ]
    return (
        [x.at[rows, 1:, i[0, :, :]].get(mode=mode) for mode in ("clip", "fill")],
        (jnp.take_along_axis(x, i, 1), jnp.take(i, rows, 2), jax.vmap(lambda x, i: x[i[0], ::2])(x, i), changes),
        (lax.dynamic_slice(x, start, (2, 2, 3)), lax.dynamic_update_slice(x, y[:2, :2], start)),
        jax.vmap(lambda x, i: lax.dynamic_update_slice(x, x[:2, :2] + 1, i[0, :2]))(x, i),
        jax.vmap(lambda x, i: x.at[i[0, 0]].set(7.0))(x, i),
        x.at[:, jnp.abs(i[0, 0, 0]) + apart - apart[0]].set(y, mode="drop"),
    )


def matrices(x, y, i):
    x, y = (jnp.tanh(jnp.nan_to_num(each)) for each in (x, y))
    square = x @ x.mT + 3 * jnp.eye(4)
    values, vectors = jnp.linalg.eigh(square)
    solve = partial(lax.linalg.triangular_solve, square, square.mT * y[..., :4])
    flags = [dict(zip(("left_side", "lower", "transpose_a", "unit_diagonal"), each, strict=True)) for each in FLAGS]
    return (
        (jnp.einsum("abc,adc->dab", x, y), jnp.einsum("abc,abc->", x, y), x[0] @ y[0, 0], i[0] @ i[1].T),
        (
            jnp.linalg.cholesky(square * jnp.array([1, -1, 1])[:, None, None]),
            values,
            vectors * values[:, None] @ vectors.mT,
        ),
        ([solve(**each) / 100 for each in flags], solve_triangular(square[0], y[0])),
    )


def loops(x, y, i):
    def halved(start):
        return lax.while_loop(lambda carry: carry[0] > 0, lambda carry: (carry[0] - 1, carry[1] / 2), (start, y[0, 0]))

    return (
        [lax.scan(lambda c, row: (c * y[0] + row, (c, c.max())), x[0], x, reverse=each) for each in (False, True)],
        (lax.scan(lambda c, _: (c + 1, c), i, length=2), halved(i[0, 0, 0]), jax.vmap(halved)(i[0, 0])),
        (lax.switch(i[0, 0, 0], [jnp.abs, jnp.negative, jnp.exp], x), lax.cond(x[0, 0, 0] > 0, jnp.abs, jnp.sign, y)),
        (lax.platform_dependent(x, cpu=jnp.abs, default=jnp.sign), jax.checkpoint(jnp.abs)(x), jax.nn.relu(x)),
    )


FLAGS = [tuple(map(bool, each)) for each in np.ndindex(2, 2, 2, 2)]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("function", [elementwise, integers, shapes_and_reductions, indexing, matrices, loops])
def test_it_equals_the_compiled_program(function, x64):
    with jax.enable_x64(x64):
        for seed in range(6):
            rng, shape = np.random.default_rng(seed), (2, 3, 4, 5)
            numbers = np.where(rng.random(shape) < 0.2, rng.choice(AWKWARD, shape), rng.normal(size=shape))
            x, y = numbers.astype(np.float64 if x64 else np.float32)
            assert_same(function, x, y, rng.integers(-7, 8, shape[1:], np.int32))


def padding(x):
    """Enough work that the program is not better compiled whole."""
    return [jnp.abs(x + number) for number in range(200)]


def test_a_long_loop_an_unknown_operation_and_random_keys_are_compiled_by_themselves():
    x = np.arange(1, 4, dtype=np.float32)
    assert_same(lambda x: (lax.fori_loop(0, 100_000, lambda _, x: jnp.sqrt(x + 1), x), padding(x)), x, parts=1)
    assert_same(lambda x: (special.gammainc(x, x), x.at[1].apply(jnp.sin), padding(x)), x, parts=2)
    assert_same(lambda x: (jax.random.key_data(jax.random.key(x[0].astype(int))), padding(x)), x, parts=2)


def test_large_arrays_and_side_effects_are_left_to_the_compiler():
    assert interpreted(lambda x: jnp.exp(x[:, None] * x).sum(), np.ones(10_000, np.float32)) == (None, 0)
    assert interpreted(lambda x: jax.debug.print("{}", x), np.ones(1, np.float32)) == (None, 0)
