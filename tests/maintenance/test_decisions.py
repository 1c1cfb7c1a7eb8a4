"""Decisions from predicted lives, and how the lives are shown."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import jaxprog as jp
from benchmarks import counts
from benchmarks.replacement import compare
from jaxprog.maintenance.spares import count_of, factor_slopes, poisson_binomial

# Known drift and no noise to speak of, so that life is inverse Gaussian.
MODEL = jp.WienerProcess(drift=1.0, diffusion=0.8, noise_sd=1e-4)
LEVELS = np.array([2.0, 8.0, 5.0, 12.0])


def exact(gap):
    return stats.invgauss(0.64 / gap, scale=gap**2 / 0.64)


def predicted(levels=LEVELS, model=MODEL, units=None, **options):
    return jp.predict(model, jp.Fleet.from_arrays([5.0], np.array(levels)[:, None], units=units), 10, **options)


@pytest.fixture(scope="module")
def life():
    return predicted()


def test_ranking(life):
    table = life.ranking(4)
    assert list(table.unit) == [3, 1, 2, 0]
    assert_allclose(table.p_within, [1, *exact(np.array([2, 5, 8])).cdf(4)], rtol=1e-4)
    assert list(life.ranking(0).unit) == [3, 1, 2, 0]
    assert list(life.ranking([50, 0.1, 4, 4]).unit) == [3, 0, 2, 1]


def test_failure_count_is_that_of_every_outcome(life):
    chances, expected = exact(10 - LEVELS[:3]).cdf(5), np.zeros(4)
    for outcome in itertools.product([False, True], repeat=3):
        expected[sum(outcome)] += np.where(outcome, chances, 1 - chances).prod()
    assert_allclose(life.failure_count(5), expected, rtol=1e-3)
    for count, enough in enumerate(np.cumsum(expected)[:-1]):
        assert [life.spares(5, enough - 1e-3), life.spares(5, enough + 1e-3)] == [count, count + 1]


@pytest.mark.parametrize("units", [0, 1, 4, 50_000])
def test_equal_chances_give_the_binomial(units):
    assert_allclose(
        poisson_binomial(np.full(units, 0.3)), stats.binom.pmf(np.arange(units + 1), units, 0.3), atol=1e-12
    )


def test_a_shared_error_gives_the_count_of_a_gaussian_copula():
    rng = np.random.default_rng(0)
    chances, slopes = rng.uniform(0.02, 0.9, 200), rng.uniform(-0.2, 1, 200)
    intercepts = stats.norm.ppf(chances) * np.hypot(1, slopes)
    draws = stats.zscore([-1.5, -0.7, -0.2, 0.2, 0.7, 1.5])
    assert_allclose(factor_slopes(chances, np.outer(slopes, draws - draws.mean())), slopes)
    found = count_of(chances, slopes)
    drawn = np.sum(rng.normal(size=(20_000, 200)) < intercepts + slopes * rng.normal(size=(20_000, 1)), axis=1)
    assert found @ np.arange(201) == pytest.approx(chances.sum(), rel=1e-4)
    # Kolmogorov's distance exceeds this once in a thousand samples.
    assert_allclose(np.cumsum(found), np.cumsum(np.bincount(drawn, minlength=201)) / 20_000, atol=1.95 / 20_000**0.5)


@pytest.mark.parametrize("model", ["wiener", "auto"])
@pytest.mark.sampled(2)
@pytest.mark.optimised
def test_the_count_is_covered_only_with_the_error_of_the_fit(model):
    with jp.batching(chunk_size=16):
        shared, independent = counts.coverage(model, fits=60, train=8)
    assert shared == pytest.approx(0.9, abs=2.5 * (0.9 * 0.1 / 60) ** 0.5)
    assert independent < 0.7


@pytest.mark.parametrize("ratio", [2, 10, 1000])
def test_replacement_time_minimises_the_cost_rate(life, ratio):
    for law, ours in zip(map(exact, 10 - LEVELS[:3]), life.replacement_time(ratio), strict=False):

        def rate(time, law=law):
            return (1 + (ratio - 1) * law.cdf(time)) / (5 + integrate.quad(law.sf, 0, time)[0])

        best = optimize.minimize_scalar(rate, bounds=(0, law.median()))
        assert ours == pytest.approx(best.x, abs=0.04 * law.std())
        assert rate(ours) == pytest.approx(best.fun, rel=1e-3)


def test_replacement_at_the_extremes(life):
    assert_array_equal(life.replacement_time(1), [np.inf, np.inf, np.inf, 0])
    assert_array_equal(life.replacement_time([2, 10, 2, 2])[1], life.replacement_time(10)[1])
    assert predicted([0.0], MODEL.replace(drift=-1.0), direction="rising").replacement_time(10) == np.inf
    assert predicted([2.0], horizon=1).replacement_time(10) == np.inf
    doubtful = predicted([5.0], MODEL.replace(drift_sd=2.0))
    assert doubtful.p_never > 1e-3
    assert 0 < doubtful.replacement_time(10) < doubtful.quantile(0.5)


@pytest.mark.extended
@pytest.mark.optimised
def test_the_policy_costs_less_than_the_best_fixed_age():
    with jp.batching(chunk_size=16):  # The other tests' size, so that their programs serve.
        costs = compare(128, (3, 10), uncertainty=None)
    for ours, fixed, at_failure in costs:
        assert ours < 0.9 * fixed < 0.9 * at_failure


def test_what_is_left_out_is_said():
    with pytest.warns(jp.JaxprogWarning, match="cannot follow"):
        life = predicted([2, 1e20])
    with pytest.warns(jp.JaxprogWarning, match="leaves out unit 1"):
        assert len(life.failure_count(5)) == 2
    assert list(np.isnan(life.replacement_time(5))) == [False, True]
    assert list(life.ranking(5).status) == ["ok", "diverged"]
    with pytest.warns(jp.JaxprogWarning, match="longer horizon"):
        predicted(horizon=1).spares(5)


@pytest.mark.parametrize(
    ("method", "arguments", "words"),
    [
        ("ranking", (-1,), "cannot be -1"),
        ("failure_count", ([1, 2],), "each of the 4 units"),
        ("spares", (1, 95), "between 0 and 1"),
        ("replacement_time", (0.2,), "at least 1"),
    ],
)
def test_bad_input_is_named(life, method, arguments, words):
    with pytest.raises(jp.InputError, match=words):
        getattr(life, method)(*arguments)


def test_it_shows_as_a_short_table():
    life = predicted(np.tile(LEVELS, 8), units=["<b>pump</b>", *range(31)])
    lines = repr(life).splitlines()
    assert lines[0].startswith("Remaining life of 32 units (8 failed, 24 ok); showing the first 16")
    assert len(lines) == 18
    assert lines[2].split()[:5] == ["<b>pump</b>", "5", "2", *(f"{q:.4g}" for q in exact(8).ppf([0.05, 0.5]))]
    assert "&lt;b&gt;pump" in life._repr_html_()
    assert "<b>" not in life._repr_html_()


def test_failures_of_replacements_are_counted_as_a_simulated_renewal_process_has_them(life):
    rng, new = np.random.default_rng(0), predicted([0.0])
    lives = [
        np.column_stack([exact(gap).rvs(20_000, random_state=rng), exact(10).rvs((20_000, 7), random_state=rng)])
        for gap in (8, 2, 5)
    ]
    failures = np.sum(np.cumsum(lives, axis=2) <= 30, axis=(0, 2))
    assert_allclose(life.failure_count(30, new=new)[:16], np.bincount(failures, minlength=16) / 20_000, atol=0.01)
    assert life.spares(30, 0.99, new=new) == np.quantile(failures, 0.99)
    with pytest.warns(jp.JaxprogWarning, match="replacements would fail too"):
        assert life.spares(30) == 3
    with pytest.raises(jp.InputError, match="one new unit"):
        life.spares(30, new=life)
