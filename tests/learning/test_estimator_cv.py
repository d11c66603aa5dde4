import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

import nvjax
from nvjax import SparseNewsvendor, SparseNewsvendorCV
from nvjax.core.scaling import Scaling
from nvjax.learning.validation.choice import steady_choice

DATA = nvjax.datasets.make_synthetic(60, 12, 3, snr=30)
X = DATA.X * np.arange(1, 13) + 50
y = DATA.y + 10
PATH = nvjax.Greedy(certify=False)


@parametrize_with_checks([SparseNewsvendorCV(max_features=3, cv=2, gammas=[30.0])])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_its_costs_are_those_of_a_grid_search_and_it_chooses_one_near_the_best():
    grid = {"gamma": [0.2, 5, 100], "max_features": range(1, 7)}
    search = GridSearchCV(SparseNewsvendor(solver=PATH), grid, cv=3).fit(X, y)
    model = SparseNewsvendorCV(6, cv=3, gammas=grid["gamma"]).fit(X, y)
    chosen = {"gamma": model.gamma_, "max_features": model.size_}
    place = search.cv_results_["params"].index(chosen)
    assert search.cv_results_["mean_test_score"][place] == pytest.approx(search.best_score_, 0.01)
    np.testing.assert_allclose(
        model.sweep_.mean_cost.ravel(), -search.cv_results_["mean_test_score"]
    )
    np.testing.assert_allclose(
        model.predict(X), SparseNewsvendor(solver=PATH, **chosen).fit(X, y).predict(X)
    )
    simple = SparseNewsvendorCV(6, cv=3, choice="one_standard_error").fit(X, y)
    assert list(simple.support_) == [0, 1, 2]


def test_forward_folds_count_by_their_training_rows():
    model = SparseNewsvendorCV(7, cv=TimeSeriesSplit(3), sizes=[1, 5, 6, 7]).fit(X, y)
    weighted = (model.sweep_.cost @ [15, 30, 45])[:, [0, 4, 5, 6]]
    gamma, size = np.unravel_index(weighted.argmin(), weighted.shape)
    assert (model.gamma_, model.size_) == (model.sweep_.gammas[gamma], [1, 5, 6, 7][size])


@pytest.mark.parametrize(
    ("costs", "expected"),
    [
        ([1.000, 1.003, 1.002, 1.001, 1.002, 1.003, 1.001], 3),
        ([1.0, 1.1, 1.2, 1.3], 0),
        ([2.0, 1.5, 1.2, 1.0], 3),
        ([1.0, 1.5, 1.5, 1.5, 1.001], 0),
        ([1.0, 0.0, 0.0], 1),
    ],
)
def test_the_size_is_the_middle_of_those_that_do_about_equally_well(costs, expected):
    at_poor_gamma = np.add(costs, 1)
    on_one_fold = np.array([at_poor_gamma, costs])[..., None]
    chosen = steady_choice(on_one_fold)
    assert (chosen.gamma_index, chosen.complexity) == (1, expected)


def test_nothing_from_a_held_out_fold_reaches_training():
    train, test = next(KFold(3).split(X))
    wild_X = X.copy()
    wild_y = y.copy()
    wild_X[test] = 1e12 * X[test] ** 2
    wild_y[test] = -1e9 * y[test]
    plain = SparseNewsvendorCV(5, cv=[(train, test)]).fit(X, y).sweep_
    wild = SparseNewsvendorCV(5, cv=[(train, test)]).fit(wild_X, wild_y).sweep_
    np.testing.assert_array_equal(plain.coefs, wild.coefs)
    np.testing.assert_array_equal(plain.intercepts, wild.intercepts)
    assert wild.cost.min() > 1e6 * plain.cost.max()


def test_units_change_neither_the_support_nor_the_orders():
    plain = SparseNewsvendorCV(5, cv=3).fit(X, y)
    scaled = X * np.logspace(-6, 6, 12)
    other = SparseNewsvendorCV(5, 200, 100, cv=3).fit(scaled, 1e3 * y)
    assert list(other.support_) == list(plain.support_)
    np.testing.assert_allclose(other.predict(scaled), 1e3 * plain.predict(X), rtol=1e-7)


def test_each_demand_column_gets_its_own_setting():
    Y = np.column_stack([y, 3 * X[:, 7] + y - DATA.X @ DATA.coef])
    groups = np.arange(60) % 6
    options = {"cv": GroupKFold(3), "always_include": [11], "solver": "local_search"}
    both = SparseNewsvendorCV(5, [2, 9], 1, **options).fit(X, Y, groups=groups)
    for column, cost in enumerate([2, 9]):
        alone = SparseNewsvendorCV(5, cost, 1, **options).fit(X, Y[:, column], groups=groups)
        assert (both.size_[column], both.gamma_[column]) == (alone.size_, alone.gamma_)
        np.testing.assert_allclose(both.coef_[column], alone.coef_, atol=1e-7)
    assert {7, 11} <= set(both.support_[1])


def test_the_lasso_gets_the_penalty_with_the_best_held_out_cost():
    lasso = nvjax.Lasso(refit=False)
    model = SparseNewsvendorCV(12, cv=3, gammas=[np.inf], solver=lasso).fit(X, y)
    penalties = model.penalty_ * np.array([8, 1, 1 / 8])
    solvers = [nvjax.Lasso(penalty, refit=False) for penalty in penalties]
    search = GridSearchCV(SparseNewsvendor(12, gamma=np.inf), {"solver": solvers}, cv=3).fit(X, y)
    assert search.best_index_ == 1
    np.testing.assert_allclose(model.coef_, search.best_estimator_.coef_, atol=1e-7)


@pytest.mark.parametrize("budget", [2, 4])
def test_the_lasso_keeps_to_the_budget_and_fills_it_only_if_that_pays(budget):
    model = SparseNewsvendorCV(budget, cv=3, gammas=[99], solver="lasso").fit(X, y)
    sizes = {"max_features": range(1, budget + 1)}
    search = GridSearchCV(SparseNewsvendor(gamma=99, solver="lasso"), sizes, cv=3).fit(X, y)
    assert list(model.support_) == list(search.best_estimator_.support_)


def test_only_rare_columns_are_shrunk_more():
    row = np.arange(700)
    columns = np.column_stack([np.sin(row), row % 7 == 0, row % 100 == 0])
    weight = np.full(700, 1 / 700)
    ratio = Scaling.of(columns, weight, True).factor / Scaling.of(columns, weight).factor
    kurtosis = 1 / (0.01 * 0.99) - 3
    np.testing.assert_allclose(ratio, [1, 1, (kurtosis / 6) ** -0.3])


def test_a_budget_of_nothing_orders_the_quantile():
    model = SparseNewsvendorCV(0, cv=3).fit(X, y)
    assert (model.size_, model.intercept_) == (0, nvjax.featureless_order(y, 2, 1))


@pytest.mark.parametrize(
    "setting", [{"gammas": "wide"}, {"sizes": [30]}, {"sizes": []}, {"choice": "first"}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        SparseNewsvendorCV(**setting).fit(X, y)
