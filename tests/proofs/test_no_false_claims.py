"""The quick form of `make proofs`, and cases whose right answers are known."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import nvjax
from tests.long import long
from tests.proofs import claims, oracle


def faults(found):
    return [f"{name}: {verdict}" for name, verdict in found if verdict.startswith("FALSE")]


@pytest.mark.parametrize("seed", [*range(96), 1609, 8035, *long(*range(96, 160))])
def test_no_claim_about_a_hard_problem_is_false(seed):
    # Traced selection compiles slowly, so here it runs only in float32, the weaker precision.
    assert faults(claims.all_claims(seed, selecting=seed // 8 % 2 == 0)) == []


@pytest.mark.parametrize("seed", [*range(8, 16), *range(64, 104)])
def test_nor_is_one_with_sources_or_limits(seed):
    assert faults(claims.limited_claims(seed, traced=seed < 64)) == []


def near_copies(apart, gamma=np.inf, dtype=np.float64):
    """Demand follows the difference between the first two columns, which are `apart`."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 6))
    hidden = rng.standard_normal(40)
    X[:, 1] = X[:, 0] + apart * hidden
    y = 10 + 3 * hidden + rng.standard_normal(40)
    return nvjax.Problem(dtype(X).astype(float), dtype(y).astype(float), 2, 1, gamma, np.ones(40))


@pytest.mark.parametrize("apart", [1e-2, 1e-5, 1e-7, 1e-9])
def test_near_copies_get_a_proof_and_not_just_a_weak_bound(apart):
    problem = near_copies(apart)
    truth = oracle.Oracle(problem)
    solution = nvjax.solve(problem, 2, "branch_and_bound")
    assert (solution.status, list(solution.support)) == ("optimal", [0, 1])
    assert solution.objective == pytest.approx(truth.on([0, 1]), rel=1e-6)
    assert nvjax.relax(problem, 2).lower_bound == pytest.approx(truth.on(range(6)), rel=1e-4)
    certified = nvjax.solve(problem, 2, "greedy", always_include=[0])
    assert certified.lower_bound == pytest.approx(truth.on([0, 1]), rel=1e-4)


def test_where_rounding_hides_the_gap_the_fit_is_right_and_there_is_no_proof():
    problem = near_copies(1e-12)
    with pytest.warns(nvjax.ConvergenceWarning, match="without a proof"):
        solution = nvjax.solve(problem, 2, "branch_and_bound")
    best = oracle.Oracle(problem).on([0, 1])
    assert solution.status == "feasible"
    assert 0.9 * best < solution.lower_bound <= best
    assert best == pytest.approx(solution.objective, rel=1e-3)


@pytest.mark.parametrize("solver", [*claims.HEURISTICS, nvjax.Lasso(0.5, refit=False)])
def test_every_solver_fits_forced_near_copies(solver):
    problem = near_copies(1e-9)
    solution = nvjax.solve(problem, 3, solver, always_include=[0, 1])
    assert solution.objective <= oracle.Oracle(problem).on([0, 1]) * (1 + 1e-6)


@pytest.mark.parametrize("rows", [40, 5])
def test_the_relaxation_tells_two_timestamps_apart(rows):
    copies = near_copies(0)
    X = copies.X[:rows].copy()
    duration = (copies.y[:rows] - 10).round(1)
    X[:, 0] = (1.6e9 + 5e7 * X[:, 0]).round()
    X[:, 1] = X[:, 0] + duration
    problem = nvjax.Problem(X, copies.y[:rows], 2, 1, gamma=50, sample_weight=np.ones(rows))
    found = nvjax.relax(problem, 2)
    assert found.converged
    assert found.objective <= oracle.Oracle(problem).on([0, 1]) * (1 + 1e-4)


def test_a_duplicated_column_shares_its_coefficient_in_an_exact_fit():
    X = near_copies(0).X
    problem = nvjax.Problem(X, 5 + X[:, 0] - X[:, 4], 999, 1, gamma=1e6)
    solution = nvjax.solve(problem, 3, "branch_and_bound")
    assert solution.status == "optimal"
    np.testing.assert_allclose(solution.coef, [0.5, 0.5, 0, 0, -1, 0], atol=1e-4)
    assert solution.lower_bound <= (0.25 + 0.25 + 1) / 2e6


def test_the_rounding_of_a_sum_is_no_direction_to_fit():
    rng = np.random.default_rng(0)
    X = 2016 + rng.standard_normal((40, 2))
    X = np.column_stack([X, X.sum(axis=1)])
    y = rng.standard_normal(40) + 10
    expected = nvjax.fit_support(nvjax.Problem(X, y, 2, 1), [0, 1]).objective
    model = nvjax.SparseNewsvendor(3, gamma=np.inf).fit(X, y)
    for solution in (nvjax.fit_support(nvjax.Problem(X, y, 2, 1), range(3)), model.solution_):
        assert solution.objective == pytest.approx(expected, rel=1e-9)
        assert np.abs(solution.coef).max() < 10


@pytest.fixture
def _compiled_as_for_users():
    """`make test` skips XLA's optimisations, and that changes the rounding of float32."""
    name = "jax_disable_most_optimizations"
    before = jax.config.read(name)
    jax.config.update(name, False)
    yield
    jax.config.update(name, before)


@jax.jit
def fit_and_bound(problem):
    unridged = replace(problem, gamma=np.inf)
    return nvjax.fit_support(problem, np.arange(6)), nvjax.relax(unridged, 2).lower_bound


@pytest.mark.usefixtures("_compiled_as_for_users")
@pytest.mark.parametrize("apart", [1e-2, 1e-3, 1e-4])
def test_float32_fits_near_copies(apart):
    problem = near_copies(apart, dtype=np.float32)
    fit, bound = fit_and_bound(problem)
    best = oracle.Oracle(problem, np.float32).on(range(6))
    assert fit.objective == pytest.approx(best, rel=1e-3)
    assert 0.8 * best < bound <= best


@jax.jit
def smoothed(problem, bandwidth):
    return nvjax.fit_support(problem, np.arange(6), bandwidth=bandwidth)


@pytest.mark.parametrize("bandwidth", [0.1, 0.01, 0.001])
@pytest.mark.parametrize("seed", range(8))
def test_float32_smoothed_fits_agree_with_float64(seed, bandwidth):
    rng = np.random.default_rng(seed)
    X = np.float32(rng.standard_normal((64, 6)))
    noise = rng.standard_cauchy(64) if seed % 2 else rng.standard_normal(64)
    problem = nvjax.Problem(X, np.float32(X @ rng.standard_normal(6) + noise), 99, 1, 50)
    found = smoothed(problem, bandwidth)
    expected = nvjax.fit_support(problem, range(6), bandwidth=bandwidth).coef
    assert found.stats["converged"]
    assert np.linalg.norm(found.coef - expected) < 1e-3 * np.linalg.norm(expected)
