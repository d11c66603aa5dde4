"""Train a network through the selection of features, so that a short linear rule orders well.

Demand depends on its inputs through a product, a square and an absolute value, which no linear
rule can follow. A network turns the inputs into candidate features, `solve` chooses three of them
and fits the rule, and the gradient of that rule's cost on other rows trains the network.
"""

import equinox as eqx
import jax
import numpy as np
import optax

import nvjax

COSTS, BUDGET, GAMMA = (2.0, 1.0), 3, 100.0
INPUTS, CANDIDATES, STEPS, BATCH = 8, 12, 400, 256
SOLVER = nvjax.Greedy(certify=False)

rng = np.random.default_rng(0)
X = rng.standard_normal((3000, INPUTS))
y = 20 + 3 * X[:, 0] * X[:, 1] + 2 * X[:, 2] ** 2 - 3 * np.abs(X[:, 3]) + 2 * X[:, 4]
y += rng.standard_normal(len(X))
(X, X_test), (y, y_test) = np.split(X, [2000]), np.split(y, [2000])

network = eqx.nn.MLP(INPUTS, CANDIDATES, 64, 1, jax.nn.gelu, key=jax.random.key(0))
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))


def cost(network, fitting, scoring):
    """The rule is chosen and fitted on some rows, and scored on others."""
    problem = nvjax.Problem(jax.vmap(network)(fitting[0]), fitting[1], *COSTS, GAMMA)
    rule = nvjax.solve(problem, BUDGET, SOLVER, bandwidth=0.5)
    return nvjax.mean_cost(scoring[1], rule.predict(jax.vmap(network)(scoring[0])), *COSTS)


@eqx.filter_jit
def train(network, state, fitting, scoring):
    updates, state = optimizer.update(eqx.filter_grad(cost)(network, fitting, scoring), state)
    return eqx.apply_updates(network, updates), state


def test_cost(features):
    """Select on all the training rows, and score on rows that had no part in any choice."""
    rule = nvjax.solve(nvjax.Problem(features(X), y, *COSTS, GAMMA), BUDGET)
    return nvjax.mean_cost(y_test, rule.predict(features(X_test)), *COSTS)


print(f"raw inputs:        test cost {test_cost(lambda inputs: inputs):.2f}")
print(f"untrained network: test cost {test_cost(jax.vmap(network)):.2f}")
state = optimizer.init(eqx.filter(network, eqx.is_array))
for _ in range(STEPS):
    halves = rng.choice(len(X), (2, BATCH), replace=False)
    network, state = train(network, state, *((X[rows], y[rows]) for rows in halves))
print(f"trained network:   test cost {test_cost(jax.vmap(network)):.2f}")
