"""Both fitters of the Gamma process. Every fit has the same padded size and free parameters, to share programs."""

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special

import jaxprog as jp
from benchmarks import gamma_reference as reference
from benchmarks.gamma_reference import SIC, STUDY
from jaxprog.model.readings import Rows
from jaxprog.models.wear.quadrature import unit_log_likelihoods

TRUTH = STUDY | {"a": 2.0, "lam": 0.23, "noise_variance": 0.005}
MODEL = jp.GammaProcess(clock="exponential")
RNG = np.random.default_rng(0)
TIMES = reference.study_times(RNG, 16, 16)
VALUES = reference.simulate(RNG, TRUTH, TIMES)[1]
FLEET = jp.Fleet.from_arrays(TIMES, VALUES)
EM = jp.StochasticEM(warm_start=False)

likelihoods = jax.jit(unit_log_likelihoods)


def ours(model, times, values):
    readings = Rows(times, np.diff(times, prepend=0), values[..., None], np.zeros((*times.shape, 0)))
    with jax.enable_x64(True):
        return np.asarray(likelihoods(model, readings))


def fit(fleet, **options):
    return jp.fit(MODEL, fleet, **{"uncertainty": None} | options)


@pytest.mark.parametrize(("paper", "error"), [(STUDY | {"noise_variance": 0.05}, 0.02), (TRUTH, 0.05), (SIC, 0.15)])
def test_likelihood_matches_the_grid_with_gaps_and_repeats(paper, error):
    times = TIMES * (250 if paper is SIC else 1)
    times[:, 5] = times[:, 4]
    values = reference.simulate(np.random.default_rng(1), paper, times)[1]
    values[0, :3] = values[1, 7:] = values[2, ::2] = np.nan
    exact = [reference.grid_filter(paper, *unit)[0] for unit in zip(times, values, strict=True)]
    assert np.abs(ours(jp.GammaProcess.from_paper(**paper), times, values) - exact).mean() < error


def test_likelihood_without_noise_is_the_papers_eq_9():
    paper = TRUTH | {"noise_variance": 0.0}
    health = reference.simulate(np.random.default_rng(1), paper, TIMES)[0]
    shapes, kappa, lam = reference.shape(paper, TIMES), paper["kappa"], paper["lam"]
    gained = np.diff(shapes, prepend=0)
    exact = np.sum((gained - 1) * np.log(np.diff(health, prepend=0)) - special.gammaln(gained), axis=1)
    exact += kappa * np.log(lam) + special.gammaln(kappa + shapes[:, -1]) - special.gammaln(kappa)
    exact -= (kappa + shapes[:, -1]) * np.log(lam + health[:, -1])
    np.testing.assert_allclose(ours(jp.GammaProcess.from_paper(**paper), TIMES, health), exact, atol=1e-3)


def test_likelihood_with_an_unknown_start_matches_many_particles():
    model = jp.GammaProcess.from_paper(**TRUTH).replace(initial_level=0.05, initial_sd=0.1)
    particles = np.mean([jp.track(model, FLEET, key=key).log_likelihood for key in range(16)], axis=0)
    assert np.abs(ours(model, TIMES, VALUES) - particles).mean() < 0.08


def test_fit_recovers_the_truth_within_its_standard_errors():
    result, truth = fit(FLEET, uncertainty="laplace"), jp.GammaProcess.from_paper(**TRUTH)
    assert result.converged and result.log_likelihood > ours(truth, TIMES, VALUES).sum()
    for name in "drift", "drift_sd", "diffusion", "noise_sd":
        error = result.standard_errors[name]
        assert abs(result.parameters[name] - getattr(truth, name)) < 3 * error < 1.5 * getattr(truth, name)


def test_fit_is_the_same_in_other_units_and_falling():
    usual, other = fit(FLEET).model, fit(jp.Fleet.from_arrays(TIMES * 1e6, 50 - VALUES * 1e-6)).model
    assert other.drift == pytest.approx(-usual.drift * 1e-12, rel=1e-3)
    assert other.diffusion == pytest.approx(usual.diffusion * 1e-9, rel=1e-3)


def test_units_that_do_not_differ():
    values = VALUES[0] + np.random.default_rng(2).normal(0, 0.05, VALUES.shape)
    result = fit(jp.Fleet.from_arrays(TIMES[0], values))
    assert result.converged and result.model.to_paper()["kappa"] > 1e4


def test_a_dip_is_noise_and_a_constant_signal_is_flagged():
    values = np.full((16, 5), np.nan)
    values[:] = np.array([0, 1, 1, 0.9, 2]) + 0.01 * np.arange(16)[:, None]
    result = fit(jp.Fleet.from_arrays(np.arange(5.0), values))
    assert result.converged and result.model.noise_sd > 0.03
    with pytest.warns(jp.JaxprogWarning, match="constant"):
        result = fit(jp.Fleet.from_arrays(TIMES, np.ones_like(TIMES)))
    assert not result.converged and np.isfinite(list(result.parameters.values())).all()


@pytest.fixture(scope="module")
def by_em():
    return fit(FLEET, method=EM, freeze={"initial_level": 0.0, "initial_sd": 0.0})


@pytest.mark.extended
@pytest.mark.optimised
def test_em_from_least_squares_reaches_the_grids_maximum(by_em):
    reached = reference.log_likelihood(by_em.model.to_paper(), TIMES, VALUES, cells=1024)
    assert by_em.converged and (by_em.model.initial_level, by_em.model.initial_sd) == (0, 0)
    assert reached > reference.greatest_log_likelihood(TRUTH, TIMES, VALUES, cells=1024) - 0.3
    assert by_em.log_likelihood == pytest.approx(reached, abs=0.5)


@pytest.mark.extended
@pytest.mark.optimised
def test_trace_and_its_plot(by_em):
    assert {len(values) for values in by_em.trace.values()} == {by_em.iterations}
    assert len(jp.plots.trace(by_em).get_legend().get_texts()) == len(by_em.estimated)
    np.testing.assert_array_equal(jp.plots.trace(by_em, "drift").lines[0].get_ydata(), by_em.trace["drift"])
    pyplot.close("all")
    with pytest.raises(jp.InputError, match="has a trace"):
        jp.plots.trace(fit(FLEET))


def test_bad_requests():
    with pytest.raises(jp.InputError, match="never heals"):
        jp.fit("wiener", FLEET, method="quadrature")
    with pytest.raises(jp.InputError, match="must be a ParticleFilter"):
        jp.StochasticEM(1000)
