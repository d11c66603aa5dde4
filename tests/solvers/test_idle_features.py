"""A feature that does nothing is never reported, and an order that should be 0 is exactly 0."""

import jax
import numpy as np
import pytest

import nvjax

SOLVERS = [
    "local_search",
    "greedy",
    "rounding",
    "relaxed_greedy",
    "lasso",
    "branch_and_bound",
    nvjax.exact.Perspective("scip"),
]
RNG = np.random.default_rng(0)
NOISE = RNG.standard_normal((60, 6))
# It sells so rarely that the best order is 0, whatever the features say.
RARE_SALES = np.where(np.arange(60) % 10 == 0, 3.0, 0.0)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: getattr(solver, "name", solver))
@pytest.mark.parametrize("budget", [3, 6])
@pytest.mark.parametrize("gamma", [5, np.inf])
def test_mostly_zero_demand_needs_no_feature(solver, budget, gamma):
    solution = nvjax.solve(nvjax.Problem(NOISE, RARE_SALES, 2, 1, gamma), budget, solver)
    assert solution.support.tolist() == []
    assert not solution.predict(NOISE).any()


def test_given_features_stay_in_the_support_with_a_coefficient_of_zero():
    problem = nvjax.Problem(NOISE, RARE_SALES, 2, 1, 5)
    for solution in (
        nvjax.fit_support(problem, [1, 4]),
        nvjax.solve(problem, 3, always_include=[1, 4]),
    ):
        assert solution.support.tolist() == [1, 4]
        assert not solution.predict(NOISE).any()


def test_validation_and_the_bootstrap_report_no_feature():
    problem = nvjax.Problem(NOISE, RARE_SALES, 1, 1, 5)
    model = nvjax.SparseNewsvendorCV(3, 1, 1, cv=3).fit(NOISE, RARE_SALES)
    assert model.support_.tolist() == []
    assert not model.predict(NOISE).any()
    assert not model.sweep_.frequency(size=3).any()
    assert not nvjax.solve(problem, 3, "greedy").path.coefs.any()
    assert not nvjax.selection_frequency(problem, 3, nvjax.Greedy(certify=False), draws=10).any()


def test_a_traced_fit_on_every_feature_drops_the_idle_ones():
    problem = nvjax.Problem(NOISE, 3 * NOISE[:, 2], 2, 1)
    with jax.enable_x64(True):
        solution = jax.jit(lambda problem: nvjax.solve(problem, 6))(problem)
    assert solution.support.tolist() == [2, -1, -1, -1, -1, -1]


def test_an_indicator_is_dropped_if_zero_is_one_of_its_best_coefficients():
    # On its three rows, any order from 0 to 4 costs the same.
    flag = np.arange(60) < 3
    problem = nvjax.Problem(np.column_stack([flag, NOISE[:, 0]]), 4.0 * (np.arange(60) == 0), 2, 1)
    for budget in (1, 2):
        assert nvjax.solve(problem, budget).support.tolist() == []


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("sells_when", [0, 1])
def test_orders_for_days_without_demand_are_exactly_zero(seed, sells_when):
    rng = np.random.default_rng(seed)
    flag = rng.random(60) < 0.4
    X = np.column_stack([flag, NOISE[:, :2].round()])
    sells = flag == sells_when
    y = sells * rng.poisson(7, 60) * 1.1
    for model in (nvjax.SparseNewsvendor(1).fit(X, y), nvjax.solve(nvjax.Problem(X, y, 2, 1), 1)):
        orders = model.predict(X)
        assert (orders[sells] > 5).all()
        assert not orders[~sells].any()


def test_a_feature_that_later_ones_replace_leaves_the_path():
    y = NOISE[:, 0] + NOISE[:, 1]
    near_copy = y + 0.3 * NOISE[:, 2]
    problem = nvjax.Problem(np.column_stack([near_copy, NOISE[:, :2]]), y, 2, 1)
    path = nvjax.solve(problem, 3, "greedy").path
    assert path.order[0] == 0
    assert path.coefs[0, 0] > 0.5
    assert path.coefs[-1, 0] == 0
