"""Sources and limits in sweeps, frontiers and estimators."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold

import nvjax
from tests.budget.problems import BoxedFits

LABELS = ["weather", "weather", "survey", "survey", "$noise$", "$noise$", "$noise$"]
PRICES = {"weather": 2, "survey": 1, "$noise$": 0.5}


def small_problem(**settings):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 7)) * [1, 10, 1, 0.1, 1, 1, 1]
    y = 20 + X @ [3, -0.2, 1.5, 5, 0, 0, 0] + 0.5 * rng.standard_normal(60)
    return nvjax.Problem(X, y, 2, 1, gamma=1e3, **settings)


def held_out_cost(problem, train, test, **budget):
    fold = replace(problem, X=problem.X[train], y=problem.y[train])
    orders = nvjax.solve(fold, **budget).predict(problem.X[test])
    return nvjax.mean_cost(problem.y[test], orders, 2, 1)


def test_a_cell_of_a_sweep_is_a_greedy_solve():
    problem = small_problem(coef_bounds=(-0.1, 2))
    sources = nvjax.Sources(LABELS, 2.5, PRICES)
    result = nvjax.sweep(problem, max_features=7, cv=3, sources=sources)
    assert (result.order[..., 5:] == -1).all()
    for fold, (train, test) in enumerate(KFold(3).split(problem.X)):
        for size in (1, 3, 7):
            budget = {"max_features": size, "sources": sources, "solver": nvjax.Greedy(False)}
            expected = held_out_cost(problem, train, test, **budget)
            assert result.cost[0, size - 1, fold] == pytest.approx(expected, rel=1e-6)


def test_a_frontier_scores_each_price_on_rows_that_chose_nothing():
    problem = small_problem()
    sources = nvjax.Sources(LABELS, 10, PRICES)
    frontier = nvjax.source_frontier(problem, sources, cv=3)
    assert frontier.limits.tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5]
    for fold, (train, test) in enumerate(KFold(3).split(problem.X)):
        for limit, cost in zip(frontier.limits, frontier.cost[:, fold], strict=True):
            expected = held_out_cost(problem, train, test, sources=replace(sources, limit=limit))
            assert cost == pytest.approx(expected, rel=1e-6)

    chosen = frontier.one_standard_error
    assert (chosen.limit, chosen.solution.sources.tolist()) == (3, ["survey", "weather"])
    assert "weather" in frontier.within(2.9).solution.sources
    assert frontier.best.cost == frontier.mean_cost.min()
    assert frontier.frequency[6].tolist() == [0, 1, 1]
    table = frontier.to_frame()
    assert table["best_cost"].is_monotonic_decreasing
    assert (table["price"] <= table["limit"]).all()

    axes = frontier.plot()
    axes.figure.canvas.draw()
    labels = axes.child_axes[0].get_yticklabels()
    assert {"weather", "survey"} <= {label.get_text() for label in labels}
    assert not any(label.get_parse_math() for label in labels)
    plt.close(axes.figure)


def test_a_frontier_starts_at_the_forced_price_and_has_few_limits():
    prices = np.random.default_rng(0).uniform(1, 2, 7)
    sources = nvjax.Sources(range(7), 8, prices)
    frontier = nvjax.source_frontier(
        small_problem(), sources, 3, cv=2, always_include=[6], standardise=True, solver="greedy"
    )
    assert frontier.limits[0] == prices[6]
    assert 10 < len(frontier.limits) <= 16
    assert all(6 in each.support and len(each.support) <= 3 for each in frontier.solutions)
    with pytest.raises(ValueError, match="limits has 9"):
        nvjax.source_frontier(small_problem(), sources, limits=[1, 9])


@pytest.mark.parametrize("estimator", [nvjax.SparseNewsvendor, nvjax.SparseNewsvendorCV])
def test_estimators_keep_to_sources(estimator):
    problem = small_problem()
    table = pd.DataFrame(problem.X).add_prefix("x")
    model = clone(estimator(None, sources=nvjax.Sources(LABELS, 2, PRICES)))
    model.fit(table, np.column_stack([problem.y, 10 * problem.X[:, 2] + 50]))
    assert model.sources_[0].tolist() == ["weather"]
    assert "survey" in model.sources_[1]
    assert all(each.price <= 2 for each in model.solution_)


def test_an_estimators_limits_are_in_the_features_own_units():
    problem = replace(small_problem(coef_bounds=(-0.1, 2)), gamma=np.inf)
    model = nvjax.SparseNewsvendor(7, gamma=np.inf, coef_bounds=(-0.1, 2))
    model.fit(problem.X, problem.y)
    assert model.coef_[[0, 1, 3]] == pytest.approx([2, -0.1, 2], rel=1e-14)
    assert -0.1 <= model.coef_.min() <= model.coef_.max() <= 2
    assert model.solution_.objective == pytest.approx(BoxedFits(problem).on(range(7)), rel=1e-7)


def test_selection_frequency_keeps_to_sources():
    sources = nvjax.Sources(LABELS, 2, PRICES)
    solver = nvjax.Greedy(certify=False)
    frequency = nvjax.selection_frequency(small_problem(), 3, solver, sources=sources, draws=5)
    assert frequency.tolist() == [1, 1, 0, 0, 0, 0, 0]
