import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxprog.numerics import draws
from jaxprog.numerics.derivatives import while_loop
from jaxprog.numerics.matrices import gram, inverse, root
from jaxprog.numerics.optimise import maximise
from jaxprog.numerics.resampling import systematic
from jaxprog.numerics.roots import increasing_root
from jaxprog.numerics.special import expm1, mills_ratio, normal_cdf

KEY = jax.random.key(7)


def test_random_words_are_threefry():
    counters = np.array([1, 1, 1, 0, 1, 2], np.uint32)
    ours = jax.jit(draws.random_words, static_argnums=1)(KEY, (3,))
    np.testing.assert_array_equal(np.ravel(ours), threefry_2x32(jax.random.key_data(KEY), counters))


def test_draws_have_their_distributions():
    normal, uniform = jax.jit(lambda a, b: (draws.normal(a, (2, 10**6)), draws.uniform(b, (10**6,))))(
        *jax.random.split(KEY)
    )
    assert stats.kstest(np.ravel(normal), "norm").pvalue > 0.01
    assert stats.kstest(uniform, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(normal)[0, 1]) < 4e-3
    assert np.sum(np.abs(normal) > 4) == pytest.approx(4e6 * stats.norm.sf(4), abs=40)


def test_systematic_resampling_gives_each_particle_its_share():
    weights = np.random.default_rng(0).exponential(size=(200, 64)) ** 4
    weights[:, ::3] = 0
    weights[0] = np.tile([1, 0, 0, 1e-30], 16)
    resample = jax.jit(jax.vmap(lambda key, row: systematic(key, row, 100)))
    for row, ancestors in zip(weights, np.asarray(resample(jax.random.split(KEY, 200), weights)), strict=True):
        counts = np.bincount(ancestors, minlength=64)
        assert len(counts) == 64
        assert np.abs(counts - 100 * row / row.sum()).max() < 1 + 1e-4
        assert not counts[row < 1e-20].any()


def test_root_of_a_singular_covariance(x64):
    rows = np.random.default_rng(1).normal(size=(5, 4)) * [1, 0, 1e3, 1e-3]
    np.testing.assert_allclose(jax.jit(lambda matrix: gram(root(matrix)))(rows.T @ rows), rows.T @ rows, rtol=1e-10)


def test_mills_ratio(x64):
    z = np.array([0, 1, 7.9, 8, 8.1, 26.6 * 2**0.5, 1e3, 1e12])
    np.testing.assert_allclose(jax.jit(mills_ratio)(z), special.erfcx(z / 2**0.5) * (np.pi / 2) ** 0.5, rtol=1e-12)


def test_roots_far_from_the_start_and_beyond_flat_stretches(x64):
    roots = np.array([-300, -1, 0, 1e-3, 40.0])
    search = jax.vmap(lambda at: increasing_root(lambda x: jnp.tanh(x - at) ** 3 + jnp.tanh(x - at), jnp.zeros(())))
    np.testing.assert_allclose(jax.jit(search)(roots), roots, atol=1e-8)


def test_ascent_follows_a_curved_ridge(x64):
    def rosenbrock(x):
        return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    found = jax.jit(lambda start: maximise(rosenbrock, start))(np.array([-1.2, 1, 0.5]))
    assert found.converged
    np.testing.assert_allclose(found.point, 1, atol=1e-6)


@pytest.mark.parametrize(("precise", "tolerance"), [(True, 1e-12), (False, 2e-5)])
def test_special_functions_keep_their_relative_precision(precise, tolerance):
    small, scores = np.array([-30, -0.31, -0.29, 1e-12, 0.29, 0.31, 5]), np.linspace(-12, 8, 81)
    with jax.enable_x64(precise):
        np.testing.assert_allclose(expm1(small), np.expm1(small), rtol=tolerance)
        np.testing.assert_allclose(normal_cdf(scores), stats.norm.cdf(scores), rtol=tolerance)


def test_the_inverse_without_pivoting():
    matrix = np.random.default_rng(0).normal(size=(5, 5)) + 6 * np.eye(5)
    np.testing.assert_allclose(inverse(matrix), np.linalg.inv(matrix), atol=1e-6)


def test_a_while_loop_has_a_gradient_up_to_its_limit_on_passes(x64):
    def power(base, passes):
        def multiply(args, carry):
            return carry[0] + 1, carry[1] * args[0]

        return while_loop(lambda args, carry: carry[0] < args[1], multiply, (base, passes), (0, 1.0))[1]

    base, passes = 1.001, np.array([0, 1, 16, 17, 300, 4096, 4097])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(power), (None, 0)))(base, passes)
    np.testing.assert_allclose(values, np.where(passes > 4096, np.nan, base**passes), rtol=1e-11)
    np.testing.assert_allclose(slopes, np.where(passes > 4096, np.nan, passes * base ** (passes - 1)), rtol=1e-11)
    assert jax.jit(jax.hessian(power))(2.0, 5) == 160
    assert power(1.0, 5000) == 1
