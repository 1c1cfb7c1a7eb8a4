"""A rewritten program must give the results of the plain one, NaN and infinities included."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxprog.numerics import unrolling
from jaxprog.numerics.storing import with_shared_values_stored

pytestmark = pytest.mark.quick

NUMBERS = np.array([0, 0, -0.0, -0.0, 1, 1, -1, 2, -0.5, 4, np.inf, -np.inf, np.nan], np.float32)
# Each takes two vectors and a matrix, of size 3. Reciprocals turn the sign of a zero into the sign of an infinity.
OPERATIONS = [
    lambda x, y, m: x + y,
    lambda x, y, m: x - y,
    lambda x, y, m: x * y,
    lambda x, y, m: x / y,
    lambda x, y, m: 1 / (x + y),
    lambda x, y, m: 1 / (x - y),
    lambda x, y, m: m @ x,
    lambda x, y, m: 1 / (x @ m),
    lambda x, y, m: jnp.outer(x, y).T @ x,
    lambda x, y, m: y / x.sum(),
    lambda x, y, m: y * (m * x).prod(1),
    lambda x, y, m: jnp.where(x > 0, m[0], m[1]),
    lambda x, y, m: jnp.where((x != y).all() | (x <= y).any(), x, -y),
    lambda x, y, m: jnp.sqrt(jnp.abs(x)) * jnp.isfinite(y),
    lambda x, y, m: x.astype(int).astype(float) * y,
    lambda x, y, m: 1 / x.at[1].add(y[0]),
    lambda x, y, m: x.at[1:].set(y[np.array([2, 0])]),
    lambda x, y, m: x.at[0].apply(jnp.negative),
    lambda x, y, m: jnp.pad(x[::-2], (1, 0)) * y,
    lambda x, y, m: jnp.diag(x) @ jnp.roll(y, 1),
    lambda x, y, m: jnp.cumsum(x) * y,
]


def random_program(rng, first):
    """Three operations on the carry, the row, constants and earlier results. The first is `OPERATIONS[first]`."""
    chosen = [first, *rng.integers(len(OPERATIONS), size=2)]
    constants, matrix = rng.choice(NUMBERS, (2, 3)), rng.choice(NUMBERS[:-2], (3, 3))
    operands = [rng.choice(4 + done, 2, replace=False) for done in range(len(chosen))]

    def step(carry, row):
        values = [carry, row, *map(jnp.asarray, constants)]
        for operation, (x, y) in zip(chosen, operands, strict=True):
            values.append(OPERATIONS[operation](values[x], values[y], jnp.asarray(matrix)))
        return values[-1], jnp.stack(values[4:])

    return step


def assert_same(ours, plain):
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6, strict=True), ours, plain)


@pytest.mark.parametrize("seed", range(2))
def test_random_programs_give_the_plain_results(seed):
    rng = np.random.default_rng(seed)
    steps = [random_program(rng, first) for first in range(len(OPERATIONS))]
    starts, rows = rng.choice(NUMBERS, (500, 3)), rng.choice(NUMBERS, (500, 2, 3))

    def results(scan, steps):
        return jax.jit(jax.vmap(lambda start, rows: [scan(step, start, rows) for step in steps]))(starts, rows)

    for step, ours, plain in zip(steps, results(unrolling.scan, steps), results(jax.lax.scan, steps), strict=True):
        # JAX has two answers for -0 + 0: under `jit` it drops the addition if it finds that the 0 is a constant.
        if not np.allclose(ours[1], plain[1], rtol=1e-5, atol=1e-6, equal_nan=True):
            with jax.disable_jit():
                [plain] = results(jax.lax.scan, [step])
        assert_same(ours, plain)


@pytest.mark.parametrize(
    ("function", "x", "expected"),
    [
        (lambda x: x + jnp.zeros(2) / jnp.array([0.0, 1]), [1, 1], [np.nan, 1]),
        (lambda x: jnp.eye(2) @ x, [1, np.inf], [np.nan, np.inf]),
        (lambda x: 0 / x, [0, np.nan], [np.nan, np.nan]),
        (lambda x: 1 / (x + np.array([0, 1])), [-0.0, 1], [np.inf, 0.5]),
        (lambda x: 1 / (-np.ones((2, 2)) @ x), [0, 0], [np.inf, np.inf]),
        (lambda x: 1 / jnp.where(x > 0, 0.0, -0.0), [1, -1], [np.inf, -np.inf]),
    ],
)
def test_zeros_follow_ieee_arithmetic(function, x, expected):
    found = unrolling.scan(lambda _, row: (None, function(row)), None, np.array([x], np.float32))[1]
    np.testing.assert_array_equal(found[0], expected)


def primitive_named(name):
    """A primitive that multiplies by its parameter `factor`."""
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda x, factor: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x, factor: x * factor, multiple_results=False))
    return primitive


def through_a_reference(x):
    reference = jax.new_ref(x)
    reference[0] += 1
    return reference[...]


WITHOUT_A_RULE = {
    "primitive": lambda x: primitive_named("new").bind(x, factor=3),
    "parameter": lambda x: x + primitive_named("neg").bind(jnp.arange(3.0), factor=3),
    "float16": lambda x: (x.astype(jnp.float16) + jnp.array([2047, -1, -2], jnp.float16)).sum(),
    "complex": lambda x: jnp.imag(jax.lax.complex(x / 0, x) * np.array([1, 2, 1], np.complex64)),
    "wider product": lambda x: jnp.dot(*[(40 * x).astype(jnp.int8)] * 2, preferred_element_type=jnp.int32),
    "boolean product": lambda x: (x > 1) @ np.ones((3, 3), bool),
    "integer division": lambda x: x + jax.lax.div(jnp.arange(3), jnp.array([0, 2, -3])),
    "random key": lambda x: jax.random.bits(jax.random.key(x[0].astype(int)), (2,)) % 100,
    "side effect": through_a_reference,
}


@pytest.mark.parametrize("name", WITHOUT_A_RULE)
def test_what_has_no_rule_gives_the_plain_result(name):
    given = lambda _, row: (None, WITHOUT_A_RULE[name](row)), None, np.array([[1, 2, 3]], np.float32)
    jax.tree.map(np.testing.assert_array_equal, unrolling.scan(*given), jax.lax.scan(*given))


def test_an_empty_scan_and_a_promoted_carry_give_the_plain_results():
    for start, rows in [(1.0, np.ones(0, np.float32)), (1, np.full(2, 0.5, np.float32))]:
        given = lambda total, row: (total + row, row), start, rows
        assert_same(unrolling.scan(*given), jax.lax.scan(*given))


MATRIX = np.random.default_rng(2).normal(size=(3, 3))
WAYS_TO_WRITE_A_MODEL = {
    "products": lambda x: MATRIX @ x + x @ np.eye(3) + jnp.einsum("ij,j->i", jnp.outer(x, x), x).prod(),
    "indices": lambda x: x.at[0].add(x[-1]).at[1:].set(x[np.array([2, 0])]).at[np.array([1, 1])].add(0.5),
    "shapes": lambda x: jnp.pad(x[::-1][::2], (1, 0)) + jnp.diag(x).T.reshape(9)[::4] + jnp.roll(x, 1),
    "traced index": lambda x: x * x[jnp.argmax(x)] + jnp.take(x, np.array([0, 1, 7]), mode="clip"),
    "branches": lambda x: jnp.where((x > 0).any() & (x < 9).all(), jax.nn.relu(x), jnp.clip(x, -1, 1)) + jnp.cumsum(x),
    "control flow": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.exp, x) + jnp.linalg.solve(MATRIX, x),
    "constants": lambda x: 0 - x * 1 + 0 / (2 + x**2) + jnp.arange(3) / 2 + (jnp.arange(3) // 2) * x,
}


@pytest.mark.parametrize("name", WAYS_TO_WRITE_A_MODEL)
def test_unrolling_changes_neither_values_nor_gradients(x64, name):
    def run(scale, inputs, unroll):
        def step(x, row):
            x = jnp.tanh(scale * WAYS_TO_WRITE_A_MODEL[name](x + row))
            return x, x[:2]

        last, outputs = unrolling.scan(step, jnp.zeros(3), inputs, unroll)
        return last.sum() + outputs.prod(), outputs

    def both(inputs):
        return [jax.value_and_grad(run, has_aux=True)(0.3, inputs, unroll) for unroll in (True, False)]

    ours, plain = jax.jit(jax.vmap(both))(np.random.default_rng(3).normal(size=(4, 5, 3)))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-14), ours, plain)


def test_a_large_table_in_a_small_step_is_not_unrolled():
    table = np.ones((40, 40), np.float32)
    traced = jax.make_jaxpr(lambda rows: unrolling.scan(lambda x, row: (x + (row * table).sum(), None), 0.0, rows)[0])
    assert len(str(traced(np.ones(3, np.float32))).splitlines()) < 50


def test_storing_shared_values_changes_no_result():
    def function(x):
        shared = sum(x * power + jnp.abs(x - power) for power in range(6))
        return {"sum": (shared * x)[:7].sum(), "rest": (shared - 1, shared > 0)}

    x = np.append(np.random.default_rng(0).normal(size=7), NUMBERS).astype(np.float32)
    stored = partial(with_shared_values_stored, function)
    assert "div" in str(jax.make_jaxpr(stored)(x))
    jax.tree.map(np.testing.assert_array_equal, stored(jnp.asarray(x)), function(jnp.asarray(x)))


def test_storing_leaves_a_function_with_side_effects_alone():
    def function(x):
        reference = jax.new_ref(x)
        for _ in range(12):
            reference[...] += 1
        return reference[...]

    assert jax.jit(partial(with_shared_values_stored, function))(1.0) == 13
