"""nvjax inside your own JAX model: learn how fast old demand should be forgotten.

Demand's response to its features drifts. The model weights each past day by its age, fits an
ordering policy on those weights, and pays that policy's cost on the most recent days. The fit is
differentiable, so the half-life of the weights and gamma are learnt together by gradient descent.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nvjax

SHORTAGE, HOLDING = 2.0, 1.0
DAYS, PAST, RECENT, FUTURE = 700, slice(0, 600), slice(600, 650), slice(650, 700)

rng = np.random.default_rng(0)
X = rng.standard_normal((DAYS, 20))
drift = np.linspace(-1, 1, DAYS)
y = 20 + 3 * X[:, 0] + (2 + 3 * drift) * X[:, 1] + (1 - 2 * drift) * X[:, 2]
y += rng.standard_normal(DAYS)
age = np.arange(PAST.stop)[::-1]

# Selection is discrete, so it stays outside the transformations.
equal_weights = nvjax.Problem(X[PAST], y[PAST], SHORTAGE, HOLDING)
plain = nvjax.solve(equal_weights, max_features=3, solver=nvjax.Greedy(certify=False))


def costs(logs):
    """The cost on the recent days, to descend, and on the later ones, only to report."""
    weight = 0.5 ** (age / jnp.exp(logs["half_life"]))
    problem = nvjax.Problem(X[PAST], y[PAST], SHORTAGE, HOLDING, jnp.exp(logs["gamma"]), weight)
    policy = nvjax.fit_support(problem, plain.support, bandwidth=0.3)
    daily = nvjax.pinball_loss(y - policy.predict(X), SHORTAGE, HOLDING)
    return daily[RECENT].mean(), daily[FUTURE].mean()


optimizer = optax.adam(0.1)


@jax.jit
def step(logs, state):
    gradient, later_cost = jax.grad(costs, has_aux=True)(logs)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(logs, updates), state, later_cost


logs = {"half_life": np.log(1000.0), "gamma": np.log(10.0)}
state = optimizer.init(logs)
for _ in range(80):
    logs, state, after = step(logs, state)

before = nvjax.mean_cost(y[FUTURE], plain.predict(X[FUTURE]), SHORTAGE, HOLDING)
print(f"features {plain.support.tolist()}")
print(f"half-life {np.exp(logs['half_life']):.0f} days, gamma {np.exp(logs['gamma']):.0f}")
print(f"cost on later days: {before:.2f} with equal weights, {after:.2f} with the learnt ones")
