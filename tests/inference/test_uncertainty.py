"""Standard errors and posteriors against closed forms, and what the verbs do with them."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxprog as jp
from jaxprog.inference.fitting.laplace import balanced_scores
from jaxprog.inference.fitting.samplers import representatives
from jaxprog.results.summaries import SummaryTable

TRUTH = jp.WienerProcess(drift=1, drift_sd=0.2, diffusion=0.3, noise_sd=0.2, initial_sd=0.3)
TIMES, THRESHOLD, LEVELS = np.arange(1.0, 13), 20, [0.05, 0.5, 0.95]


def moments(drift, drift_sd, diffusion, noise_sd, initial_level, initial_sd):
    """Of one unit's readings."""
    covariance = initial_sd**2 + drift_sd**2 * np.outer(TIMES, TIMES) + diffusion**2 * np.minimum.outer(TIMES, TIMES)
    return initial_level + drift * TIMES, covariance + noise_sd**2 * np.eye(len(TIMES))


def draw(units, seed):
    values = np.random.default_rng(seed).multivariate_normal(*moments(1, 0.2, 0.3, 0.2, 0, 0.3), units)
    return jp.Fleet.from_arrays(TIMES, values)


def under_each_draw(fit):
    draws = fit.posterior.draws
    return [fit.model.replace(**dict(zip(draws, row, strict=True))) for row in zip(*draws.values(), strict=True)]


@pytest.fixture(scope="module")
def few():
    return jp.fit("wiener", draw(5, 0))


@pytest.fixture(scope="module")
def many():
    return jp.fit(jp.WienerProcess(), draw(192, 1))


@pytest.fixture(scope="module")
def fresh():
    return draw(8, 2).until(4)


def test_standard_errors_are_those_of_the_observed_information(many):
    values, best = draw(192, 1).values.reshape(192, -1), np.array(list(many.parameters.values()))
    steps = 1e-4 * np.eye(6)

    def height(point):
        return stats.multivariate_normal.logpdf(values, *moments(*point)).sum()

    def bend(a, b):
        return (height(best + a + b) - height(best + a - b) - height(best - a + b) + height(best - a - b)) / 4e-8

    expected = np.sqrt(np.diag(np.linalg.inv([[-bend(a, b) for a in steps] for b in steps])))
    np.testing.assert_allclose(list(many.standard_errors.values()), expected, rtol=1e-3)
    assert many.unidentified == ()
    assert f"{many.standard_errors['drift']:.3g}" in many.summary()


@pytest.mark.extended
@pytest.mark.optimised
def test_laplace_and_nuts_agree_where_data_are_plentiful(many, fresh):
    full = jp.fit(jp.WienerProcess(), draw(192, 1), uncertainty=jp.NUTS(warmup=150, samples=300, chains=2, draws=16))
    # The two fits are different compiled programs, so their last bits can differ.
    assert full.parameters == pytest.approx(many.parameters, rel=1e-14, abs=0)
    for name, samples in full.posterior.samples.items():
        assert many.posterior.draws[name].mean() == pytest.approx(samples.mean(), abs=0.3 * samples.std())
        assert many.posterior.draws[name].std() == pytest.approx(samples.std(), rel=0.25)
        assert full.posterior.r_hat[name] < 1.05
    quick, exact = (jp.predict(fit, fresh, THRESHOLD).quantile(LEVELS) for fit in (many, full))
    np.testing.assert_allclose(quick, exact, rtol=0.01)
    assert all(word in full.summary() for word in ("R-hat", "effective size", "0 divergences"))


@pytest.mark.extended
def test_uncertainty_brings_coverage_up_with_five_units():
    covered = []
    for seed in range(30):
        fit, fleet = jp.fit("wiener", draw(5, seed)), jp.simulate(TRUTH, TIMES[:4], 8, key=seed)
        # The true law gives each interval's chance exactly, which leaves far less noise than counting lives.
        truth = jp.predict(TRUTH, fleet, THRESHOLD)
        ends = (jp.predict(source, fleet, THRESHOLD).quantile([0.05, 0.95]) for source in (fit.model, fit))
        covered.append([np.diff(truth.cdf(each)).mean() for each in ends])
    plug_in, carried = np.mean(covered, axis=0)
    assert plug_in < 0.8
    assert 0.85 < carried < 0.95


@pytest.mark.parametrize("units", [1, 3])
def test_a_spread_estimated_at_zero_gets_sane_draws_and_a_note(units, fresh):
    values = TIMES + np.random.default_rng(3).normal(0, 0.3, (units, len(TIMES)))
    values -= np.outer(np.polyfit(TIMES, values.T, 1)[0] - 1, TIMES)
    fit = jp.fit("wiener", jp.Fleet.from_arrays(TIMES, values))
    assert fit.model.drift_sd < 1e-4
    assert 0.005 < np.median(fit.posterior.draws["drift_sd"]) < 0.3
    assert fit.posterior.draws["drift_sd"].max() < 1.5
    assert "drift_sd" in fit.unidentified
    assert "The data do not identify" in fit.summary()
    assert np.isfinite(jp.predict(fit, fresh, THRESHOLD).quantile(LEVELS)).all()


def test_a_line_through_two_readings_is_not_taken_as_exact():
    fleet = jp.Fleet.from_arrays([4.0, 8.0], [4.0, 8.0])
    low, median, high = jp.predict(jp.fit("wiener", fleet), fleet, THRESHOLD).quantile(LEVELS)[0]
    assert median == pytest.approx(12, rel=0.05)
    assert low < 11 and high > 13


def test_parameters_that_only_act_together_are_not_identified():
    once = jp.Fleet.from_arrays([5.0], np.random.default_rng(0).normal(5, 1, (8, 1)))
    assert {"drift", "initial_level", "diffusion", "noise_sd"} <= set(jp.fit("wiener", once).unidentified)


@pytest.mark.parametrize(("shift", "factor", "pace"), [(50, -1, 1), (0, 1e-6, 1e6)])
def test_other_units_give_the_same_prediction_rescaled(few, fresh, shift, factor, pace):
    def moved(fleet):
        return fleet.replace(time=fleet.time * pace, values=fleet.values * factor + shift)

    other = jp.predict(jp.fit("wiener", moved(draw(5, 0))), moved(fresh), THRESHOLD * factor + shift)
    np.testing.assert_allclose(other.quantile(LEVELS) / pace, jp.predict(few, fresh, THRESHOLD).quantile(LEVELS), 1e-3)


def test_a_prediction_is_the_mixture_over_draws_given_that_the_unit_works(few, fresh, x64):
    threshold, times = fresh.values[fresh.offsets[1:] - 1, 0] + 0.1, [0.05, 0.3, 2]
    life = jp.predict(few, fresh, threshold, horizon=1)
    members = [jp.predict(model, fresh, threshold, horizon=1) for model in under_each_draw(few)]
    working = 1 - np.array([each.p_failed for each in members])
    expected = np.einsum("ku,kut->ut", working / working.sum(0), [each.cdf(times) for each in members])
    np.testing.assert_allclose(life.p_failed, 1 - working.mean(0), rtol=1e-6)
    np.testing.assert_allclose(life.cdf(times), expected, rtol=1e-6)
    np.testing.assert_allclose(life.p_never, 1 - expected[:, -1], atol=1e-9)
    np.testing.assert_allclose(life.cdf(life.quantile([0.1, 0.4])), np.tile([0.1, 0.4], (8, 1)), rtol=1e-6)
    np.testing.assert_allclose(life.pdf(0.3), (life.cdf(0.3001) - life.cdf(0.2999)) / 2e-4, rtol=1e-3)


def test_failed_and_receding_units_keep_their_meaning(few, fresh):
    failed = jp.predict(few, fresh, 1.0, direction="rising")
    assert set(failed.status) == {"failed"}
    assert not failed.quantile(LEVELS).any()
    assert np.isinf(jp.predict(few, fresh, -20).quantile(LEVELS)).all()


@pytest.mark.parametrize("lost", [3, 9])
def test_draws_that_diverge_are_left_out_unless_most_do(few, fresh, lost):
    def with_draws(draws):
        return dataclasses.replace(few, posterior=dataclasses.replace(few.posterior, draws=draws))

    draws = few.posterior.draws
    broken = with_draws(draws | {"drift": np.where(np.arange(16) < lost, np.nan, draws["drift"])})
    with pytest.warns(jp.JaxprogWarning, match="left out" if lost < 8 else "cannot follow"):
        life = jp.predict(broken, fresh, THRESHOLD)
    rest = jp.predict(with_draws({name: each[lost:] for name, each in draws.items()}), fresh, THRESHOLD)
    np.testing.assert_allclose(life.quantile(LEVELS), rest.quantile(LEVELS) if lost < 8 else np.nan, rtol=1e-5)
    assert np.isnan(jp.forecast(broken, fresh, 1.0)).all() == (lost > 8)


def test_a_forecast_allows_for_the_draws(few, fresh):
    states = [(jp.track(model, fresh), model) for model in under_each_draw(few)]
    ahead = np.array([1, 10.0])
    means = np.array([state.mean @ ahead for state, _ in states])
    sds = np.sqrt([state.covariance @ ahead @ ahead + 10 * model.diffusion**2 for state, model in states])
    levels = stats.norm.cdf(jp.forecast(few, fresh, 10)[:, 0], means[..., None], sds[..., None]).mean(0)
    np.testing.assert_allclose(levels, np.tile(LEVELS, (8, 1)), atol=0.025)


def test_a_tracked_state_shows_the_estimate_and_carries_the_draws(few, fresh):
    state, plain = jp.track(few, fresh, history=True), jp.track(few.model, fresh, history=True)
    for name in ("mean", "covariance", "log_likelihood", "health"):
        np.testing.assert_array_equal(getattr(state, name), getattr(plain, name))
    np.testing.assert_array_equal(state.history.mean, plain.history.mean)

    def median(source, fleet):
        return jp.predict(source, fleet, THRESHOLD).quantile(0.5)

    carried = jp.update(jp.track(few, fresh.until(2)), fresh.keep(fresh.time > 2))
    np.testing.assert_allclose(median(few, carried), median(few, fresh), rtol=1e-5)
    np.testing.assert_array_equal(median(few.model, state), median(few.model, fresh))
    with pytest.warns(jp.JaxprogWarning, match="taken as exact"):
        np.testing.assert_array_equal(median(few, plain), median(few.model, fresh))
    with pytest.raises(jp.InputError, match="another model"):
        median(TRUTH, state)


def test_the_option_changes_the_posterior_and_not_the_estimate(few):
    none, more = (jp.fit("wiener", draw(5, 0), uncertainty=each) for each in (None, jp.Laplace(draws=40)))
    assert none.parameters == few.parameters == more.parameters
    assert (none.posterior, none.standard_errors, len(few.posterior), len(more.posterior)) == (None, {}, 16, 40)


@pytest.mark.parametrize(("options", "words"), [({"uncertainty": "exact"}, "laplace, nuts"), ({"frezee": 1}, "frezee")])
def test_unknown_options_are_refused(options, words):
    with pytest.raises(jp.InputError, match=words):
        jp.fit("wiener", draw(5, 0), **options)


@pytest.mark.parametrize(("count", "size"), [(16, 1), (16, 6), (15, 11), (2, 1)])
def test_scores_have_exact_moments(count, size):
    scores = balanced_scores(count, size)
    np.testing.assert_allclose(scores.mean(0), 0, atol=1e-12)
    np.testing.assert_allclose(scores.T @ scores / len(scores), np.eye(size), atol=1e-12)


def test_a_few_samples_stand_for_all():
    samples = np.random.default_rng(0).multivariate_normal([1, -5], [[1, 1.6], [1.6, 4]], 2000)
    np.testing.assert_allclose(np.cov(representatives(samples, 16).T, ddof=0), np.cov(samples.T), rtol=0.05)


def test_a_summary_shows_details_and_its_html_is_escaped(few):
    fit = dataclasses.replace(few, details=("a <b>", SummaryTable.of({"<model>": ["x&y"], "weight": [0.25]})))
    assert "x&y      0.25" in fit.summary()
    assert all(text in fit._repr_html_() for text in ("a &lt;b&gt;", "<th>&lt;model&gt;</th>", "<td>x&amp;y</td>"))
