"""Inputs that have broken other quantile and subset-selection libraries, for every solver."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from nvjax import Problem, solve
from tests.oracles import clarabel, enumerate_optimum, highs, objective, random_problem

SOLVERS = ["local_search", "greedy", "rounding", "relaxed_greedy", "lasso", "branch_and_bound"]
pytestmark = pytest.mark.parametrize("solver", SOLVERS)

RNG = np.random.default_rng(7)
X = RNG.standard_normal((63, 6))
NOISE = RNG.standard_normal(63)
y = 20 + 5 * X[:, 1] - 4 * X[:, 4] + NOISE
WEEK = np.eye(7)[np.arange(63) % 7]


def assert_optimal(problem, budget, solver, rel=1e-7):
    """The problems have a clear best support, so even a heuristic must reach the optimum."""
    value = highs if np.isinf(problem.gamma) else clarabel
    best = enumerate_optimum(problem, budget, value=value)
    solution = solve(problem, budget, solver)
    assert best > 0
    assert len(solution.support) <= budget
    assert solution.objective == pytest.approx(best, rel=rel, abs=0)
    assert solution.lower_bound <= best * (1 + 1e-9)
    return solution


@pytest.mark.parametrize("gamma", [30, np.inf])
def test_all_weekday_indicators_beside_the_intercept(solver, gamma):
    demand = 20 + WEEK @ [0, 0, 0, 0, 0, 9, 15] + NOISE
    budgets = (2, 7) if solver == "lasso" else (2, 6, 7)
    for budget in budgets:
        assert_optimal(Problem(WEEK, demand, 2, 1, gamma), budget, solver)


@pytest.mark.parametrize("gamma", [100, np.inf])
def test_useless_columns_are_never_preferred(solver, gamma):
    columns = np.column_stack([np.zeros(63), np.full(63, 0.1), X[:, 1], X[:, 1], X[:, 4], X[:, 0]])
    problem = Problem(columns, y, 2, 1, gamma)
    assert list(assert_optimal(problem, 2, solver).support) in ([2, 4], [3, 4])
    # Two copies share a ridge. Without one, the second does nothing.
    useful = [2, 4, 5] if np.isinf(gamma) else [2, 3, 4, 5]
    assert list(assert_optimal(problem, 5, solver).support) == useful


@pytest.mark.parametrize("gamma", [100, np.inf])
def test_small_integer_demand_with_ties_and_zeros(solver, gamma):
    flags = (X > 0.3).astype(int)
    demand = np.maximum(3 * flags[:, 0] + 2 * flags[:, 3] + np.round(NOISE / 2), 0)
    assert_optimal(Problem(flags, demand, 2, 1, gamma), 2, solver)


def test_an_exact_fit(solver):
    solution = solve(Problem(X, y - NOISE, 2, 1), 2, solver)
    assert (solution.objective, solution.gap, solution.status) == (0, 0, "optimal")
    np.testing.assert_allclose(solution.coef, [0, 5, 0, 0, -4, 0], atol=1e-10)
    assert_optimal(Problem(X, y - NOISE, 2, 1, 100), 2, solver)


@pytest.mark.parametrize("gamma", [5, np.inf])
@pytest.mark.parametrize("level", [0, 0.7])
def test_constant_demand(solver, gamma, level):
    solution = solve(Problem(X, np.full(63, level), 2, 1, gamma), 2, solver)
    assert (solution.objective, solution.gap, solution.intercept) == (0, 0, level)
    assert not solution.coef.any()


@pytest.mark.parametrize("gamma", [1e3, np.inf])
def test_a_cubed_row_number_and_a_timestamp(solver, gamma):
    row = np.linspace(1, 12000, 63)
    stamp = 1.7e9 + 86400 * RNG.permutation(63)
    columns = np.column_stack([row**3, stamp, X[:, :3]])
    demand = 40 * (row / 12000) ** 3 + 6 * (stamp - 1.7e9) / 2e6 + NOISE
    solution = solve(Problem(columns, demand, 2, 1, gamma), 2, solver)
    # The ridge on coefficients of 1e-11 and 1e-6 is nothing, so the linear program is the answer.
    assert list(solution.support) == [0, 1]
    expected = highs(Problem(columns, demand, 2, 1), [0, 1])
    assert solution.objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-6, 0), (1, 1e9)])
def test_demand_near_a_billion_or_a_millionth(solver, factor, shift):
    assert_optimal(Problem(X, factor * y + shift, 2, 1), 2, solver, rel=1e-6)
    ridged = solve(Problem(X, factor * y + shift, 2, 1, 100 * factor), 2, solver)
    expected = factor * clarabel(Problem(X, y, 2, 1, 100), [1, 4])
    assert ridged.objective == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("gamma", [100, np.inf])
@pytest.mark.parametrize("costs", [(1, 999), (999, 1)])
def test_extreme_cost_ratios(solver, costs, gamma):
    assert_optimal(Problem(X, y, *costs, gamma), 2, solver)


def test_budgets_of_nothing_and_of_everything(solver):
    problem = Problem(X, y, 3, 1, 10)
    plain = solve(problem, 0, solver)
    assert (plain.support.size, plain.status) == (0, "optimal")
    assert plain.intercept == np.quantile(y, 0.75, method="inverted_cdf")
    for budget in (6, 1000):
        full = solve(problem, budget, solver)
        assert (list(full.support), full.status) == (list(range(6)), "optimal")
        assert full.objective == pytest.approx(clarabel(problem, range(6)), rel=1e-7)


def test_forced_features_on_pure_noise(solver):
    problem = Problem(np.column_stack([X, np.ones(63)]), NOISE, 2, 1, 10)
    for forced, budget in [([3], 1), ([3], 2), ([0, 6], 3)]:
        solution = solve(problem, budget, solver, always_include=forced)
        assert set(forced) <= set(solution.support)
        assert len(solution.support) == budget
        assert solution.objective == pytest.approx(clarabel(problem, solution.support), rel=1e-7)


@pytest.mark.parametrize("gamma", [10, np.inf])
def test_integer_weights_repeat_rows(solver, gamma):
    counts = np.arange(40) % 3
    weighted = solve(Problem(X[:40], y[:40], 2, 1, gamma, counts), 4, solver)
    rows = np.repeat(np.arange(40), counts)
    repeated = solve(Problem(X[rows], y[rows], 2, 1, gamma), 4, solver)
    assert list(weighted.support) == list(repeated.support)
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X), rtol=1e-6)


def test_without_a_ridge_the_service_level_is_the_critical_ratio(solver):
    residual = y - solve(Problem(X, y, 4, 1), 3, solver).predict(X)
    assert 0.1 < np.mean(residual > 1e-8) <= 1 / 5
    assert 0.7 < np.mean(residual < -1e-8) <= 4 / 5


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def test_containers_and_dtypes_change_nothing(solver):
    counts = np.round(3 * X)
    forms = [pd.DataFrame, pl.DataFrame, np.float32, np.int16, read_only, np.asfortranarray]
    forms += [scipy.sparse.csr_matrix, scipy.sparse.coo_array, jnp.asarray, np.ndarray.tolist]
    for values, converters in [(counts, forms), (1.0 * (X > 0), [np.bool_])]:
        expected = solve(Problem(values, np.round(y), 2, 1, 10), 3, solver)
        for form in converters:
            demand = pd.Series(np.round(y), dtype=int)
            found = solve(Problem(form(values), demand, 2, 1, 10), 3, solver)
            np.testing.assert_allclose(found.coef, expected.coef, atol=1e-7)
            np.testing.assert_allclose(found.predict(form(values)), expected.predict(values))


@given(seed=st.integers(0, 10**6), budget=st.integers(1, 3), bound=st.booleans())
def test_the_objective_is_true_and_the_bound_is_below_the_optimum(solver, seed, budget, bound):
    problem = random_problem(seed, features=7)
    forced = [seed % 7] if seed % 3 == 0 else []
    solution = solve(problem, budget, solver, always_include=forced, bound=bound)
    best = enumerate_optimum(problem, budget, forced)
    assert solution.objective == pytest.approx(
        objective(problem, solution.coef, solution.intercept)
    )
    assert 0 <= solution.lower_bound <= best <= solution.objective * (1 + 1e-9)
    assert solution.status != "optimal" or solution.objective <= best * (1 + 1e-4)
