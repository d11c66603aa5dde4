from itertools import combinations

import numpy as np
import pytest

import nvjax
from tests.oracles import enumerate_optimum, random_problem, refit

PROBLEM = random_problem(0, gamma=0.5, features=8)
SEEDS = 400


@pytest.fixture(scope="module")
def literal():
    draws = (nvjax.Rounding(seed, draws=1, enforce_budget=False) for seed in range(SEEDS))
    return [nvjax.solve(PROBLEM, 3, solver) for solver in draws]


def test_algorithm_1_includes_each_feature_with_probability_s(literal):
    s = nvjax.relax(PROBLEM, 3).s
    assert np.sum((s > 0.1) & (s < 0.9)) >= 2
    frequency = np.mean([np.isin(np.arange(8), each.support) for each in literal], axis=0)
    assert (np.abs(frequency - s) <= 4 * np.sqrt(s * (1 - s) / SEEDS) + 1 / SEEDS).all()


def test_a_support_over_the_budget_says_so(literal):
    assert {each.stats["over_budget"] for each in literal} == {False, True}
    for each in literal[:40]:
        assert each.stats["over_budget"] == (len(each.support) > 3)
        assert each.status == "feasible" or not each.stats["over_budget"]
        assert each.objective == pytest.approx(refit(PROBLEM, each.support))


@pytest.mark.parametrize("delta", [0.05, 0.5])
def test_theorem_2_fails_no_more_often_than_delta(literal, delta):
    promise = nvjax.rounding_guarantee(PROBLEM, 3, delta)
    best = enumerate_optimum(PROBLEM, 3)
    broken = [
        len(each.support) > promise.support_size or each.objective > best + promise.epsilon
        for each in literal
    ]
    assert np.mean(broken) <= delta


def test_the_guarantee_solves_the_condition_of_theorem_2():
    X = nvjax.datasets.make_synthetic(30, 9, 2).X
    found = nvjax.rounding_guarantee(nvjax.Problem(X, X[:, 0], 1, 2, gamma=7), 3, 0.1)
    theta = max(np.linalg.norm(X[:, s], 2) ** 2 for s in combinations(range(9), 3))
    assert theta <= found.theta_d <= 1.3 * theta
    assert found.theta_1 == pytest.approx((X**2).sum(axis=0).max())
    log = np.log(2 * 30 / 0.1)
    scale = 2**2 / (30 * found.epsilon)
    needed = log * found.theta_1 / 6 + np.sqrt(2 * found.theta_1 * found.theta_d * log) / 4
    assert scale * needed == pytest.approx(1 / (2 * 7))
    assert found.support_size == pytest.approx(
        (1 + np.sqrt(2 * np.log(20) / 3) + np.log(20) / 3) * 3
    )


def test_more_draws_do_better_within_the_budget_and_repeat_with_the_seed():
    problem = random_problem(15, gamma=100, features=24)
    single = nvjax.solve(problem, 5, nvjax.Rounding(seed=0, draws=1))
    same_seed = nvjax.solve(problem, 5, nvjax.Rounding(seed=0, draws=1))
    other_seed = nvjax.solve(problem, 5, nvjax.Rounding(seed=1, draws=1))
    many = nvjax.solve(problem, 5, nvjax.Rounding(0, batch_size=4))
    assert list(single.support) == list(same_seed.support)
    assert list(single.support) != list(other_seed.support)
    assert len(many.support) == 5
    assert many.objective < single.objective
