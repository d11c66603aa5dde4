"""Fits within limits on the coefficients, and their derivatives."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

import nvjax
from tests import oracles
from tests.budget.problems import BoxedFits, Case, random_limits
from tests.long import long

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def boxed_problem(seed, gamma=None, kind=None):
    plain = oracles.random_problem(seed, kind, gamma, features=7)
    return replace(plain, coef_bounds=random_limits(np.random.default_rng(seed), 7))


@pytest.mark.parametrize("gamma", [3, np.inf])
@pytest.mark.parametrize("seed", range(15))
def test_the_fit_is_that_of_cvxpy_and_is_proved(seed, gamma):
    problem = boxed_problem(seed, gamma)
    expected = BoxedFits(problem).on(range(7))
    fit = nvjax.fit_support(problem, range(7))
    assert Case(problem, 7, [], None).keeps_limits(fit.coef)
    assert fit.objective == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert nvjax.dual_objective(problem, np.ones(7)) == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert nvjax.solve(problem, 7).status == "optimal"


def test_a_coefficient_lies_exactly_on_its_limit_and_a_wrong_sign_leaves_the_support():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((64, 4))
    y = X @ [3, -3, 1, 0] + 0.1 * rng.standard_normal(64)
    problem = nvjax.Problem(X, y, 2, 1, coef_bounds=(0, [0.7, np.inf, np.inf, 0]))
    for solver in ("local_search", "greedy", "branch_and_bound"):
        solution = nvjax.solve(problem, 3, solver)
        assert solution.support.tolist() == [0, 2]
        assert solution.coef[0] == 0.7


def test_copies_of_a_column_each_add_their_limit():
    x = np.random.default_rng(0).standard_normal(64)
    X = np.column_stack([x, x, -x, 1 - x])
    problem = nvjax.Problem(X, 5 * x, 2, 1, coef_bounds=([0, 0, -1, 0], [1, 2, 0, np.inf]))
    assert nvjax.fit_support(problem, range(4)).coef.tolist() == [1, 2, -1, 0]


def test_certified_greedy_takes_the_best_step_within_limits():
    problem = boxed_problem(1, gamma=np.inf, kind="normal")
    fits = BoxedFits(problem)
    path = nvjax.solve(problem, 3, "greedy").path
    for size, objective in enumerate(path.objectives):
        best = min(fits.on([*path.order[:size], j]) for j in range(7))
        assert objective == pytest.approx(best, rel=1e-7)


def test_limits_hold_where_rows_are_merged():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2100, 5))
    y = X @ [2, -2, 1, 0.3, 0] + rng.standard_normal(2100)
    solution = nvjax.solve(nvjax.Problem(X, y, 2, 1, coef_bounds=(0, 1.5)), 2)
    assert (solution.support.tolist(), solution.coef[0]) == ([0, 2], 1.5)
    with_first_held = nvjax.Problem(X, y - 1.5 * X[:, 0], 2, 1)
    assert solution.objective == pytest.approx(oracles.highs(with_first_held, [2]))


@pytest.mark.parametrize("seed", range(10))
def test_the_smoothed_fit_is_that_of_scipy(seed):
    problem = boxed_problem(seed)
    costs = problem.shortage_cost, problem.holding_cost

    def value(t):
        loss = nvjax.smoothed_pinball_loss(problem.y - problem.X @ t[1:] - t[0], *costs, 0.5)
        return oracles.weights(problem) @ loss + t[1:] @ t[1:] / (2 * problem.gamma)

    limits = [(None, None), *zip(*problem.coef_bounds, strict=True)]
    expected = minimize(value, np.zeros(8), bounds=limits, tol=1e-14).fun
    fit = nvjax.fit_support(problem, range(7), bandwidth=0.5)
    assert Case(problem, 7, [], None).keeps_limits(fit.coef)
    assert value(np.r_[fit.intercept, fit.coef]) == pytest.approx(expected, rel=1e-6)


def binding_problem():
    """Of its coefficients, one is held at an upper limit, one at a lower, and one at zero."""
    rng = np.random.default_rng(1)
    X = rng.standard_normal((40, 5))
    y = X @ [2, -2, -1, 0.5, 1] + rng.standard_normal(40)
    limits = ([-1, -0.8, -1e-3, -3, -3], [1.2, 1, 2, 3, 3])
    return nvjax.Problem(X, y, 2, 1, 4, rng.uniform(0.5, 2, 40), limits)


def policy(fit):
    return jnp.concatenate([fit.coef, jnp.stack([fit.intercept, fit.objective])])


SHARES = np.array([0.5, 0.3, 0.9, 0.7, 0.2])
FUNCTIONS = {
    "exact": lambda problem: policy(nvjax.fit_support(problem, range(5))),
    "smoothed": lambda problem: policy(nvjax.fit_support(problem, range(5), bandwidth=0.3)),
    "selected": lambda problem: policy(nvjax.solve(problem, 3, nvjax.Greedy(certify=False))),
    "extension": lambda problem: nvjax.dual_objective(problem, SHARES * problem.gamma / 4),
    "relaxed": lambda problem: nvjax.relax(problem, 2, tol=1e-10).objective,
}


@pytest.mark.filterwarnings("ignore::nvjax.ConvergenceWarning")
@pytest.mark.parametrize("name", ["exact", "smoothed", *long("relaxed", "selected", "extension")])
def test_derivatives_are_finite_differences(name):
    function = FUNCTIONS[name]
    with jax.enable_x64(True):
        point, unravel = ravel_pytree(binding_problem())
        direction = np.random.default_rng(0).standard_normal(len(point))
        along = jax.jit(lambda step: function(unravel(point + step * direction)))
        found = jax.jacrev(along)(0.0)
        step = 1e-5
        moved = [function(replace(unravel(point + sign * step * direction))) for sign in (1, -1)]
        expected = (moved[0] - moved[1]) / (2 * step)
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("coef_bounds", "message"),
    [
        ((0.5, 1), "lower limit of coef_bounds is 0.5 for feature 0"),
        ((None, [1, -1]), "upper limit of coef_bounds is -1.0 for feature 1"),
        ((np.nan, 1), "lower limit of coef_bounds is nan"),
        (([0, 0, 0], 1), "each of the 2 features"),
        (0, "must be a pair"),
        (("low", 1), "must hold numbers"),
    ],
)
def test_bad_limits_are_named(coef_bounds, message):
    with pytest.raises(ValueError, match=message):
        nvjax.Problem(np.eye(2), [1, 2], 2, 1, coef_bounds=coef_bounds)


def test_limits_that_limit_nothing_are_none():
    assert nvjax.Problem(np.eye(2), [1, 2], 2, 1, coef_bounds=(-np.inf, None)).coef_bounds is None
