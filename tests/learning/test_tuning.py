"""Gradient tuning of gamma against a fine grid of exact fits."""

import numpy as np
import optax
import pytest

import nvjax

ROWS = 25
SUPPORT = range(7)
GRID = np.logspace(-3, 5, 161)


def split(seed, gamma=np.inf, unit=1.0):
    """A training problem, and held-out features and demand."""
    data = nvjax.datasets.make_synthetic(ROWS + 200, 20, 4, snr=[0.5, 1, 3][seed % 3], seed=seed)
    X = data.X
    y = unit * data.y
    return nvjax.Problem(X[:ROWS], y[:ROWS], 2, 1, gamma), X[ROWS:], y[ROWS:]


def held_out_cost(seed, gamma, weight=None):
    problem, X, y = split(seed, gamma)
    return nvjax.mean_cost(y, nvjax.fit_support(problem, SUPPORT).predict(X), 2, 1, weight)


def tune(seed, start=np.inf, unit=1.0, **settings):
    problem, X, y = split(seed, start, unit)
    return nvjax.tune_gamma(problem, SUPPORT, X, y, **settings)


@pytest.mark.parametrize(("seed", "start"), list(enumerate([1e-9, np.inf, 1e-3, 1e6])))
def test_tuning_ends_within_one_percent_of_a_fine_grid(seed, start):
    best = min(held_out_cost(seed, gamma) for gamma in GRID)
    tuned = tune(seed, start)
    assert tuned.costs[0, 0] > 1.01 * best
    assert tuned.cost <= 1.01 * best
    assert tuned.cost == pytest.approx(held_out_cost(seed, tuned.gamma))
    problem, _, _ = split(seed, tuned.gamma)
    refit = nvjax.fit_support(problem, SUPPORT)
    np.testing.assert_allclose(tuned.solution.coef, refit.coef)


# Both starts are in the basin of the lowest minimum. There is another, 4% higher, near gamma=10.
@pytest.mark.parametrize("start", [1e-9, 1.5])
def test_one_descent_follows_the_slope_to_the_weighted_minimum(start):
    weight = np.arange(200) % 3
    best = min(held_out_cost(0, gamma, weight) for gamma in GRID)
    tuned = tune(0, start, restarts=0, validation_weight=weight)
    assert tuned.costs[0, 0] > 1.02 * best
    assert tuned.costs[0, -1] <= 1.01 * best
    assert tuned.cost == pytest.approx(held_out_cost(0, tuned.gamma, weight))


def test_gamma_follows_the_unit_of_demand():
    small = tune(1)
    large = tune(1, unit=1e6)
    # Later steps bounce around the minimum, which magnifies rounding.
    np.testing.assert_allclose(large.gammas[1:, :8], 1e6 * small.gammas[1:, :8], rtol=1e-5)
    assert large.cost == pytest.approx(1e6 * small.cost, rel=1e-3)


def test_a_users_optimiser_sets_the_steps_and_progress_is_reported():
    reports = []
    tuned = tune(0, 0.01, steps=3, restarts=0, optimizer=optax.sign_sgd(1), progress=reports.append)
    np.testing.assert_allclose(tuned.gammas, 0.01 * np.exp([[0, 1, 2, 3]]))
    assert [(each.done, each.total) for each in reports] == [(1, 4), (2, 4), (3, 4), (4, 4)]
    assert reports[-1].objective == tuned.cost


def test_bad_input_is_named():
    problem, X, y = split(0)
    with pytest.raises(ValueError, match="X_validation has 3 columns, but X has 20"):
        nvjax.tune_gamma(problem, SUPPORT, X[:, :3], y)
    with pytest.raises(ValueError, match="validation rows: y contains NaN at row 0"):
        nvjax.tune_gamma(problem, SUPPORT, X, y * np.nan)
    with pytest.raises(ValueError, match="no feature of the support varies"):
        nvjax.tune_gamma(problem, [], X, y)
    with pytest.raises(TypeError, match="optax optimiser"):
        nvjax.tune_gamma(problem, SUPPORT, X, y, optimizer=optax.adam)
