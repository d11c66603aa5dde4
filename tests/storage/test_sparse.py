"""A sparse X gives the results of the same X held densely, and is never made dense for them."""

import pickle
import tracemalloc
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nvjax
from nvjax.solvers.relaxation import working_set
from tests import oracles
from tests.budget.problems import Case, optimum, random_limits, random_sources

KINDS = ("normal", "indicators", "counts", "mixed")
SOLVERS = (nvjax.LocalSearch(), nvjax.Greedy(), nvjax.Greedy(certify=False))


def sparse_data(seed, kind, rows=64, features=96, is_sorted=False):
    """Columns with from one entry to a third of the rows, and demand that follows a few."""
    rng = np.random.default_rng(seed)
    is_entry = rng.random((rows, features)) < np.geomspace(0.3, 1 / rows, features)
    values = {"indicators": 1.0, "counts": rng.poisson(2.0, is_entry.shape)}
    X = is_entry * values.get(kind, rng.standard_normal(is_entry.shape))
    y = 10 + X[:, rng.choice(features, 6, replace=False)] @ rng.normal(0, 3, 6) + 2 * X[:, 0]
    y += rng.standard_normal(rows)
    if kind == "mixed":
        X[:, 1] = 1e6 + y + rng.standard_normal(rows)
        X[:, 2] = 3.0
        X[:, 3] = 0.0
        X[:, 4] = rng.random(rows) < 0.9
    if kind == "counts":
        y = y.round()
    order = np.argsort(y) if is_sorted else np.arange(rows)
    return X[order], y[order]


def as_sparse(problem):
    return replace(problem, X=scipy.sparse.csr_array(problem.X))


@st.composite
def cases(draw, gammas=(0.5, 30.0, np.inf)):
    seed = draw(st.integers(0, 10**6))
    rng = np.random.default_rng(seed)
    X, y = sparse_data(seed, draw(st.sampled_from(KINDS)), is_sorted=draw(st.booleans()))
    weight = rng.integers(0, 4, len(y)) if draw(st.booleans()) else None
    limits = random_limits(rng, X.shape[1], size=5) if draw(st.booleans()) else None
    shortage = draw(st.sampled_from([1, 2, 19]))
    problem = nvjax.Problem(X, y, shortage, 1, draw(st.sampled_from(gammas)), weight, limits)
    forced = [int(rng.integers(X.shape[1]))] if draw(st.booleans()) else []
    sources = random_sources(rng, X.shape[1], 6, forced) if draw(st.booleans()) else None
    return Case(problem, draw(st.integers(2, 7)), forced, sources)


@settings(max_examples=16)
@given(case=cases(), solver=st.sampled_from(SOLVERS))
def test_sparse_and_dense_solves_agree(case, solver):
    dense = nvjax.solve(case.problem, solver=solver, **case.budget)
    sparse = nvjax.solve(as_sparse(case.problem), solver=solver, **case.budget)
    assert_array_equal(sparse.support, dense.support)
    assert sparse.objective == pytest.approx(dense.objective, rel=1e-8)
    true_cost = oracles.objective(case.problem, sparse.coef, sparse.intercept)
    assert sparse.objective == pytest.approx(true_cost, rel=1e-8)
    assert sparse.lower_bound == pytest.approx(dense.lower_bound, rel=1e-3, abs=1e-9)


@settings(max_examples=8)
@given(case=cases(gammas=(0.5, 30.0)))
def test_sparse_and_dense_relaxations_agree(case):
    dense = nvjax.relax(case.problem, **case.budget)
    sparse = nvjax.relax(as_sparse(case.problem), **case.budget)
    assert sparse.converged
    assert dense.lower_bound <= sparse.objective * (1 + 1e-9)
    assert dense.objective * (1 - 2e-4) <= sparse.lower_bound <= dense.objective * (1 + 1e-9)


def test_the_relaxation_needs_only_some_columns_under_a_strong_ridge():
    problem = as_sparse(nvjax.Problem(*sparse_data(0, "normal"), 2, 1, gamma=0.5))
    relaxed = nvjax.relax(problem, 3)
    assert relaxed.converged
    assert np.count_nonzero(relaxed.s) < problem.n_features / 3


@pytest.mark.parametrize("gamma", [300.0, 1e6])
def test_a_working_set_that_is_too_small_warns_and_gives_a_true_bound(gamma, monkeypatch):
    monkeypatch.setattr(working_set, "FIRST_EXTRA", 1)
    monkeypatch.setattr(working_set, "MOST_NUMBERS", 64 * 3)
    problem = nvjax.Problem(*sparse_data(1, "indicators", features=9), 2, 1, gamma)
    with pytest.warns(nvjax.ConvergenceWarning, match="on the 3 columns of X that it may hold"):
        relaxed = nvjax.relax(as_sparse(problem), 2)
    assert not relaxed.converged
    assert 0 < relaxed.lower_bound <= nvjax.relax(problem, 2).objective
    assert relaxed.lower_bound <= optimum(Case(problem, 2, [], None))


@pytest.mark.parametrize("kind", ["normal", "indicators"])
def test_the_shortcuts_for_many_rows_and_features_agree(kind):
    X, y = sparse_data(2, kind, rows=2048, features=384, is_sorted=True)
    problem = nvjax.Problem(X, y, 2, 1, 100)
    for solver in SOLVERS[:2]:
        dense = nvjax.solve(problem, 7, solver)
        assert_allclose(nvjax.solve(as_sparse(problem), 7, solver).coef, dense.coef, atol=1e-6)


@settings(max_examples=2)
@given(case=cases(gammas=(30.0,)), standardise=st.booleans())
@example(Case(nvjax.Problem(*sparse_data(3, "mixed"), 2, 1, 30), 4, [], None), True)
def test_sweeps_agree(case, standardise):
    settings = {"cv": 2, "costs": [(2, 1), (1, 3)], "standardise": standardise} | case.budget
    dense = nvjax.sweep(case.problem, [1, 30], **settings)
    sparse = nvjax.sweep(as_sparse(case.problem), [1, 30], **settings)
    assert_array_equal(sparse.order, dense.order)
    assert_allclose(sparse.cost, dense.cost, rtol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        nvjax.SparseNewsvendor(4, shrink_rare=True, coef_bounds=(-1, 1), bound=True),
        nvjax.SparseNewsvendor(3, service_level=[0.5, 0.8]),
        nvjax.SparseNewsvendor(3, solver="lasso"),
        nvjax.SparseNewsvendorCV(4, cv=2),
    ],
)
def test_estimators_agree(model):
    X, y = sparse_data(4, "mixed")
    weight = np.arange(64) % 3
    expected = model.fit(X, y, weight).predict(X)
    sparse = scipy.sparse.coo_matrix(X)
    assert_allclose(model.fit(sparse, y, weight).predict(sparse), expected, rtol=1e-6)


def test_selection_frequency_counts_the_supports_of_dense_solves():
    problem = nvjax.Problem(*sparse_data(5, "normal"), 2, 1, 30)
    counts = np.random.default_rng(0).multinomial(64, np.full(64, 1 / 64), size=4)
    supports = [nvjax.solve(replace(problem, sample_weight=each), 3).support for each in counts]
    expected = np.bincount(np.concatenate(supports), minlength=96) / 4
    assert_array_equal(nvjax.selection_frequency(as_sparse(problem), 3, draws=4), expected)


def test_the_other_calls_agree():
    problem = nvjax.Problem(*sparse_data(6, "normal", features=10), 2, 1, 5)

    def traced(given):
        return jax.jit(lambda y: nvjax.fit_support(replace(given, y=y), [0, 1]).objective)(given.y)

    calls = [
        traced,
        lambda given: nvjax.solve(given, 2, "relaxed_greedy").objective,
        lambda given: nvjax.relax(replace(given, gamma=np.inf), 2).lower_bound,
        lambda given: nvjax.dual_objective(given, np.arange(10) / 10),
        lambda given: nvjax.tune_gamma(given, [0], given.X, given.y, steps=2, restarts=0).gamma,
        lambda given: nvjax.lasso_path(given).coefs,
        lambda given: nvjax.rounding_guarantee(given, 2, 0.1).epsilon,
    ]
    for call in calls:
        assert_allclose(call(as_sparse(problem)), call(problem), rtol=1e-6, atol=1e-9)


@pytest.fixture(scope="module")
def wide():
    """It would take 0.8 GB if it were dense."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((2048, 50_000), density=1e-3, format="csc", random_state=rng)
    X = scipy.sparse.hstack([X, scipy.sparse.csc_array(rng.random((2048, 2)) < 0.1)], format="csc")
    y = 5 + 3 * X[:, -2:].sum(axis=1) + 0.1 * rng.standard_normal(2048)
    return nvjax.Problem(X, y, 2, 1, gamma=100)


def test_a_wide_matrix_stays_sparse(wide):
    tracemalloc.start()
    solution = nvjax.solve(wide, 2, bound=True)
    model = nvjax.SparseNewsvendor(2).fit(wide.X, wide.y)
    swept = nvjax.sweep(wide, max_features=2, cv=2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert list(solution.support) == list(model.support_) == [50_000, 50_001]
    assert swept.cost.shape == (1, 2, 2)
    assert peak < 0.2e9


def test_a_call_that_cannot_make_it_dense_says_what_to_use(wide, monkeypatch):
    monkeypatch.setenv("NVJAX_MEMORY_LIMIT", "500MB")
    for solver in ("lasso", "rounding", "branch_and_bound"):
        with pytest.raises(MemoryError, match=r"makes a sparse X dense.* LocalSearch or Greedy"):
            nvjax.solve(wide, 2, solver)
    with pytest.raises(MemoryError, match="Give a finite gamma"):
        nvjax.relax(replace(wide, gamma=np.inf), 2)


def test_a_problem_shares_the_callers_matrix_and_never_changes_it(wide):
    assert np.shares_memory(nvjax.Problem(wide.X, wide.y, 2, 1).X.data, wide.X.data)
    assert (pickle.loads(pickle.dumps(wide)).X != wide.X).nnz == 0
    repeated = scipy.sparse.csc_array(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3]), shape=(3, 1))
    assert_array_equal(nvjax.Problem(repeated, [1, 2, 3], 2, 1).X.data, [2, 5])
    assert_array_equal(repeated.data, [1, 2, 4])


@pytest.mark.parametrize("shape", [(5, 0), (5, 3), (1, 3)])
def test_a_matrix_without_entries_gives_a_constant_order(shape):
    problem = nvjax.Problem(scipy.sparse.csr_array(shape), np.arange(shape[0]), 2, 1, 1)
    solution = nvjax.solve(problem, 2, bound=True)
    assert (solution.support.size, solution.status) == (0, "optimal")


def test_a_sparse_problem_can_be_the_argument_of_a_transformation():
    X, y = sparse_data(6, "normal", features=10)
    sparse = pickle.loads(pickle.dumps(nvjax.Problem(scipy.sparse.csr_array(X), y, 2, 1, 5)))
    dense = nvjax.Problem(X, y, 2, 1, 5)

    def objective(problem, gamma=5.0):
        return nvjax.fit_support(replace(problem, gamma=gamma), [0, 1]).objective

    gammas = np.array([1.0, 5.0])
    expected = [objective(dense, gamma) for gamma in gammas]
    assert jax.vmap(objective, in_axes=(None, 0))(sparse, gammas) == pytest.approx(expected, 1e-4)
    for compiled in (jax.jit, eqx.filter_jit):
        assert compiled(objective)(sparse) == pytest.approx(expected[1], 1e-4)
    np.testing.assert_allclose(jax.jit(lambda problem: problem.X)(sparse), dense.X, rtol=1e-6)
    moved = jax.device_put(sparse)
    assert scipy.sparse.issparse(moved.X)
    assert objective(moved) == pytest.approx(expected[1], 1e-4)
