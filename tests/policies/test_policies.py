"""Maintenance policies, against closed forms, hand calculations and simulations in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxprog as jp
from benchmarks.policy_peers import gamma_control_limit, risk_limit_vectorised

COSTS = jp.Costs(inspection=0.05, replacement=1.0, failure=6.0)
WIENER, GAMMA = (
    jp.WienerProcess(drift=1.0, diffusion=0.7, noise_sd=0.2),
    jp.GammaProcess(drift=1.0, diffusion=0.7, noise_sd=0.3),
)
VARIED = jp.WienerProcess(drift=1.0, drift_sd=0.15, diffusion=0.5, noise_sd=0.3)
# It reads its age, and fails at 10.
CLOCKWORK = jp.WienerProcess(drift=1.0, diffusion=1e-4, noise_sd=1e-4)


def costly(test):
    return pytest.mark.extended(pytest.mark.optimised(test))


def by_renewal_reward(age):
    life = stats.invgauss(0.7**2 / 10, scale=100 / 0.7**2)
    return (1 + 5 * life.cdf(age)) / integrate.quad(life.sf, 0, age)[0]


def test_age_replacement_costs_what_the_renewal_reward_formula_says():
    for age in (5.0, 7.0, 10.0, 14.0):
        result = jp.evaluate_policy(WIENER, jp.AgeReplacement(age), 10, COSTS, cycles=32_768)
        assert result.cost_rate == pytest.approx(by_renewal_reward(age), rel=0.02)
        assert abs(result.cost_rate - by_renewal_reward(age)) < 4 * result.standard_errors["cost_rate"]
        assert (result.availability, result.inspection_rate, result.fit_sd["cost_rate"]) == (1, 0, 0)
    assert f"age {age:g}" in result.summary() and len(result.to_frame()) == 6


@costly
def test_standard_errors_are_the_spread_over_keys():
    results = [jp.evaluate_policy(WIENER, jp.AgeReplacement(8), 10, COSTS, cycles=4096, key=key) for key in range(100)]
    spread = np.std([each.cost_rate for each in results])
    assert np.mean([each.standard_errors["cost_rate"] for each in results]) == pytest.approx(spread, rel=0.2)


@costly
def test_a_control_limit_on_a_gamma_process_and_its_optimum_agree_with_numpy():
    intervals, levels = np.arange(0.8, 4.5, 0.1), np.arange(3, 9.6, 0.2)
    given = 1 / 0.7**2, 0.7**2, 0.3, 10
    grid = gamma_control_limit(np.random.default_rng(0), *given, intervals, levels, COSTS, 40_000)
    for row, column in [(12, 15), (2, 25), (22, 20)]:
        result = jp.evaluate_policy(GAMMA, jp.ControlLimit(intervals[row], levels[column]), 10, COSTS)
        assert result.cost_rate == pytest.approx(grid[row, column], rel=0.02)

    best = jp.optimise_policy(GAMMA, jp.ControlLimit(1, 9), 10, COSTS)
    found = [round(best.policy.interval / 0.02) * 0.02], [best.policy.level]
    assert gamma_control_limit(np.random.default_rng(0), *given, *found, COSTS, 40_000).item() < 1.02 * grid.min()
    assert best.cost_rate == pytest.approx(grid.min(), rel=0.02)
    assert best.saving == pytest.approx(1 - best.cost_rate / best.age_cost_rate)
    assert best.failure_cost_rate == pytest.approx(6 / 10.245, rel=0.01)
    assert len(jp.plots.policy_costs(best, "level").lines[0].get_xdata()) == len(best.tried_cost_rates)


@costly
def test_the_best_age_is_the_formulas_in_the_shell_and_under_jit():
    least = min(map(by_renewal_reward, np.linspace(4, 9, 101)))
    best = jp.optimise_policy(WIENER, jp.AgeReplacement(3), 10, COSTS)
    traced = jax.jit(lambda costs: jp.core.optimise_policy(WIENER, jp.AgeReplacement(3), 10.0, costs))(COSTS)
    for age in best.policy.age, best.best_age, float(traced.policy.age):
        assert by_renewal_reward(age) < 1.005 * least
    with pytest.raises(jp.InputError, match=r"best age is 4, at the edge .* search="):
        jp.optimise_policy(WIENER, jp.AgeReplacement(3), 10, COSTS, search={"age": (2, 4)})


@costly
def test_a_limit_on_the_risk_agrees_with_numpy_and_a_wrong_model_costs_more():
    settings = [(1.0, 0.02), (2.5, 0.2)]
    expected = risk_limit_vectorised(np.random.default_rng(0), VARIED, 10, settings, COSTS, 200_000, 0.125)
    rates = [jp.evaluate_policy(VARIED, jp.RiskLimit(*each), 10, COSTS).cost_rate for each in settings]
    assert rates == pytest.approx(expected, rel=0.02)
    hopeful = VARIED.replace(drift=0.5, drift_sd=0.01, diffusion=0.1)
    assert (
        jp.evaluate_policy(VARIED, jp.RiskLimit(*settings[0]), 10, COSTS, believed=hopeful).cost_rate > 1.5 * rates[0]
    )


@costly
@pytest.mark.parametrize(
    ("policy", "options", "spent", "length", "down"),
    [
        (jp.ControlLimit(3, 5), {}, 2 * 0.05 + 1, 6, 0),
        (jp.ControlLimit(3, 5), {"lead_time": 1.5}, 2 * 0.05 + 1, 7.5, 0),
        (jp.ControlLimit(3, 8), {"lead_time": 1.5}, 3 * 0.05 + 6, 10.5, 0.5),  # It fails while the part is on order.
        (jp.ControlLimit(4, 9), {"lead_time": 1.5}, 2 * 0.05 + 6, 11.5, 1.5),
        (jp.ControlLimit(4, 9), {"lead_time": 1.5, "hidden": True}, 3 * 0.05 + 6, 13.5, 3.5),
        (jp.AgeReplacement(12), {"hidden": True}, 6, 12, 2),
        # Repaired at age 6 to age 3, and at age 6 again, and then replaced.
        (jp.ControlLimit(3, 5), {"repair": jp.Repair(0.3, effect=0.5, most=2)}, 4 * 0.05 + 2 * 0.3 + 1, 12, 0),
    ],
)
def test_a_unit_without_chance_costs_what_is_worked_out_by_hand(policy, options, spent, length, down):
    result = jp.evaluate_policy(CLOCKWORK, policy, 10, jp.Costs(0.05, 1, 6, downtime=2), cycles=1024, **options)
    assert result.cost_rate == pytest.approx((spent + 2 * down) / length, rel=1e-3)
    assert result.availability == pytest.approx(1 - down / length, rel=1e-3)


@costly
def test_inspections_by_predicted_life_halve_the_way_that_is_left():
    def halving(seen, least):
        return seen.life(0.5) < least, seen.life(0.5) / 2

    # At ages 5, 7.5 and 8.75, where 1.25 is left.
    result = jp.evaluate_policy(CLOCKWORK, jp.CustomPolicy(halving, least=2), 10, COSTS, cycles=1024)
    assert result.cost_rate == pytest.approx((3 * 0.05 + 1) / 8.75, rel=1e-3)
    # With no gap too short, a share `risk` of the intervals ends in a failure.
    result = jp.evaluate_policy(VARIED, jp.PredictiveInspection(0.02, 1.0), 10, COSTS, cycles=32_768)
    assert result.failure_rate / (result.failure_rate + result.inspection_rate) == pytest.approx(0.02, rel=0.15)


@costly
def test_a_fit_adds_its_uncertainty_and_a_load_its_speed():
    fit = jp.fit(WIENER, jp.simulate(WIENER, np.arange(1, 9), 6), freeze=["drift_sd", "initial_sd", "initial_level"])
    result = jp.evaluate_policy(fit, jp.RunToFailure(), 10, COSTS)
    assert result.fit_sd["cost_rate"] == pytest.approx(0.6 * fit.posterior.draws["drift"].std(), rel=0.1)
    hot = WIENER.replace(stress=jp.InversePower("volts", reference=1.0, exponent=1.0))
    assert jp.evaluate_policy(hot, jp.RunToFailure(), 10, COSTS, load=2).cost_rate == pytest.approx(1.2, rel=0.01)
    with pytest.raises(jp.InputError, match="needs the volts"):
        jp.evaluate_policy(hot, jp.RunToFailure(), 10, COSTS)


def test_a_replay_counts_what_the_records_show():
    ages = np.arange(1.0, 9)
    fleet = jp.Fleet.from_arrays(ages, 20 - np.outer([1.0, 3.0, 0.1], ages))
    result = jp.replay_policy(fleet, jp.ControlLimit(2, 13.5), 10, COSTS)
    # The first record ends before the fourth inspection, the second unit fails at 10 / 3, and the third lasts.
    assert result.cost_rate == pytest.approx((7 * 0.05 + 6) / (8 + 10 / 3 + 8))
    assert "3 units, of which 1 would have failed and 2" in result.notes[0]
    with pytest.raises(jp.InputError, match="needs believed="):
        jp.replay_policy(fleet, jp.RiskLimit(2, 0.1), 10, COSTS)


@costly
def test_auto_decides_in_a_replay_as_the_true_model_does_and_its_fit_prices_a_policy():
    ages, policy = np.arange(1.0, 17), jp.RiskLimit(1, 0.03)
    fit, others = jp.fit("auto", jp.simulate(VARIED, ages, 60), threshold=10), jp.simulate(VARIED, ages, 300, key=1)
    by_auto, by_truth = (jp.replay_policy(others, policy, 10, COSTS, believed=each) for each in (fit, VARIED))
    assert by_auto.cost_rate == pytest.approx(by_truth.cost_rate, abs=2 * by_truth.standard_errors["cost_rate"])
    for each in jp.RunToFailure(), jp.ControlLimit(2, 6):
        priced, true = (jp.evaluate_policy(source, each, 10, COSTS) for source in (fit, VARIED))
        assert 0 < priced.fit_sd["cost_rate"] < 0.1 * true.cost_rate
        assert priced.cost_rate == pytest.approx(true.cost_rate, abs=3 * priced.fit_sd["cost_rate"])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.Costs(-1, 1, 6), "cost of inspection must be a finite number that is not negative"),
        (lambda: jp.Costs(0, 1, np.inf), "cost of failure"),
        (lambda: jp.Costs(0, np.nan, 1), "cost of replacement"),
        (lambda: jp.Repair(1, effect=1.5), "from 0 to 1"),
        (lambda: jp.ControlLimit(0, 1), "interval must be a positive"),
        (lambda: jp.RiskLimit(1, 5), "risk must be a chance"),
        (lambda: jp.AgeReplacement("old"), "one number"),
        (lambda: jp.evaluate_policy(WIENER, "age", 10, COSTS), "Expected a policy"),
        (lambda: jp.evaluate_policy(WIENER, jp.RunToFailure(), 10, (1, 2, 3)), "Expected costs"),
        (lambda: jp.evaluate_policy(WIENER, jp.RunToFailure(), 10, COSTS, hidden=True), "never be found"),
        (lambda: jp.evaluate_policy(WIENER, jp.RunToFailure(), 10, COSTS, lead_time=-1), "lead_time"),
        (lambda: jp.evaluate_policy(WIENER, jp.RunToFailure(), -10, COSTS), "never reaches"),
        (lambda: jp.evaluate_policy("wiener", jp.RunToFailure(), 10, COSTS), "can be simulated"),
        (lambda: jp.optimise_policy(WIENER, jp.RunToFailure(), 10, COSTS), "no setting to optimise"),
        (lambda: jp.optimise_policy(WIENER, jp.AgeReplacement(1), 10, COSTS, search={"level": (1, 2)}), "no setting"),
        (lambda: jp.optimise_policy(WIENER, jp.RiskLimit(1, 0.1), 10, COSTS, search={"risk": (0.1, 2)}), "a chance"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(jp.InputError, match=words):
        call()


@costly
def test_faults_of_a_users_policy_are_named():
    for function, words in {
        (lambda seen: (False, 0.0)): "positive wait",
        (lambda seen: (True, 1.0) if seen.reading > 5 else (False, 1.0)): "jnp.where",
        (lambda seen: jnp.ones(3)): r"\(replace, wait\)",
    }.items():
        with pytest.raises(jp.InputError, match=words):
            jp.evaluate_policy(WIENER, jp.CustomPolicy(function), 10, COSTS, cycles=1024)
