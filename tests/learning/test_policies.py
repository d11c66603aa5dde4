"""Policies as Equinox modules: selection, training against exact fits, and users' own parts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar

import nvjax
from tests.oracles import clarabel, objective

ROWS = 1000
FEATURES = 50


def nonlinear(seed, rows=ROWS):
    """A problem in raw units, held-out rows, and the 5 features that matter.

    Three of them act only through a square or a product, so no linear policy can find them.
    """
    rng = np.random.default_rng(seed)
    Z = nvjax.datasets.make_synthetic(rows + 2000, FEATURES, 1, seed=seed).X
    relevant = rng.choice(FEATURES, 5, replace=False)
    a, b, c, d, e = Z[:, relevant].T
    signal = a + 1.5 * np.sin(2 * b) + 0.7 * c**2 + d * e
    y = 100 + 10 * signal + 5 * rng.standard_normal(len(Z))
    X = Z * 10 ** rng.uniform(-2, 3, FEATURES) + rng.uniform(-100, 100, FEATURES)
    return nvjax.Problem(X[:rows], y[:rows], 2, 1), X[rows:], y[rows:], sorted(relevant)


def linear(seed=0, gamma=np.inf, weight=None):
    """Linear demand on the first 5 features, with a timestamp and a constant among them all."""
    data = nvjax.datasets.make_synthetic(ROWS, FEATURES, 5, snr=10, seed=seed)
    X = data.X.copy()
    X[:, 1] = 1.7e9 + 600 * X[:, 1]
    X[:, 7] = 3.0
    return nvjax.Problem(X, 1e4 + 50 * data.y, 2, 1, gamma, weight)


def optimum(problem, support):
    """Clarabel's lowest objective on `support`. It needs the timestamp centred."""
    centred = {"X": problem.X - problem.X.mean(axis=0), "y": problem.y - np.median(problem.y)}
    return clarabel(nvjax.Problem(**vars(problem) | centred), support)


def first_rows_fit(support):
    problem = linear()
    return nvjax.fit_support(nvjax.Problem(problem.X[:60], problem.y[:60], 2, 1), support)


def value(problem, policy):
    return objective(problem, policy.coef, policy.intercept)


@pytest.mark.parametrize("seed", range(3))
def test_the_network_keeps_the_relevant_features_and_beats_the_linear_policy(seed):
    problem, X, y, relevant = nonlinear(seed)
    network = nvjax.train_policy(nvjax.NetworkPolicy(FEATURES, 5, seed=seed), problem, seed=seed)
    line = nvjax.train_policy(nvjax.LinearPolicy(FEATURES, 5), problem, seed=seed)
    assert list(network.support) == relevant
    orders = network.predict(X)
    assert nvjax.mean_cost(y, orders, 2, 1) < 0.6 * nvjax.mean_cost(y, line.predict(X), 2, 1)
    assert nvjax.service_level(y, orders) == pytest.approx(2 / 3, abs=0.06)
    unread = ~np.isin(np.arange(FEATURES), relevant)
    np.testing.assert_array_equal(network.predict(np.where(unread, 1e9, X)), orders)


def test_the_network_does_not_learn_noisy_demand_by_heart():
    data = nvjax.datasets.make_synthetic(ROWS, FEATURES, 5, sigma=1.5)
    start = nvjax.NetworkPolicy(FEATURES, 5)
    problem = nvjax.Problem(data.X, data.y, 2, 1)
    assert {0, 1, 2} <= set(nvjax.train_policy(start, problem, selection_penalty=0.4).support)


@pytest.mark.parametrize("gamma", [np.inf, 100.0])
def test_the_linear_policy_reaches_the_exact_optimum(gamma):
    problem = linear(gamma=gamma)
    policy = nvjax.train_policy(nvjax.LinearPolicy(FEATURES, 5), problem)
    assert list(policy.support) == [0, 1, 2, 3, 4]
    best = optimum(problem, range(5))
    assert best <= value(problem, policy) <= 1.003 * best


def test_weights_decide_which_rows_count():
    weight = np.arange(ROWS) % 4
    base = linear()
    y = base.y + np.select([weight == 0, weight == 3], [1e5, 60.0])
    problem = nvjax.Problem(base.X, y, 2, 1, sample_weight=weight)
    policy = nvjax.train_policy(nvjax.LinearPolicy(FEATURES, 5), problem)
    assert value(problem, policy) <= 1.003 * optimum(problem, policy.support)


def test_forced_features_stay_and_count_toward_the_budget():
    policy = nvjax.LinearPolicy(FEATURES, 3, always_include=[40])
    assert list(nvjax.train_policy(policy, linear(), steps=300).support) == [0, 1, 40]
    network = nvjax.NetworkPolicy(FEATURES, 2, always_include=[40, 41])
    assert list(network.support) == list(network.project(9).project().support) == [40, 41]


def test_a_solution_keeps_its_orders_and_trains_on():
    problem = linear()
    solution = first_rows_fit([0, 1, 2, 3, 30])
    policy = nvjax.LinearPolicy.from_solution(solution)
    np.testing.assert_allclose(policy.predict(problem.X), solution.predict(problem.X), rtol=1e-11)
    trained = nvjax.train_policy(policy, problem)
    assert len(trained.support) == 5
    assert value(problem, trained) <= 1.003 * optimum(problem, solution.support)
    grown = nvjax.train_policy(nvjax.LinearPolicy.from_solution(first_rows_fit([0]), 5), problem)
    assert list(grown.support) == [0, 1, 2, 3, 4]


def test_a_trained_network_keeps_its_units_and_features_on_new_rows():
    problem, X, y, relevant = nonlinear(0)
    network = nvjax.train_policy(nvjax.NetworkPolicy(FEATURES, 5), problem)
    again = nvjax.train_policy(network, nvjax.Problem(X[:ROWS], y[:ROWS], 2, 1))
    assert list(again.support) == relevant
    np.testing.assert_array_equal(again.units.mean, network.units.mean)


def test_the_seed_decides_the_result_and_nothing_compiles_twice(compilations):
    def train(seed):
        return nvjax.train_policy(nvjax.LinearPolicy(FEATURES, 5), linear(), seed=seed).coef

    first = train(1)
    compilations.clear()
    assert (train(1) == first).all()
    assert (train(2) != first).any()
    assert compilations == []


def test_constant_demand_is_ordered_exactly():
    problem = nvjax.Problem(linear().X, np.full(ROWS, 7.0), 2, 1)
    policy = nvjax.train_policy(nvjax.NetworkPolicy(FEATURES, 5), problem)
    np.testing.assert_array_equal(policy.predict(problem.X), 7.0)


class Level(eqx.Module):
    order: jax.Array

    def __call__(self, row):
        return self.order


def test_a_users_module_optimiser_and_bandwidth():
    problem = linear()
    reports = []
    own = eqx.nn.Linear(FEATURES, 1, key=jax.random.key(0))
    optimizer = optax.adamw(optax.linear_schedule(0.03, 0, 500))
    policy = nvjax.train_policy(
        own, problem, steps=500, optimizer=optimizer, progress=reports.append
    )
    cost = nvjax.mean_cost(problem.y, policy.predict(problem.X), 2, 1)
    assert isinstance(policy.module, eqx.nn.Linear)
    assert cost <= 1.01 * optimum(problem, range(5))
    assert [each.done for each in reports] == [100, 200, 300, 400, 500]
    assert reports[-1].objective == pytest.approx(cost, rel=0.05)

    small = nvjax.Problem(problem.X, (problem.y - 1e4) / 50, 2, 1)
    level = nvjax.train_policy(Level(jnp.array(4.0)), small, bandwidth=2.0, standardise=False)
    smoothed = minimize_scalar(
        lambda c: nvjax.smoothed_pinball_loss(small.y - c, 2, 1, 2.0).mean()
    ).x
    assert float(level.order) == pytest.approx(smoothed, abs=0.02)


def test_divergence_is_reported():
    start = Level(jnp.zeros(()))
    problem = linear()
    with pytest.raises(FloatingPointError, match=r"diverged.*learning rate"):
        nvjax.train_policy(start, problem, steps=100, optimizer=optax.sgd(1e38, momentum=0.99))
    with pytest.warns(nvjax.ConvergenceWarning, match="learning rate"):
        nvjax.train_policy(start, problem, steps=100, optimizer=optax.sgd(1e4))


def test_a_policy_is_a_differentiable_pytree_that_can_be_saved(tmp_path):
    problem = linear()
    policy = nvjax.train_policy(nvjax.NetworkPolicy(FEATURES, 5), problem)
    slopes = jax.jit(jax.grad(lambda X: policy.predict(X).sum()))(problem.X[:4])
    assert list(np.flatnonzero(np.any(slopes, axis=0))) == list(policy.support)
    eqx.tree_serialise_leaves(tmp_path / "policy.eqx", policy)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "policy.eqx", nvjax.NetworkPolicy(FEATURES, 5))
    np.testing.assert_array_equal(loaded.predict(problem.X), policy.predict(problem.X))


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"policy": nvjax.LinearPolicy(3, 1)}, ValueError, "X has 50 columns"),
        ({"policy": "network"}, TypeError, "Equinox module"),
        ({"policy": Level(np.zeros(2))}, ValueError, "one order"),
        ({"selection_penalty": -1}, ValueError, "selection_penalty"),
        ({"steps": 0}, ValueError, "steps"),
        ({"batch_size": 0.5}, ValueError, "batch_size"),
        ({"bandwidth": (1, 0)}, ValueError, "bandwidth"),
        ({"bandwidth": (3, 2, 1)}, ValueError, "bandwidth"),
        ({"optimizer": "adam"}, TypeError, "optax"),
    ],
)
def test_bad_training_input_is_named(settings, error, message):
    usual = {"policy": nvjax.LinearPolicy(FEATURES, 5), "problem": linear()}
    with pytest.raises(error, match=message):
        nvjax.train_policy(**(usual | settings))


def test_a_budget_that_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="always_include has 2 features"):
        nvjax.LinearPolicy(5, 1, always_include=[0, 1])
    with pytest.raises(ValueError, match="max_features must be a whole number, 2 or more"):
        nvjax.LinearPolicy.from_solution(first_rows_fit([0, 1]), 1)
