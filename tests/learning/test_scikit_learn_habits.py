"""What users of scikit-learn expect of an estimator, beyond its own checks."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.preprocessing import StandardScaler

import nvjax
from nvjax import SparseNewsvendor, SparseNewsvendorCV

DATA = nvjax.datasets.make_synthetic(60, 6, 3, snr=30)
X = DATA.X
y = DATA.y + 10
TABLE = pd.DataFrame(X, columns=list("abcdef"))


@pytest.mark.parametrize("model", [SparseNewsvendor(3), SparseNewsvendorCV(4, cv=3)])
def test_a_centred_or_negative_target_is_not_clipped(model):
    expected = clone(model).fit(X, y).predict(X)
    scaled = TransformedTargetRegressor(model, transformer=StandardScaler())
    assert_allclose(scaled.fit(X, y).predict(X), expected, rtol=1e-6)
    negative = clone(model).fit(X, y - 50)
    assert_allclose(negative.predict(X), expected - 50, rtol=1e-6)
    assert "at least 0" not in negative.rule()


def test_a_column_of_categories_is_refused():
    codes = TABLE.assign(f=pd.Categorical([10, 44, 3] * 20))
    words = pl.from_pandas(TABLE).with_columns(f=pl.Series(["1", "2"] * 30, dtype=pl.Categorical))
    for table in (codes, words):
        with pytest.raises(ValueError, match="'f' of X holds categories"):
            SparseNewsvendor(3).fit(table, y)
        with pytest.raises(ValueError, match="'f' of X holds categories"):
            nvjax.Problem(table, y, 2, 1)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas])
def test_a_table_needs_only_the_chosen_columns(frame):
    model = SparseNewsvendor(3).fit(frame(TABLE), y)
    expected = X @ model.coef_ + model.intercept_
    for table in (TABLE[["c", "a", "b"]], TABLE.assign(f=np.nan, e="text", extra=1)):
        assert_allclose(model.predict(frame(table)), expected)
    with pytest.raises(ValueError, match="0 columns called 'b'"):
        model.predict(frame(TABLE.drop(columns="b")))
    with pytest.raises(ValueError, match=r"NaN at row 0, column 1 \('b'\)"):
        model.predict(frame(TABLE.assign(b=np.nan)))


def test_an_arrow_table_gets_the_same_orders():
    table = pa.Table.from_pandas(TABLE)
    model = SparseNewsvendor(3).fit(table, y)
    for fitted in (model, model.solution_):
        assert_allclose(fitted.predict(table), X @ model.coef_ + model.intercept_)


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, scipy.sparse.csr_matrix])
def test_an_array_may_have_gaps_in_the_other_columns(form):
    model = SparseNewsvendor(3).fit(X[:, ::-1], y)
    gaps = X[:, ::-1].copy()
    expected = gaps @ model.coef_ + model.intercept_
    gaps[:, 0] = np.nan
    for fitted in (model, model.solution_):
        assert_allclose(fitted.predict(form(gaps)), expected)
    gaps[7, 4] = np.inf
    with pytest.raises(ValueError, match="inf at row 7, column 4"):
        model.predict(form(gaps))
    with pytest.raises(ValueError, match="X has 3 features"):
        model.predict(form(X[:, :3]))


def test_a_solvers_settings_are_parameters():
    solver = nvjax.exact.BranchAndBound(gap=0.01)
    model = clone(SparseNewsvendor(3, solver=solver).set_params(solver__time_limit=3))
    assert (model.get_params()["solver__time_limit"], model.solver.gap) == (3, 0.01)
    assert solver.time_limit is None
    assert SparseNewsvendorCV().set_params(solver__shortlist=2).solver == nvjax.Greedy(False, 2)
    with pytest.raises(ValueError, match="local_search has no setting 'time_limit'"):
        SparseNewsvendor().set_params(solver__time_limit=3)
    search = GridSearchCV(SparseNewsvendor(6, solver="lasso"), {"solver__penalty": [9, 0.05]}, cv=2)
    assert search.fit(X, y).best_params_ == {"solver__penalty": 0.05}


def test_one_numpy_integer_is_a_forced_column():
    assert list(SparseNewsvendor(3, always_include=np.int64(4)).fit(X, y).support_) == [0, 1, 4]


def test_a_users_own_splitter_gets_the_groups():
    class LeaveOneOut:
        def split(self, X, y, groups):
            return GroupKFold(3).split(X, y, groups)

        def get_n_splits(self, X=None, y=None, groups=None):
            return 3

    problem = nvjax.Problem(X, y, 2, 1)
    groups = np.arange(60) % 3
    own = nvjax.sweep(problem, gammas=[5], max_features=3, cv=LeaveOneOut(), groups=groups)
    usual = nvjax.sweep(problem, gammas=[5], max_features=3, cv=GroupKFold(3), groups=groups)
    assert_allclose(own.cost, usual.cost)
