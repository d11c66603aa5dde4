import numpy as np
import pytest

import nvjax
from tests.oracles import random_problem, refit

PROBLEM = random_problem(15, gamma=100, features=24)
SOLVERS = [
    nvjax.LocalSearch(exchanges=1, restarts=0),
    nvjax.Greedy(),
    nvjax.Rounding(draws=1),
    nvjax.RelaxedGreedy(),
    nvjax.exact.BranchAndBound(time_limit=1e-9),
]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
def test_no_solver_does_worse_than_its_start(solver):
    for seed in range(8):
        problem = random_problem(seed, gamma=100, features=24)
        best = nvjax.solve(problem, 5, nvjax.LocalSearch(restarts=6))
        found = nvjax.solve(problem, 5, solver, start=best.support)
        assert found.objective <= best.objective * (1 + 1e-8)


def test_a_good_start_saves_work():
    solver = nvjax.LocalSearch(restarts=0)
    cold = nvjax.solve(PROBLEM, 6, solver)
    warm = nvjax.solve(PROBLEM, 6, solver, start=cold.support)
    assert warm.stats["solves"] < cold.stats["solves"]


def test_greedy_grows_from_a_padded_start_after_the_forced_features():
    found = nvjax.solve(PROBLEM, 4, "greedy", always_include=[9], start=np.array([20, 9, -1]))
    expected = nvjax.solve(PROBLEM, 4, "greedy", always_include=[9, 20])
    assert found.path.order.tolist() == expected.path.order.tolist()


def test_a_start_that_is_too_large_keeps_its_strongest_features():
    X = np.random.default_rng(0).standard_normal((60, 10))
    problem = nvjax.Problem(X, 5 * X[:, 7] + 4 * X[:, 3] + X[:, 0], 2, 1)
    found = nvjax.solve(problem, 2, "greedy", start=[0, 1, 3, 7])
    assert found.support.tolist() == [3, 7]
    assert found.objective == pytest.approx(refit(problem, [3, 7]))


def test_a_start_that_cannot_be_used_is_refused():
    with pytest.raises(ValueError, match="Lasso cannot use a warm start"):
        nvjax.solve(PROBLEM, 3, "lasso", start=[0])
    with pytest.raises(ValueError, match="start names column 24"):
        nvjax.solve(PROBLEM, 3, start=[24])
