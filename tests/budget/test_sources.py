"""How sources are given, what a solution says of them, and what is refused."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import nvjax
from nvjax import exact
from tests import oracles

LABELS = ["weather", "weather", "survey", "survey", "traffic", None]


def small_problem(**settings):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((64, 6))
    y = 10 + X @ [3, 2, 1, 1, 2, 0.5] + 0.3 * rng.standard_normal(64)
    return nvjax.Problem(X, y, 2, 1, gamma=50, **settings)


def test_a_solution_names_its_sources_and_their_price():
    sources = nvjax.Sources(LABELS, limit=3, prices={"weather": 2, "survey": 1.5})
    solution = nvjax.solve(small_problem(), sources=sources)
    assert solution.support.tolist() == [0, 1, 4, 5]
    assert (solution.sources.tolist(), solution.price) == (["traffic", "weather"], 3.0)
    assert pickle.loads(pickle.dumps(solution)).sources.tolist() == ["traffic", "weather"]
    plain = nvjax.solve(small_problem(), 2)
    assert (plain.sources, plain.price) == (None, None)


def test_labels_matrices_and_tables_say_the_same():
    by_label = nvjax.Sources(LABELS, 2, pd.Series({"weather": 2.0}))
    table = pd.get_dummies(pd.Series(LABELS))
    assert nvjax.Sources(table, 2, [1, 1, 2]) == by_label
    assert np.array_equal(nvjax.Sources(table.to_numpy(int), 2).needs, by_label.needs)
    assert replace(by_label, limit=5).limit == 5


@pytest.mark.parametrize("solver", ["local_search", "greedy", "rounding", "branch_and_bound"])
@pytest.mark.parametrize(
    ("limit", "prices", "support"),
    [
        (0, 1, [5]),
        (0, {"survey": 0}, [2, 3, 5]),
        (0.3, {"survey": 9, "traffic": 0.1, "weather": 0.2}, [0, 1, 4, 5]),
        (np.inf, 1, [0, 1, 2, 3, 4, 5]),
    ],
)
def test_limits_at_the_edges(solver, limit, prices, support):
    solution = nvjax.solve(
        small_problem(), None, solver, sources=nvjax.Sources(LABELS, limit, prices)
    )
    assert solution.support.tolist() == support
    assert solution.objective == pytest.approx(oracles.clarabel(small_problem(), support))


def test_a_source_for_each_feature_is_a_count():
    problem = oracles.random_problem(3, "normal", gamma=5)
    sources = nvjax.Sources(range(10), limit=3)
    counted = nvjax.solve(problem, 3, "branch_and_bound")
    assert nvjax.solve(problem, None, "branch_and_bound", sources=sources).objective == (
        pytest.approx(counted.objective)
    )
    bound = nvjax.relax(problem, sources=sources).lower_bound
    assert bound == pytest.approx(nvjax.relax(problem, 3).lower_bound, rel=2e-4)


@pytest.mark.parametrize("solver", ["local_search", "greedy", "rounding", "relaxed_greedy"])
def test_a_warm_start_beyond_the_limit_is_cut_down(solver):
    sources = nvjax.Sources(LABELS, limit=1)
    solution = nvjax.solve(small_problem(), None, solver, sources=sources, start=range(6))
    assert solution.sources.tolist() == ["weather"]


def test_a_constant_forced_feature_is_paid_for():
    problem = small_problem()
    problem.X[:, 4] = 1.0
    solution = nvjax.solve(problem, sources=nvjax.Sources(LABELS, limit=1), always_include=[4])
    assert (solution.support.tolist(), solution.price) == ([4, 5], 1.0)


def test_eager_solutions_stack_and_give_positions():
    solutions = [nvjax.solve(small_problem(), sources=nvjax.Sources(LABELS, n)) for n in (1, 2)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)
    assert batch.sources.tolist() == [[2, -1, -1], [1, 2, -1]]
    assert batch.price.tolist() == [1, 2]


def test_categories_on_many_rows_are_fitted_exactly():
    """From 2,048 rows, rare indicators go through sparse products, and a full set is dependent."""
    rng = np.random.default_rng(0)
    codes = np.sort(rng.integers(20, size=(2100, 3)), axis=0)
    codes[:, 1:] = rng.permuted(codes[:, 1:], axis=0)
    X = np.column_stack([np.eye(20)[column] for column in codes.T])
    X[:, :20] = 1 - X[:, :20]
    y = rng.poisson(np.exp(rng.normal(0, [[0.8], [0.2], [0.5]], (3, 20))[range(3), codes].sum(1)))
    problem = nvjax.Problem(X, y, 2, 1)
    solution = nvjax.solve(problem, sources=nvjax.Sources(np.arange(60) // 20, limit=2))
    assert solution.sources.tolist() == [0, 2]
    assert solution.objective == pytest.approx(oracles.highs(problem, [*range(20), *range(40, 60)]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LABELS, -1), "limit must be 0 or more"),
        ((LABELS, np.nan), "limit must be 0 or more"),
        ((LABELS, [1, 2]), "limit must be one number"),
        ((LABELS, 1, [1, -2, 1]), "source 'traffic' is -2"),
        ((LABELS, 1, [1, 1, np.inf]), "source 'weather' is inf"),
        ((LABELS, 1, [1, 1]), "each of the 3 sources"),
        ((LABELS, 1, {"wether": 1}), "prices names 'wether'"),
        (([[0, 2], [1, 0]], 1), "2 at row 0, column 1"),
        (([["a"], ["a", "b"]], 1), "boolean matrix"),
        (([1.0, np.nan], 1), "NaN for feature 1"),
        (([1, "a"], 1), "all text, or all numbers"),
        ((np.ones((2, 2, 2)), 1), r"its shape is \(2, 2, 2\)"),
    ],
)
def test_bad_sources_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        nvjax.Sources(*arguments)


@pytest.mark.parametrize("call", [nvjax.solve, nvjax.relax, nvjax.sweep, nvjax.source_frontier])
def test_sources_are_checked_against_the_problem(call):
    with pytest.raises(ValueError, match="needs of 2 features, but X has 6"):
        call(small_problem(), sources=nvjax.Sources(["a", "b"], 1))
    with pytest.raises(
        ValueError, match=r"\['survey', 'weather'\], which cost 2, but the limit is 1"
    ):
        call(small_problem(), sources=nvjax.Sources(LABELS, 1), always_include=[0, 2])
    with pytest.raises(TypeError, match=r"must be an nvjax\.Sources"):
        call(small_problem(), sources=LABELS)


def test_a_solve_needs_some_budget():
    with pytest.raises(ValueError, match="max_features, sources, or both"):
        nvjax.solve(small_problem())


class FirstColumns(nvjax.Solver):
    name = "first_columns"

    def select(self, task):
        support = []
        for feature in task.free:
            if task.allows([*support, feature]):
                support.append(feature)
        return nvjax.fit_support(task.problem, support)


class FirstAffordable(FirstColumns):
    takes_sources = True


@pytest.mark.parametrize("solver", [nvjax.Lasso(), FirstColumns()])
def test_a_solver_refuses_what_it_does_not_declare(solver):
    name = type(solver).__name__
    with pytest.raises(ValueError, match=f"{name} does not support sources"):
        nvjax.solve(small_problem(), 2, solver, sources=nvjax.Sources(LABELS, 1))
    with pytest.raises(ValueError, match=f"{name} does not support coef_bounds"):
        nvjax.solve(small_problem(coef_bounds=(0, None)), 2, solver)


def test_a_solver_of_ones_own_can_take_sources():
    solution = nvjax.solve(
        small_problem(), None, FirstAffordable(), sources=nvjax.Sources(LABELS, 1)
    )
    assert (solution.support.tolist(), solution.price) == ([0, 1, 5], 1.0)


def test_other_refusals_name_their_cause():
    sources = nvjax.Sources(LABELS, 1)
    bounded = small_problem(coef_bounds=(0, None))
    with pytest.raises(ValueError, match="no stride with sources"):
        nvjax.solve(small_problem(), None, nvjax.LocalSearch(stride=2), sources=sources)
    with pytest.raises(ValueError, match="Lasso does not support sources"):
        nvjax.SparseNewsvendorCV(solver="lasso", sources=sources).fit(bounded.X, bounded.y)
    with pytest.raises(ValueError, match="lasso_path does not support coef_bounds"):
        nvjax.lasso_path(bounded)
    with pytest.raises(ValueError, match="does not support coef_bounds"):
        nvjax.rounding_guarantee(bounded, 2, 0.1)
    with pytest.raises(ValueError, match="train_policy does not support coef_bounds"):
        nvjax.train_policy(nvjax.LinearPolicy(6, 2), bounded)
    with pytest.raises(TypeError, match="BranchAndBound cannot be traced"):
        jax.jit(lambda s: nvjax.solve(bounded, None, exact.BranchAndBound(), sources=s))(sources)
