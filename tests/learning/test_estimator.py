import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import nvjax
from nvjax import SparseNewsvendor
from tests.oracles import clarabel, random_problem

DATA = nvjax.datasets.make_synthetic(60, 8, 3, snr=30)
X = DATA.X * np.arange(1, 9) + 50
y = DATA.y + 10
NAMES = list("abcdefgh")


@parametrize_with_checks([SparseNewsvendor(max_features=3)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_it_solves_the_standardised_problem_and_answers_in_given_units():
    model = SparseNewsvendor(3, 3, 1, gamma=2).fit(X, y)
    problem = nvjax.Problem(StandardScaler().fit_transform(X), y, 3, 1, 2)
    assert list(model.support_) == [0, 1, 2]
    assert model.solution_.objective == pytest.approx(clarabel(problem, [0, 1, 2]), rel=1e-7)
    expected = nvjax.fit_support(problem, [0, 1, 2]).predict(problem.X)
    for orders in (
        model.predict(X),
        X @ model.coef_ + model.intercept_,
        model.solution_.predict(X),
    ):
        np.testing.assert_allclose(orders, expected, rtol=1e-7)
    assert model.score(X, y) == pytest.approx(-nvjax.pinball_loss(y - expected, 3, 1).mean())


def test_the_greedy_path_is_in_given_units():
    path = SparseNewsvendor(3, solver="greedy").fit(X, y).solution_.path
    smaller = SparseNewsvendor(2, solver="greedy").fit(X, y)
    orders = X[:, path.order] @ path.coefs[1] + path.intercepts[1]
    np.testing.assert_allclose(orders, smaller.predict(X), rtol=1e-7)


@pytest.mark.parametrize(
    "solver", ["local_search", "greedy", "relaxed_greedy", "rounding", "lasso"]
)
@given(seed=st.integers(0, 10**6), powers=st.tuples(*[st.integers(-6, 9)] * 3))
def test_units_change_neither_the_support_nor_the_orders(solver, seed, powers):
    problem = random_problem(seed)
    demand, feature, cost = 1.7 * 10.0 ** np.array(powers)
    shortage = problem.shortage_cost
    holding = problem.holding_cost
    rescaled = problem.X.copy()
    rescaled[:, seed % 10] = feature * (rescaled[:, seed % 10] + 32)
    one = SparseNewsvendor(3, shortage, holding, solver=solver).fit(problem.X, problem.y)
    other = SparseNewsvendor(3, cost * shortage, cost * holding, solver=solver)
    other.fit(rescaled, demand * problem.y)
    assert list(one.support_) == list(other.support_)
    np.testing.assert_allclose(other.predict(rescaled) / demand, one.predict(problem.X), atol=1e-4)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_names_are_kept_printed_and_pickled(frame):
    table = frame(dict(zip(NAMES, X.T, strict=True)))
    model = SparseNewsvendor(3, always_include=["h"]).fit(table, y)
    model = pickle.loads(pickle.dumps(model))
    assert list(model.get_feature_names_out()) == ["a", "b", "h"]
    np.testing.assert_array_equal(model.transform(table), X[:, [0, 1, 7]])
    lines = [line.split() for line in str(model).splitlines()]
    assert [line[-1] for line in lines[1:4]] == ["a", "b", "h"]
    printed = [float(line[0] + line[1]) for line in lines[1:4]]
    assert printed == pytest.approx(model.coef_[model.support_], rel=1e-4)
    with pytest.raises(ValueError, match="'z', which is not a column"):
        SparseNewsvendor(always_include=["z"]).fit(table, y)


def test_sparse_input_gives_the_same_orders():
    sparse = scipy.sparse.csc_array(X)
    orders = SparseNewsvendor(3).fit(sparse, y).predict(sparse)
    np.testing.assert_allclose(orders, SparseNewsvendor(3).fit(X, y).predict(X))


def test_orders_are_clipped_unless_that_is_turned_off():
    far = 50 + 10 * (X - 50)
    raw = SparseNewsvendor(3, clip=False).fit(X, y).predict(far)
    assert raw.min() < 0
    np.testing.assert_array_equal(SparseNewsvendor(3).fit(X, y).predict(far), raw.clip(0))
    # A day on which returns outweighed sales does not turn clipping off.
    assert SparseNewsvendor(3).fit(X, np.r_[-2, y[1:]]).predict(far).min() == 0


def test_a_grid_search_prefers_the_true_size():
    search = GridSearchCV(SparseNewsvendor(), {"max_features": [0, 1, 3]}, cv=3).fit(X, y)
    assert search.best_params_ == {"max_features": 3}


@pytest.mark.parametrize("solver", [nvjax.LocalSearch(batch_size=2), "greedy"])
def test_each_demand_column_gets_the_policy_it_would_get_alone(solver):
    Y = np.column_stack([y, X[:, 5] + DATA.y / 9, X[:, 7] - X[:, 3] + y])
    costs = [1, 5, 0.3]
    model = SparseNewsvendor(2, costs, 1, solver=solver).fit(X, Y)
    alone = [SparseNewsvendor(2, b, 1, solver=solver).fit(X, Y[:, k]) for k, b in enumerate(costs)]
    assert [list(s) for s in model.support_] == [list(each.support_) for each in alone]
    assert len({tuple(s) for s in model.support_}) == 3
    np.testing.assert_allclose(model.predict(X).T, [each.predict(X) for each in alone], rtol=1e-7)
    assert model.get_support().sum() == len(set(np.concatenate(model.support_)))
