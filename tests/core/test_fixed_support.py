"""`fit_support` and `dual_objective` against Clarabel and published fits."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.datasets.engel
from hypothesis import given
from hypothesis import strategies as st

import nvjax
from tests.oracles import TIGHT, clarabel, objective, random_problem


@pytest.mark.parametrize("seed", range(40))
def test_objective_agrees_with_clarabel(seed):
    problem = random_problem(seed, gamma=np.inf if seed % 7 == 0 else None)
    support = np.random.default_rng(seed).permutation(10)[: seed % 5]
    expected = clarabel(problem, support)
    solution = nvjax.fit_support(problem, support)
    assert expected > 1e-6
    assert solution.objective == pytest.approx(expected, rel=1e-7)
    assert solution.objective == pytest.approx(
        objective(problem, solution.coef, solution.intercept)
    )
    assert list(solution.support) == sorted(support)
    assert not np.delete(solution.coef, support).any()
    mask = np.isin(np.arange(10), support)
    assert nvjax.dual_objective(problem, mask) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_fractional_s_agrees_with_the_maximum_in_theorem_3(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((40, 7))
    y = rng.standard_normal(40)
    s = rng.random(7)
    gamma = 10 ** rng.uniform(-1, 3)
    z = cp.Variable(40)
    value = -gamma / (2 * 40**2) * cp.sum_squares((X * np.sqrt(s)).T @ z) - z @ y / 40
    program = cp.Problem(cp.Maximize(value), [z >= -2, z <= 1, cp.sum(z) == 0])
    expected = program.solve(solver="CLARABEL", **TIGHT)
    found = nvjax.dual_objective(nvjax.Problem(X, y, 2, 1, gamma), s)
    assert found == pytest.approx(expected, rel=1e-7)


def test_more_columns_than_rows():
    data = nvjax.datasets.make_synthetic(40, 100, 5)
    X = data.X * np.r_[np.ones(99), 1e3]
    problem = nvjax.Problem(X, data.y, 2, 1, gamma=3)
    found = nvjax.fit_support(problem, range(100)).objective
    assert found == pytest.approx(clarabel(problem, range(100)), rel=1e-7)
    unridged = nvjax.fit_support(nvjax.Problem(X, data.y, 2, 1), range(100))
    np.testing.assert_allclose(unridged.predict(X), data.y, atol=1e-8)


# Koenker, "Quantile regression in R: a vignette" (quantreg 6.1), page 3 and Table 1.
@pytest.mark.parametrize(
    ("tau", "centred", "intercept", "slope", "digits"),
    [
        (0.5, False, 81.4822474, 0.5601806, 7),
        (0.05, True, 462.223, 0.343, 3),
        (0.25, True, 561.277, 0.474, 3),
        (0.5, True, 631.845, 0.560, 3),
        (0.75, True, 695.123, 0.644, 3),
        (0.95, True, 760.745, 0.709, 3),
    ],
)
def test_published_engel_fits(tau, centred, intercept, slope, digits):
    data = statsmodels.datasets.engel.load_pandas().data
    income = data[["income"]]
    if centred:
        income = income - data.income.mean()
    fit = nvjax.fit_support(nvjax.Problem(income, data.foodexp, tau, 1 - tau), [0])
    assert [fit.intercept, fit.coef[0]] == pytest.approx([intercept, slope], abs=10.0**-digits)


@given(st.integers(0, 10**6), st.sets(st.integers(0, 9), max_size=6), st.integers(0, 9))
def test_one_more_feature_never_costs_more(seed, support, feature):
    problem = random_problem(seed)
    smaller = nvjax.fit_support(problem, support)
    larger = nvjax.fit_support(problem, support | {feature})
    assert larger.objective <= smaller.objective * (1 + 1e-9) + 1e-13


def test_a_rare_indicator_under_a_ridge_converges():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 7))
    for row in range(60):
        X[:, 6] = 8.0 * (np.arange(60) == row)
        problem = nvjax.Problem(X, X[:, 0] + rng.standard_t(2, 60), 2, 1, gamma=50)
        assert nvjax.fit_support(problem, range(7)).stats["iterations"] < 25


def test_a_fit_cut_short_warns(monkeypatch):
    monkeypatch.setattr("nvjax.core.fit.interior_point.MAX_ITERATIONS", 2)
    # No other test has this shape, so the kernel is compiled with the patched limit.
    data = nvjax.datasets.make_synthetic(70, 27, 3)
    with pytest.warns(nvjax.ConvergenceWarning, match="before reaching its tolerance"):
        nvjax.fit_support(nvjax.Problem(data.X, data.y, 2, 1), range(27))
