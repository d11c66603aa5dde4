"""One support for several service levels, against enumeration with cvxpy."""

from dataclasses import replace

import numpy as np
import pytest

import nvjax
from nvjax.selection import solve_shared
from tests import oracles
from tests.budget.enumeration import ORACLE_ERROR, ORACLE_FLOOR
from tests.budget.problems import BoxedFits, Case, largest_supports, random_case

LEVELS = (0.3, 0.7, 0.9)


def at_each_level(problem):
    return [replace(problem, shortage_cost=q / (1 - q), holding_cost=1) for q in LEVELS]


def summed_objective(problems):
    """A function from a support to the sum of Clarabel's objectives on it."""
    fits = [BoxedFits(problem) for problem in problems]
    return lambda support: sum(each.on(support) for each in fits)


def solve(case, solver, bound=False):
    problems = at_each_level(case.problem)
    return solve_shared(
        problems, case.max_features, solver, case.forced, bound, False, case.sources
    )


def plain_case(seed, gamma=None, max_features=2):
    return Case(oracles.random_problem(seed, gamma=gamma, features=7), max_features, [], None)


CASES = [random_case(seed) for seed in (1, 2, 3)]
CASES += [plain_case(0, gamma=0.02), plain_case(1, gamma=np.inf), plain_case(2)]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("case", CASES)
def test_the_search_finds_the_optimum_and_no_bound_passes_it(case):
    problems = at_each_level(case.problem)
    best = min(map(summed_objective(problems), largest_supports(case)))
    error = ORACLE_ERROR * best + ORACLE_FLOOR
    searched = solve(case, "local_search")
    assert searched.objective <= best + error
    for solution in (searched, solve(case, "greedy", bound=True)):
        policies = zip(problems, solution.coef, solution.intercept, strict=True)
        true_cost = sum(oracles.objective(*policy) for policy in policies)
        assert solution.objective == pytest.approx(true_cost, abs=error)
        assert case.allows(solution.support)
        assert case.keeps_limits(solution.coef)
        assert set(np.nonzero(solution.coef)[1]) <= set(solution.support)
        assert solution.lower_bound <= best + error
        assert solution.status != "optimal" or true_cost <= best + 2 * error


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize("gamma", [3.0, np.inf])
def test_each_greedy_step_adds_the_best_feature_for_the_sum(seed, gamma):
    case = plain_case(seed, gamma, max_features=3)
    value = summed_objective(at_each_level(case.problem))
    support = []
    for _ in range(3):
        outside = [j for j in range(7) if j not in support]
        support.append(min(outside, key=lambda j: value([*support, j])))
    found = solve(case, nvjax.Greedy(shortlist=1))
    assert found.objective == pytest.approx(value(support), rel=ORACLE_ERROR)


def test_a_strong_ridge_gives_a_proof_and_a_weak_one_does_not():
    assert solve(plain_case(0, gamma=0.02), "local_search").status == "optimal"
    weak = solve(plain_case(0, gamma=1e3), "local_search")
    tighter = solve(plain_case(0, gamma=1e3), "local_search", bound=True)
    assert weak.status == tighter.status == "feasible"
    assert weak.lower_bound < tighter.lower_bound < tighter.objective
