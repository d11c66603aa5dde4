"""Derivatives through `solve` and `relax`, against central differences of eager calls."""

import jax
import numpy as np
import pytest

import nvjax
from tests.oracles import random_problem, with_64_rows

GREEDY = nvjax.Greedy(certify=False)
PROBLEMS = [with_64_rows(random_problem(seed, kind="normal", gamma=3.0)) for seed in range(4)]


def by_differences(function, problem, direction, step):
    def at(distance):
        return function(jax.tree.map(lambda x, d: x + distance * d, problem, direction))

    return (at(step) - at(-step)) / (2 * step)


def check(function, step, tolerance, eager=None):
    """Compare along a random direction in the features, demand, costs, gamma and weights."""
    gradient = jax.jit(jax.grad(function))
    for seed, problem in enumerate(PROBLEMS):
        rng = np.random.default_rng(seed)
        direction = jax.tree.map(lambda x, rng=rng: x * rng.standard_normal(np.shape(x)), problem)
        with jax.enable_x64(True):
            slopes = jax.device_get(gradient(problem))
        found = sum(map(np.vdot, jax.tree.leaves(slopes), jax.tree.leaves(direction)))
        expected = by_differences(eager or function, problem, direction, step)
        assert abs(expected) > 1e-3
        assert found == pytest.approx(expected, rel=tolerance)


def test_the_exact_policy_and_its_objective():
    def function(problem):
        found = nvjax.solve(problem, 3, GREEDY)
        return found.objective + found.predict(PROBLEMS[0].X[:5]).sum()

    check(function, step=1e-5, tolerance=1e-4)


def test_the_smoothed_policy():
    def function(problem):
        return nvjax.solve(problem, 3, GREEDY, bandwidth=0.3).predict(problem.X[:5]).sum()

    check(function, step=1e-5, tolerance=1e-5)


def test_the_relaxations_value_by_the_envelope_theorem():
    def function(problem, tol=1e-7):
        found = nvjax.relax(problem, 3, tol=tol)
        return found.objective + 2 * found.lower_bound

    check(function, step=1e-4, tolerance=2e-3, eager=lambda problem: function(problem, tol=1e-8))


def test_a_bandwidth_smooths_the_fit_on_the_same_support_and_keeps_the_bound():
    plain = nvjax.solve(PROBLEMS[0], 3, bound=True)
    smooth = nvjax.solve(PROBLEMS[0], 3, bound=True, bandwidth=0.5)
    expected = nvjax.fit_support(PROBLEMS[0], plain.support, bandwidth=0.5)
    np.testing.assert_array_equal(smooth.coef, expected.coef)
    assert smooth.objective == expected.objective > plain.objective
    assert smooth.lower_bound == plain.lower_bound > 0
