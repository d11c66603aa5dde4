"""The estimators at one service level, and at several that share a support."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import StandardScaler

import nvjax
from nvjax import SparseNewsvendor, SparseNewsvendorCV
from tests.oracles import clarabel

LEVELS = [0.5, 0.9, 0.99]
DATA = nvjax.datasets.make_synthetic(64, 8, 3, snr=3)
X = DATA.X * np.arange(1, 9) + 50
y = DATA.y + 20
NEW_X = 50 + 3 * np.arange(1, 9) * np.random.default_rng(1).standard_normal((500, 8))


def summed_cost(demand, orders, levels=LEVELS):
    shortfall = demand[:, None] - orders
    shortage = np.array(levels) / (1 - np.array(levels))
    return np.maximum(shortage * shortfall, -shortfall).sum(axis=1)


@pytest.mark.parametrize("model", [SparseNewsvendor(3), SparseNewsvendorCV(3, cv=2)])
def test_one_level_stands_for_its_costs(model):
    demands = np.column_stack([y, y + X[:, 5]])
    by_level = clone(model).set_params(service_level=0.8).fit(X, demands)
    by_costs = clone(model).set_params(shortage_cost=4, holding_cost=1).fit(X, demands)
    assert_allclose(by_level.predict(X), by_costs.predict(X), rtol=1e-7)
    assert by_level.score(X, demands) == pytest.approx(by_costs.score(X, demands))


def test_the_support_is_chosen_on_the_sum_where_no_level_would_choose_it():
    """Feature 0 moves the low demands, feature 1 the high ones, and feature 2 both, but less."""
    rng = np.random.default_rng(0)
    swing = np.repeat(np.linspace(-2, 2, 32), 2)
    is_high = np.arange(64) % 2 == 1
    blurred = swing + 0.1 * rng.standard_normal(64)
    features = np.column_stack([swing * ~is_high, swing * is_high, blurred])
    demand = swing + np.where(is_high, 30, 10)
    levels = [0.25, 0.75]
    scaled = StandardScaler().fit_transform(features)
    problems = [nvjax.Problem(scaled, demand, q / (1 - q), 1, 1e3) for q in levels]
    objectives = np.array([[clarabel(problem, [j]) for j in range(3)] for problem in problems])
    assert objectives.argmin(axis=1).tolist() == [0, 1]
    assert objectives.sum(axis=0).argmin() == 2
    for solver in ("local_search", "greedy"):
        model = SparseNewsvendor(1, gamma=1e3, solver=solver, service_level=levels)
        assert model.fit(features, demand).support_.tolist() == [2]
        assert model.solution_.objective == pytest.approx(objectives[:, 2].sum(), rel=1e-7)


def test_orders_never_cross_where_separate_fits_do():
    separate = [SparseNewsvendor(3, service_level=q).fit(X, y).predict(NEW_X) for q in LEVELS]
    assert (np.diff(separate, axis=0) < 0).any(axis=0).mean() > 0.15
    model = SparseNewsvendor(3, service_level=LEVELS, clip=False).fit(X, y)
    orders = model.predict(NEW_X)
    linear = NEW_X @ model.coef_.T + model.intercept_
    assert (np.diff(linear, axis=1) < 0).any()
    assert_allclose(orders, np.sort(linear, axis=1))
    demand = np.random.default_rng(2).uniform(linear.min(axis=1), linear.max(axis=1))
    assert (summed_cost(demand, orders) <= summed_cost(demand, linear) + 1e-9).all()


def test_columns_come_in_the_order_of_the_list():
    rising = SparseNewsvendor(3, service_level=LEVELS).fit(X, y)
    mixed = SparseNewsvendor(3, service_level=(0.9, 0.99, 0.5)).fit(X, y[:, None])
    assert_allclose(mixed.predict(NEW_X), rising.predict(NEW_X)[:, [1, 2, 0]], rtol=1e-6)
    assert SparseNewsvendor(3, service_level=[0.9]).fit(X, y).predict(X).shape == (64, 1)


def test_each_level_gets_its_own_best_rule_on_the_shared_support():
    weight = np.arange(64) % 3
    model = SparseNewsvendor(3, service_level=LEVELS).fit(X, y, weight)
    repeated = clone(model).fit(X.repeat(weight, axis=0), y.repeat(weight))
    assert_allclose(model.coef_, repeated.coef_, atol=1e-6)
    for number, level in enumerate(LEVELS):
        alone = SparseNewsvendor(3, service_level=level, always_include=model.support_)
        assert_allclose(model.coef_[number], alone.fit(X, y, weight).coef_, atol=1e-6)
        assert model.gamma_[number] == pytest.approx(alone.gamma_)
    cost = np.average(summed_cost(y, model.predict(X)), weights=weight)
    assert model.score(X, y, weight) == pytest.approx(-cost / 3)


def test_a_centred_target_is_clipped_at_no_level():
    model = SparseNewsvendor(3, service_level=LEVELS)
    unclipped = clone(model).set_params(clip=False).fit(X, y).predict(NEW_X)
    assert_allclose(model.fit(X, y - 24).predict(NEW_X), unclipped - 24, atol=1e-5)


@pytest.mark.parametrize("model", [SparseNewsvendor(3), SparseNewsvendorCV(3, cv=2, sizes=[3])])
def test_names_sources_and_limits_are_kept(model):
    table = pd.DataFrame(X, columns=list("abcdefgh"))
    sources = nvjax.Sources(list("ppqqrrss"), limit=2)
    settings = {"always_include": ["h"], "sources": sources, "coef_bounds": (0, 0.3)}
    model = clone(model.set_params(service_level=LEVELS, **settings)).fit(table, y)
    model = pickle.loads(pickle.dumps(model))
    names = list(model.get_feature_names_out())
    assert (names, list(model.sources_)) == (["a", "b", "h"], ["p", "s"])
    assert (model.coef_.shape, model.coef_.min(), model.coef_.max()) == ((3, 8), 0, 0.3)
    assert_array_equal(model.predict(table[names]), model.predict(table))
    assert model.transform(table).shape == (64, 3)
    assert str(model).count("* h") == 3
    assert "service level 0.99:\norder =" in str(model)


def test_cross_validation_scores_the_shared_paths_and_chooses_on_their_sum():
    model = SparseNewsvendorCV(5, cv=2, service_level=LEVELS, gammas=[5], shrink_rare=False)
    model.fit(X, y)
    train, test = next(KFold(2).split(X))
    for size in (1, 4):
        fold = SparseNewsvendor(size, gamma=5, solver=nvjax.Greedy(False), service_level=LEVELS)
        fold.fit(X[train], y[train])
        orders = X[test] @ fold.coef_.T + fold.intercept_
        swept = sum(sweep.cost[0, size - 1, 0] for sweep in model.sweep_)
        assert swept == pytest.approx(summed_cost(y[test], orders).mean(), rel=1e-6)
    cost = sum(sweep.mean_cost[0] for sweep in model.sweep_)
    assert model.size_ == len(model.support_) == cost.argmin() + 1


def test_a_grid_search_takes_a_list_of_levels():
    model = SparseNewsvendor(service_level=[0.5, 0.8])
    search = GridSearchCV(model, {"max_features": [0, 3]}, cv=2).fit(X, y)
    assert search.best_params_ == {"max_features": 3}


@pytest.mark.parametrize("estimator", [SparseNewsvendor, SparseNewsvendorCV])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"service_level": 95}, "between 0 and 1, such as 0.95, but has 95"),
        ({"service_level": [0.5, 1]}, "between 0 and 1"),
        ({"service_level": [0, 0.5]}, "between 0 and 1"),
        ({"service_level": [0.5, np.nan]}, "service_level contains NaN"),
        ({"service_level": "high"}, "service_level must hold numbers"),
        ({"service_level": []}, "a list of one or more"),
        ({"service_level": [[0.5, 0.9]]}, "a list of one or more"),
        ({"service_level": [0.9, 0.5, 0.9]}, "0.9 more than once"),
        ({"service_level": 0.9, "shortage_cost": 5}, "sets both costs, but shortage_cost is 5"),
        ({"service_level": LEVELS, "holding_cost": [1, 2]}, "but holding_cost is"),
        ({"service_level": LEVELS, "solver": "lasso"}, "Lasso cannot choose one support"),
    ],
)
def test_bad_levels_are_named(estimator, settings, message):
    with pytest.raises(ValueError, match=message):
        estimator(3, **settings).fit(X, y)


def test_a_list_of_levels_needs_one_demand():
    with pytest.raises(ValueError, match="one column of demand, but y has 3"):
        SparseNewsvendor(3, service_level=LEVELS).fit(X, np.column_stack([y, y, y]))
