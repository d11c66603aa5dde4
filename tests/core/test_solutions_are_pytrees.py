"""Solutions stack, pass through `jit` and predict as a batch; padded supports are safe."""

import pickle
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nvjax
from tests.oracles import stack

DATA = nvjax.datasets.make_synthetic(60, 10, 3)
PROBLEM = nvjax.Problem(DATA.X, DATA.y, 2, 1, 0.5)
# One feature fits this exactly, so its support is short and its status is "optimal".
EXACT = nvjax.Problem(DATA.X, 3 * DATA.X[:, 4], 2, 1)


@pytest.mark.parametrize("solver", ["local_search", "greedy", "rounding", "branch_and_bound"])
def test_solutions_stack_predict_and_come_apart_again(solver):
    solutions = [nvjax.solve(problem, 3, solver, bound=True) for problem in (PROBLEM, EXACT)]
    batch = stack(solutions)
    assert batch.support.shape == (2, 3)
    assert np.asarray(batch.status).tolist() == [each.status for each in solutions]
    expected = np.stack([each.predict(DATA.X) for each in solutions])
    np.testing.assert_allclose(batch.predict(DATA.X), expected)
    one_matrix_each = np.stack([DATA.X, DATA.X[::-1]])
    np.testing.assert_allclose(batch.predict(one_matrix_each)[1], expected[1, ::-1])
    again = jax.tree.map(itemgetter(1), batch)
    assert again.support.tolist() == solutions[1].support.tolist()
    assert (type(again.status), again.status, again.stats["solver"]) == (str, "optimal", solver)


def test_a_solution_enters_and_leaves_jit():
    solution = nvjax.solve(EXACT, 3)
    returned, proved = jax.jit(lambda s: (s, s.status == "optimal"))(solution)
    assert (returned.support.tolist(), bool(proved)) == ([4, -1, -1], True)
    assert (str(returned.status), returned.status != "feasible") == ("optimal", True)
    assert jax.device_get(returned).support.tolist() == [4]
    assert pickle.loads(pickle.dumps(solution)) == solution
    assert solution != nvjax.solve(PROBLEM, 3)
    assert "status='optimal'" in repr(solution)


def test_a_traced_order_is_nan_only_if_it_needs_a_missing_value():
    X = DATA.X[:3].copy()
    X[0, 4] = np.nan
    X[1, 9] = np.nan
    orders = jax.jit(lambda s, x: s.predict(x))(nvjax.solve(EXACT, 3), X)
    np.testing.assert_allclose(orders, 3 * X[:, 4], rtol=1e-5)


def test_padded_repeated_and_impossible_supports():
    supports = jnp.array([[1, 0, 0, 0], [-1, 1, -1, 0], [-1] * 4, [0, 1, 2, 10], [0, 1, 2, -2]])
    batch = jax.vmap(lambda support: nvjax.fit_support(PROBLEM, support))(supports)
    two = nvjax.fit_support(PROBLEM, [0, 1])
    none = nvjax.fit_support(PROBLEM, [])
    assert batch.support[:3].tolist() == [[0, 1, -1, -1], [0, 1, -1, -1], [-1] * 4]
    expected = [two.objective, two.objective, none.objective]
    np.testing.assert_allclose(batch.objective[:3], expected, rtol=1e-5)
    np.testing.assert_allclose(batch.coef[1], two.coef, atol=1e-3)
    assert np.isnan(batch.predict(DATA.X)[3:]).all()
    assert batch.status == "feasible"
    assert nvjax.fit_support(PROBLEM, batch.support[0]).objective == two.objective
    with pytest.raises(ValueError, match="names column -1"):
        nvjax.fit_support(PROBLEM, [0, -1])


def test_strict_dtype_promotion_changes_nothing():
    def cost(y):
        problem = nvjax.Problem(DATA.X, y, 2, 1, 5.0)
        return nvjax.solve(problem, 3, nvjax.Greedy(certify=False)).objective

    expected = nvjax.solve(PROBLEM, 3, bound=True)
    with jax.numpy_dtype_promotion("strict"):
        found = nvjax.solve(PROBLEM, 3, bound=True)
        value, gradient = jax.jit(jax.value_and_grad(cost))(DATA.y)
        orders = jax.jit(found.predict)(DATA.X)
    assert (found.objective, found.lower_bound) == (expected.objective, expected.lower_bound)
    assert value == pytest.approx(cost(DATA.y), rel=1e-4)
    # The intercept absorbs a shift of all demand.
    assert abs(gradient.sum()) < 1e-4 < abs(gradient).max()
    np.testing.assert_allclose(orders, expected.predict(DATA.X), atol=1e-5)
