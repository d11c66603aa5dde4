"""Derivatives against finite differences of eager fits, and the smoothed fit against SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import nvjax
from tests.oracles import objective, random_problem, weights

ROWS = 47
FEATURES = 6
SUPPORT = [0, 1, 3, 4]
STEP = 1e-5
KINDS = {"smoothed": {"bandwidth": 0.4}, "exact": {}, "dual": {"s": np.linspace(0.2, 1, FEATURES)}}

# These kernels run on a few dozen rows, so optimising them takes far longer than it saves.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def inputs(kind, seed=0, gamma=3.0, **changes):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((ROWS, FEATURES)) * [1, 3, 1, 0.5, 1, 1] + [0, 5, 0, 0, -2, 0]
    y = X[:, 0] - 0.3 * X[:, 1] + 8 + rng.standard_normal(ROWS)
    values = {"X": X, "y": y, "sample_weight": rng.uniform(0.5, 2, ROWS), "gamma": gamma}
    values |= {"shortage_cost": 2.3, "holding_cost": 0.9} | KINDS[kind] | changes
    return {name: np.array(value, float) for name, value in values.items()}


def outputs(values, xp=jnp):
    """g(s) if there is an `s`; otherwise the objective, the orders and the coefficients."""
    values = dict(values)
    s = values.pop("s", None)
    bandwidth = values.pop("bandwidth", None)
    problem = nvjax.Problem(**values)
    if s is not None:
        return xp.hstack([nvjax.dual_objective(problem, s)])
    fit = nvjax.fit_support(problem, SUPPORT, bandwidth=bandwidth)
    return xp.hstack([fit.objective, fit.predict(problem.X)[:3], fit.intercept, fit.coef])


@quick_jit
def both_modes(values, direction):
    """The derivative along `direction` in forward mode, and the Jacobian in reverse mode."""
    value, push = jax.linearize(outputs, values)
    (jacobian,) = jax.vmap(jax.linear_transpose(push, values))(jnp.eye(len(value)))
    return push(direction), jacobian


def derivatives(values, name, direction):
    along = {key: np.zeros(value.shape) for key, value in values.items()} | {name: direction}
    with jax.enable_x64(True):
        pushed, jacobian = jax.device_get(both_modes(values, along))
    assert all(np.isfinite(part).all() for part in jacobian.values())
    return pushed, np.tensordot(jacobian[name], direction, direction.ndim)


def difference(values, name, direction, steps=(STEP, -STEP)):
    forward, backward = steps
    ahead = outputs(values | {name: values[name] + forward * direction}, np)
    behind = outputs(values | {name: values[name] + backward * direction}, np)
    return (ahead - behind) / (forward - backward)


def assert_match_differences(values, names, compared=slice(None)):
    rng = np.random.default_rng(0)
    for name in names:
        direction = np.asarray(rng.standard_normal(values[name].shape))
        expected = difference(values, name, direction)
        assert expected[0] != 0 or np.isinf(values["gamma"])
        for found in derivatives(values, name, direction):
            np.testing.assert_allclose(
                found[compared], expected[compared], rtol=1e-5, atol=1e-5, err_msg=name
            )


@pytest.mark.parametrize("gamma", [0.3, 3.0, np.inf])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_every_derivative_matches_finite_differences(kind, seed, gamma):
    values = inputs(kind, seed, gamma)
    assert_match_differences(values, values)


@pytest.mark.parametrize("gamma", [0.5, np.inf])
@pytest.mark.parametrize("kind", KINDS)
def test_constant_and_collinear_columns(kind, gamma):
    values = inputs(kind, gamma=gamma)
    values["X"][:, 3] = 7.0
    values["X"][:, 4] = 1 - 2 * values["X"][:, 0]
    if np.isfinite(gamma):
        assert_match_differences(values, values)
    else:
        # The coefficients are not unique, and the objective jumps if the columns are moved apart.
        assert_match_differences(values, [name for name in values if name != "X"], slice(4))


@pytest.mark.parametrize("kind", KINDS)
def test_constant_demand_has_finite_derivatives(kind):
    values = inputs(kind, y=np.full(ROWS, 4.0))
    for found in derivatives(values, "gamma", np.ones(())):
        np.testing.assert_allclose(found, 0, atol=1e-12)


@pytest.mark.parametrize("gamma", [0.3, 3.0, 30.0])
def test_the_slope_of_g_where_a_feature_is_left_out(gamma):
    values = inputs("dual", gamma=gamma, s=[1, 0, 0, 1, 0, 0.5])
    for direction in np.eye(FEATURES):
        expected = difference(values, "s", direction, (1e-6, 0))
        assert expected < 0
        for found in derivatives(values, "s", direction):
            np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_derivative_in_a_weight_of_zero(kind):
    values = inputs(kind, gamma=0.3)
    first = np.eye(ROWS)[0]
    values["sample_weight"][0] = 0.0
    values["X"][:, 3] = first
    expected = difference(values, "sample_weight", first, (1e-4, 0))
    for found in derivatives(values, "sample_weight", first):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_float32_under_jit_vmap_and_grad(kind):
    values = inputs(kind)
    gammas = [0.3, 3.0, np.inf]

    def total(gamma, shortage):
        return outputs(values | {"gamma": gamma, "shortage_cost": shortage}).sum()

    for_each_gamma = jax.vmap(jax.grad(total, argnums=(0, 1)), in_axes=(0, None))
    slopes = quick_jit(for_each_gamma)(np.float32(gammas), 2.3)
    for name, found in zip(("gamma", "shortage_cost"), slopes, strict=True):
        expected = [difference(inputs(kind, gamma=gamma), name, 1.0).sum() for gamma in gammas]
        assert found.dtype == jnp.float32
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-3)


def test_eager_grad_over_a_problem_built_from_numpy():
    values = inputs("dual")
    s = values.pop("s")
    problem = nvjax.Problem(**values)
    in_s = jax.grad(partial(nvjax.dual_objective, problem))(s)
    expected = [difference(values | {"s": s}, "s", each)[0] for each in np.eye(FEATURES)]
    np.testing.assert_allclose(in_s, expected, rtol=2e-3, atol=1e-4)


def test_second_derivatives_need_a_bandwidth():
    def slope(kind):
        # Output 1 is the order for the first row. The dual has only output 0, which is g(s).
        position = 0 if kind == "dual" else 1
        return jax.grad(lambda gamma: outputs(inputs(kind) | {"gamma": gamma})[position])

    with jax.enable_x64(True):
        found = quick_jit(jax.jacfwd(slope("smoothed")))(1.0)
    orders = [outputs(inputs("smoothed", gamma=1 + h), np)[1] for h in (-1e-3, 0, 1e-3)]
    assert float(found) == pytest.approx(np.diff(orders, 2)[0] / 1e-6, rel=1e-4)
    for kind in ("exact", "dual"):
        with pytest.raises(TypeError, match="bandwidth="):
            jax.eval_shape(jax.grad(jax.jit(slope(kind))), 1.0)


def smoothed_objective(problem, columns, bandwidth, t):
    residual = problem.y - t[0] - columns @ t[1:]
    loss = weights(problem) @ nvjax.smoothed_pinball_loss(
        residual, problem.shortage_cost, problem.holding_cost, bandwidth
    )
    return loss + t[1:] @ t[1:] / (2 * problem.gamma)


@pytest.mark.parametrize("seed", range(10))
def test_the_smoothed_fit_agrees_with_scipy(seed):
    problem = random_problem(seed, gamma=np.inf if seed % 3 == 0 else None)
    value = partial(smoothed_objective, problem, problem.X[:, :7], 0.3)
    fit = nvjax.fit_support(problem, range(7), bandwidth=0.3)
    expected = minimize(value, np.zeros(8), method="BFGS", tol=1e-9).fun
    assert value(np.r_[fit.intercept, fit.coef[:7]]) == pytest.approx(expected, rel=1e-7)
    assert fit.objective == pytest.approx(objective(problem, fit.coef, fit.intercept))


@given(st.integers(0, 10**6), st.floats(-7, 1), st.booleans(), st.sampled_from([1, 999]))
def test_smoothing_costs_no_more_than_its_bound(seed, exponent, ridge, ratio):
    base = random_problem(seed, gamma=None if ridge else np.inf)
    X = base.X * np.logspace(-3, 6, 10)
    bandwidth = 10.0**exponent
    problem = nvjax.Problem(X, base.y, ratio, 1, base.gamma, base.sample_weight)
    exact = nvjax.fit_support(problem, range(7)).objective
    excess = nvjax.fit_support(problem, range(7), bandwidth=bandwidth).objective - exact
    assert -1e-9 * (1 + exact) <= excess <= (ratio + 1) * bandwidth / np.sqrt(2 * np.pi)


@pytest.mark.parametrize("bandwidth", [0, -1, np.nan, np.inf, [1, 2]])
def test_a_bad_bandwidth_is_named(bandwidth):
    with pytest.raises(ValueError, match="bandwidth must be"):
        nvjax.fit_support(random_problem(0), [0], bandwidth=bandwidth)


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_lower_for_cuda(kind):
    slope = jax.jit(jax.grad(lambda gamma: outputs(inputs(kind) | {"gamma": gamma}).sum()))
    assert "lapack" not in jax.export.export(slope, platforms=["cuda"])(1.0).mlir_module()
