import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor

import nvjax
from tests.oracles import TIGHT, cvxpy_loss, objective, random_problem, refit


@pytest.mark.parametrize("seed", range(10))
def test_the_path_matches_scikit_learn(seed):
    problem = random_problem(seed, gamma=np.inf, features=30)
    total = problem.shortage_cost + problem.holding_cost
    path = nvjax.lasso_path(problem, 6)
    assert not path.coefs[0].any()
    assert path.coefs[-1].any()
    policies = zip(path.penalties, path.coefs, path.intercepts, path.objectives, strict=True)
    for penalty, coef, intercept, value in policies:
        peer = QuantileRegressor(quantile=problem.shortage_cost / total, alpha=penalty / total)
        peer.fit(problem.X, problem.y, problem.sample_weight)
        expected = objective(problem, peer.coef_, peer.intercept_) + penalty * abs(peer.coef_).sum()
        assert value == pytest.approx(expected, rel=1e-6)
        assert value == pytest.approx(
            objective(problem, coef, intercept) + penalty * abs(coef).sum()
        )


def test_a_given_penalty_with_a_ridge_and_a_forced_feature():
    problem = random_problem(0, gamma=2)
    w = cp.Variable(10)
    value = cvxpy_loss(problem, problem.X @ w + cp.Variable()) + cp.sum_squares(w) / 4
    program = cp.Problem(cp.Minimize(value + 0.3 * cp.norm1(w[:9])))
    expected = program.solve(solver="CLARABEL", **TIGHT)
    found = nvjax.solve(problem, 10, nvjax.Lasso(0.3, refit=False), always_include=[9])
    assert found.stats["penalised_objective"] == pytest.approx(expected, rel=1e-7)
    assert list(found.support) == list(np.flatnonzero(np.abs(w.value) > 1e-7))
    assert 1 < len(found.support) < 10
    refitted = nvjax.solve(problem, 10, nvjax.Lasso(0.3), always_include=[9])
    assert refitted.objective == pytest.approx(refit(problem, found.support))
    assert refitted.objective < found.objective


@pytest.mark.parametrize("budget", [1, 4, 7])
def test_the_penalty_is_tuned_to_the_budget(budget):
    problem = random_problem(5, gamma=50, features=30)
    tuned = nvjax.solve(problem, budget, nvjax.Lasso(refit=False))
    assert np.count_nonzero(tuned.coef) == len(tuned.support) == budget
    again = nvjax.lasso_path(problem, [1e-3, tuned.stats["penalty"]])
    np.testing.assert_allclose(again.coefs[1], tuned.coef, atol=1e-6)


def test_a_penalty_too_low_for_the_budget_is_raised_with_a_warning():
    with pytest.warns(UserWarning, match="more than max_features=2"):
        found = nvjax.solve(random_problem(0), 2, nvjax.Lasso(1e-4))
    assert len(found.support) == 2
    assert found.stats["penalty"] > 1e-4
