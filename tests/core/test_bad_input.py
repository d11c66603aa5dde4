import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import nvjax

X = np.arange(24.0).reshape(6, 4) ** 2
y = np.arange(6.0)


def spoil(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def through_problem(X=X, y=y, shortage_cost=2, holding_cost=1, gamma=1, sample_weight=None):
    nvjax.Problem(X, y, shortage_cost, holding_cost, gamma, sample_weight)


def through_estimator(X=X, y=y, sample_weight=None, **settings):
    nvjax.SparseNewsvendor(**settings).fit(X, y, sample_weight)


@pytest.mark.parametrize("build", [through_problem, through_estimator])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shortage_cost": 0}, "shortage_cost must be positive"),
        ({"holding_cost": -1}, "holding_cost must be positive"),
        ({"holding_cost": np.nan}, "holding_cost must be positive"),
        ({"shortage_cost": np.inf}, "shortage_cost must be positive and finite"),
        ({"shortage_cost": [1, 2]}, "shortage_cost must be one number"),
        ({"gamma": 0}, "gamma must be positive"),
        ({"X": spoil(X, (3, 2), np.nan)}, "X contains NaN at row 3, column 2"),
        ({"X": spoil(X, (5, 0), -np.inf)}, "X contains -inf at row 5, column 0"),
        ({"X": pd.DataFrame(spoil(X, (1, 1), np.nan), columns=list("abcd"))}, r"column 1 \('b'\)"),
        ({"X": pd.DataFrame({"a": y, "day": list("mtwtfs")})}, r"'m' at row 0, column 1 \('day'\)"),
        ({"X": pd.DataFrame({"a": y, "b": pd.array([1, None] * 3)})}, "row 1, column 1"),
        ({"X": scipy.sparse.csr_array(spoil(X, (2, 3), np.nan))}, "row 2, column 3"),
        ({"X": np.ma.masked_equal(X, 4)}, "X contains NaN at row 0, column 2"),
        ({"X": X * 1j}, "X must hold real numbers"),
        ({"X": y}, "X must have two dimensions"),
        ({"X": [[1, 2], [3]]}, "X must have the same number of values in every row"),
        ({"y": spoil(y, 4, np.nan)}, "y contains NaN at row 4"),
        ({"y": spoil(y, 0, np.inf)}, "y contains inf at row 0"),
        ({"y": y[:5]}, "y has 5 rows, but X has 6"),
        ({"X": X[:0], "y": y[:0]}, "X has no rows"),
        ({"sample_weight": -y}, "sample_weight is negative at row 1"),
        ({"sample_weight": 0 * y}, "sample_weight is zero in every row"),
        ({"sample_weight": y[:2]}, "sample_weight has 2 rows"),
    ],
)
def test_bad_data_is_named_and_located(build, change, message):
    with pytest.raises(ValueError, match=message):
        build(**change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: nvjax.solve(p, -1), "max_features must be a whole number"),
        (lambda p: nvjax.solve(p, 2.5), "max_features must be a whole number"),
        (lambda p: nvjax.solve(p, 2, "fastest"), "one of greedy, local_search"),
        (lambda p: nvjax.solve(p, 2, nvjax.Greedy), "must be an instance"),
        (lambda p: nvjax.solve(p, 1, always_include=[0, 1]), "count toward the budget"),
        (lambda p: nvjax.solve(p, 2, always_include=[4]), "names column 4"),
        (lambda p: nvjax.fit_support(p, [0.5]), "support must be column numbers"),
        (lambda p: nvjax.dual_objective(p, [1, 0]), "one value for each of 4"),
        (lambda p: nvjax.dual_objective(p, [1, 0, -1, 0]), "negative for feature 2"),
        (lambda p: nvjax.fit_support(p, [0]).predict(X[:, :2]), "fitted on 4"),
        (lambda p: nvjax.Greedy(shortlist=65), "shortlist must be a whole number, from 1 to 64"),
        (lambda p: nvjax.Lasso(penalty=0), "penalty must be positive"),
        (lambda p: nvjax.rounding_guarantee(p, 2, 1), "delta is a probability"),
        (lambda p: nvjax.solve(nvjax.Problem(X * 1e200, y, 1, 1), 2), "too large to square"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(nvjax.Problem(X, y, 2, 1, 1))


@pytest.mark.parametrize("build", [through_problem, through_estimator])
def test_a_huge_matrix_is_refused_before_it_is_copied(build):
    huge = np.broadcast_to(np.int8(0), (10**6, 10**6))
    with pytest.raises(MemoryError, match=r"the limit is .* GB.*NVJAX_MEMORY_LIMIT=\d+GB"):
        build(X=huge, y=np.zeros(10**6))


def test_a_huge_matrix_is_refused_before_it_is_made_dense():
    huge = scipy.sparse.csr_array((10**6, 10**6))
    with pytest.raises(MemoryError, match=r"the limit is .* GB.*NVJAX_MEMORY_LIMIT=\d+GB"):
        nvjax.SparseNewsvendor(solver="lasso").fit(huge, np.zeros(10**6))


def test_the_memory_limit_can_be_set(monkeypatch):
    problem = nvjax.Problem(X, y, 2, 1)
    monkeypatch.setenv("NVJAX_MEMORY_LIMIT", "1kB")
    with pytest.raises(MemoryError, match="Choosing 2 of 4 features"):
        nvjax.solve(problem, 2)
    monkeypatch.setenv("NVJAX_MEMORY_LIMIT", "plenty")
    with pytest.raises(ValueError, match="write a size such as"):
        nvjax.solve(problem, 2)
    monkeypatch.setenv("NVJAX_MEMORY_LIMIT", "1.5 GB")
    assert len(nvjax.solve(problem, 1).support) == 1
