import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nvjax
from tests.oracles import cvxpy_loss, enumerate_optimum, highs, random_problem, remark_3


def clarabel_relaxation(problem, budget, forced=()):
    w, s, mu = (cp.Variable(problem.n_features) for _ in range(3))
    value = cvxpy_loss(problem, problem.X @ w + cp.Variable()) + cp.sum(mu) / (2 * problem.gamma)
    cones = cp.SOC(mu + s, cp.vstack([2 * w, mu - s]))
    limits = [cones, s <= 1, cp.sum(s) <= budget, *(s[j] == 1 for j in forced)]
    return cp.Problem(cp.Minimize(value), limits).solve(solver="CLARABEL")


def assert_brackets(relaxation, expected, tol=1e-4, accuracy=1e-6):
    assert relaxation.converged
    assert relaxation.gap <= tol
    assert relaxation.lower_bound <= expected * (1 + accuracy)
    assert relaxation.objective >= expected * (1 - accuracy)


@pytest.mark.parametrize("seed", range(20))
def test_agrees_with_clarabel_and_returns_a_feasible_point(seed):
    problem = random_problem(seed, gamma=10.0 ** (seed % 4 - 1))
    forced = [2] if seed % 2 else []
    found = nvjax.relax(problem, 3, always_include=forced)
    assert_brackets(found, clarabel_relaxation(problem, 3, forced))
    assert found.s.min() >= 0
    assert found.s.max() <= 1
    assert found.s.sum() <= 3 + 1e-9
    used = found.s > 0
    loss = cvxpy_loss(problem, cp.Constant(problem.X @ found.coef + found.intercept)).value
    penalty = np.sum(found.coef[used] ** 2 / found.s[used]) / (2 * problem.gamma)
    assert found.objective == pytest.approx(loss + penalty)


# Clarabel's values, to the digits given.
@pytest.mark.parametrize(
    ("shape", "noise", "gamma", "expected"),
    [
        ((100, 30, 5), {"snr": 10}, 50, 0.31899),
        ((500, 100, 10), {"snr": 10}, 1, 1.16672),
        ((500, 100, 10), {"snr": 10}, 50, 0.41421),
        ((500, 100, 50), {"sigma": 10}, 50, 9.86209),
        ((500, 100, 50), {"sigma": 1}, 50, 1.0978),
    ],
)
def test_known_values(shape, noise, gamma, expected):
    rows, features, informative = shape
    data = nvjax.datasets.make_synthetic(rows, features, informative, **noise)
    found = nvjax.relax(nvjax.Problem(data.X, data.y, 2, 1, gamma), max_features=informative)
    assert_brackets(found, expected, accuracy=5e-5)


def test_remark_3():
    assert_brackets(nvjax.relax(remark_3(), 1, tol=1e-8), 0.875, tol=1e-8, accuracy=1e-12)


def test_more_features_than_rows_with_real_indicator_products():
    days = nvjax.datasets.load_yaz("lamb")[:60]
    weekday = np.eye(7)[days.date.dt.day_of_week]
    weather = days[["wind", "clouds", "rain", "sunshine", "temperature"]].to_numpy()
    others = np.column_stack([np.ones(60), np.eye(12)[days.date.dt.month - 1][:, 9:], weather])
    X = np.column_stack([others, (weekday[:, :, None] * others[:, None, :]).reshape(60, -1)])
    problem = nvjax.Problem(X, days.demand, 2, 1, gamma=5)
    assert_brackets(nvjax.relax(problem, 8), clarabel_relaxation(problem, 8))
    X[:, 0] = np.linspace(1, 12000, 60) ** 3
    assert nvjax.relax(nvjax.Problem(X, days.demand, 2, 1, gamma=5), 8).gap <= 1e-4


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 14))
def test_the_bound_holds_after_any_number_of_iterations(seed, budget, iterations):
    problem = random_problem(seed, features=8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = nvjax.relax(problem, budget, max_iterations=iterations, tol=1e-7)
    assert found.iterations <= iterations
    assert len(caught) == (0 if found.converged else 1)
    assert 0 <= found.lower_bound <= enumerate_optimum(problem, budget)


def test_without_a_ridge_it_is_the_full_model():
    problem = random_problem(0, gamma=np.inf)
    found = nvjax.relax(problem, 3)
    assert_brackets(found, highs(problem, range(10)))
    nearly = nvjax.relax(nvjax.Problem(**vars(problem) | {"gamma": 1e4}), 3, tol=1e-9)
    np.testing.assert_allclose(found.s, nearly.s, atol=1e-2)


def test_the_bound_attaches_to_any_solver_and_to_the_estimator():
    problem = random_problem(5, gamma=30)
    weak = nvjax.solve(problem, 3, "greedy", bound=False)
    strong = nvjax.solve(problem, 3, "greedy", bound=True)
    assert weak.lower_bound < strong.lower_bound
    assert strong.lower_bound == nvjax.relax(problem, 3).lower_bound
    weak_model = nvjax.SparseNewsvendor(3, bound=False).fit(problem.X, problem.y)
    strong_model = nvjax.SparseNewsvendor(3, bound=True).fit(problem.X, problem.y)
    assert strong_model.solution_.gap < weak_model.solution_.gap


def test_relaxed_greedy_keeps_to_the_features_above_the_threshold():
    problem = random_problem(10, gamma=10, features=24)
    size = np.abs(nvjax.relax(problem, 4).coef)
    ranked = np.argsort(-size)
    for threshold, count in [(size[ranked[6]], 6), (size.max() * 2, 4)]:
        found = nvjax.solve(problem, 4, nvjax.RelaxedGreedy(threshold=threshold))
        kept = np.sort(ranked[:count])
        narrowed = nvjax.Problem(**vars(problem) | {"X": problem.X[:, kept]})
        assert found.stats["candidates"] == count
        assert list(found.path.order) == list(kept[nvjax.solve(narrowed, 4, "greedy").path.order])
