"""Minibatch training of a policy on the smoothed newsvendor cost."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nvjax.core.checks import positive_number, whole_number
from nvjax.core.losses import pinball, pinball_loss, smoothed_pinball_loss
from nvjax.core.problem import Problem, costs_of, densified, on_host, refuse_coef_bounds, weights_of
from nvjax.core.runtime.precision import is_traced
from nvjax.core.runtime.progress import Progress, Reporter, reporter
from nvjax.core.solution import ConvergenceWarning
from nvjax.learning.gradient.optimisers import descend, optimizer_or_adam
from nvjax.learning.gradient.policies import (
    NetworkPolicy,
    PolicyModule,
    ScaledPolicy,
    SparsePolicy,
    Units,
    one_order,
    orders_of,
)
from nvjax.learning.gradient.schedule import Minibatches, Schedule, bandwidths, pruning_sizes
from nvjax.learning.gradient.standard_units import StandardData, standard_data, standard_units

# Steps in one compiled scan. Progress is reported, and divergence caught, between scans.
SCAN_STEPS = 100
# Adam's first step size, for standard units. It falls to zero along a cosine.
LEARNING_RATE = 0.01
# While a network selects, its inputs get noise of this many standard deviations. Without it the
# network memorises a small sample, and then every feature looks useful.
BLUR = 0.4
# A trained policy that costs this many times the featureless order did not converge.
POOR_COST = 1.1


class _TrainingState(NamedTuple):
    """A module in standard units, and its optimiser's state."""

    module: Any
    optimizer_state: Any


def _is_parameter(module: Any) -> Any:
    """Which leaves are parameters. Units inside a module are not for an optimiser to decay."""
    return jax.tree.map(eqx.is_inexact_array, module, is_leaf=lambda node: isinstance(node, Units))


def _parameters(module: Any) -> Any:
    return eqx.filter(module, _is_parameter(module))


def _minibatch_loss(
    policy: Any,
    X: Float[Array, "batch features"],
    y: Float[Array, " batch"],
    data: StandardData,
    step: Schedule,
) -> tuple[Array, Array]:
    """The smoothed and penalised cost to descend, and the true cost."""
    order_and_slopes = jax.value_and_grad(lambda row: one_order(policy, row))
    orders, slopes = jax.vmap(order_and_slopes)(X)
    residual = y - orders
    loss = jnp.mean(smoothed_pinball_loss(residual, data.shortage, data.holding, step.bandwidth))
    if data.ridge is not None:
        loss += jnp.sum(data.ridge * jnp.mean(slopes**2, axis=0)) / 2
    if isinstance(policy, SparsePolicy):
        is_selecting = step.size > policy.max_features
        loss += policy._penalty(data.noise, strength=step.selection_penalty * is_selecting)
    true_cost = jnp.mean(pinball(residual, data.shortage, data.holding))
    return loss, true_cost


def _train_step(
    state: _TrainingState, data: StandardData, step: Schedule, optimizer: Any
) -> tuple[_TrainingState, Array]:
    """The state after one minibatch, and the true cost on that minibatch before the update."""
    parameters, rest = eqx.partition(state.module, _is_parameter(state.module))
    X = data.X[step.rows]
    y = data.y[step.rows]
    if isinstance(state.module, NetworkPolicy):
        is_selecting = step.size > state.module.max_features
        # The rows are in random order, so a neighbouring row serves as noise of the right size.
        X += BLUR * is_selecting * jnp.roll(X, 1, axis=0)

    def loss(parameters: Any) -> tuple[Array, Array]:
        return _minibatch_loss(eqx.combine(parameters, rest), X, y, data, step)

    parameters, optimizer_state, true_cost = descend(
        optimizer, loss, parameters, state.optimizer_state
    )
    module = eqx.combine(parameters, rest)
    if isinstance(module, SparsePolicy):
        module = module.project(step.size)
    return _TrainingState(module, optimizer_state), true_cost


@eqx.filter_jit
def _scan(
    state: _TrainingState, data: StandardData, steps: Schedule, optimizer: Any
) -> tuple[_TrainingState, Array]:
    """The state after `steps`, and their mean true cost."""
    # A scan carries only arrays, so the rest of the module is put back for each step.
    arrays, static = eqx.partition(state.module, eqx.is_array)

    def advance(carried: _TrainingState, step: Schedule) -> tuple[_TrainingState, Array]:
        before = carried._replace(module=eqx.combine(carried.module, static))
        after, true_cost = _train_step(before, data, step, optimizer)
        return after._replace(module=eqx.filter(after.module, eqx.is_array)), true_cost

    last, true_costs = jax.lax.scan(advance, state._replace(module=arrays), steps)
    return last._replace(module=eqx.combine(last.module, static)), jnp.mean(true_costs)


def _require_finite(module: Any, cost: Any, done: int) -> None:
    leaves = jax.tree.leaves((_parameters(module), cost))
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise FloatingPointError(
            f"Training diverged: the cost or a parameter was no longer finite after {done} steps. "
            "Lower the optimiser's learning rate, and check that the module gives finite orders."
        )


def _warn_if_poor(
    problem: Problem, cost: float, featureless_cost: float, last_bandwidth: float
) -> None:
    """Warn the caller of `train_policy` if one constant order does clearly better."""
    # A wide last bandwidth raises the cost of even a converged policy, by at most this much.
    bias = smoothed_pinball_loss(0.0, problem.shortage_cost, problem.holding_cost, last_bandwidth)
    if featureless_cost > 0 and cost > POOR_COST * featureless_cost + bias:
        warnings.warn(
            f"Training did not converge: the policy costs {cost:.4g} on its training rows, and one "
            f"constant order costs {featureless_cost:.4g}. Try another learning rate, or more "
            "steps.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _check_policy(policy: Any, problem: Problem) -> None:
    if not callable(policy) or not jax.tree.leaves(_parameters(policy)):
        raise TypeError(
            "policy must be an Equinox module with parameters that maps a row to an order, not "
            f"{type(policy).__name__}. LinearPolicy.from_solution converts a Solution."
        )
    if is_traced((policy, problem)):
        raise TypeError(
            "train_policy cannot be traced by jit, vmap or grad. Inside them, write the loop with "
            "smoothed_pinball_loss and the policy's project method."
        )
    if isinstance(policy, PolicyModule) and policy.n_features != problem.n_features:
        raise ValueError(
            f"X has {problem.n_features} columns, but the policy takes {policy.n_features}."
        )


def train_policy(
    policy: Any,
    problem: Problem,
    *,
    steps: int = 2000,
    batch_size: int = 128,
    optimizer: Any = None,
    bandwidth: Any = None,
    selection_penalty: float = 0.2,
    standardise: bool = True,
    seed: int = 0,
    progress: bool | Reporter = False,
) -> Any:
    """Train a policy on the smoothed newsvendor cost, in minibatches.

    The ridge is the mean of `|d order / d row|^2 / (2 gamma)`, which for a linear policy is the
    problem's own. Rows are drawn in proportion to `problem.sample_weight`. An untrained
    `LinearPolicy` or `NetworkPolicy` starts on all features and drops them until it meets its
    budget. Training runs in JAX's default precision.

    Args:
        policy: A `LinearPolicy`, a `NetworkPolicy`, or any Equinox module that maps one row of
            features to one order. It is not changed.
        problem: The data and costs, in any units.
        steps: The number of updates.
        batch_size: The rows drawn for each update.
        optimizer: An optax optimiser. By default Adam, with a step size that falls from 0.01 to 0.
        bandwidth: `(first, last)`, between which it shrinks geometrically, or one number; in units
            of demand. By default from 0.5 to 0.002 mean absolute deviations of demand.
        selection_penalty: The group lasso's weight while features are dropped, in standard errors
            of a useless feature's gradient. About 0.4 suits few, noisy rows, but hides products.
        standardise: Whether the module is trained on standardised features and demand. Turn it
            off for a module that already works in the units of the data.
        seed: The same seed gives the same minibatches.
        progress: `True` for a bar, or a function to call with each `Progress`, whose `objective`
            is the mean true cost of the latest minibatches.

    Returns:
        The trained policy, which takes and gives the units of the data. Your own module comes back
        inside a `ScaledPolicy`, or bare if `standardise` is off.

    Raises:
        FloatingPointError: If training diverges.
    """
    problem = densified(problem, who="train_policy")
    if not is_traced(problem):
        problem = on_host(problem)
    _check_policy(policy, problem)
    refuse_coef_bounds(problem, who="train_policy")
    steps = whole_number("steps", steps, 1)
    batch_size = whole_number("batch_size", batch_size, 1)
    optimizer = optimizer_or_adam(optimizer, LEARNING_RATE, steps)
    selection_penalty = positive_number("selection_penalty", selection_penalty)
    seed = whole_number("seed", seed)

    # Put the module and the data in the same units.
    weight = weights_of(problem)
    shortage, holding = costs_of(problem)
    standard = standard_units(problem, weight)
    featureless_cost = weight @ pinball_loss(problem.y - standard.level, shortage, holding)
    units = standard if standardise else Units.plain(problem.n_features)
    is_bare_module = not isinstance(policy, PolicyModule)
    if is_bare_module:
        policy = ScaledPolicy(n_features=problem.n_features, module=policy, units=units)
    module, units = policy._for_training(units)
    data = standard_data(problem, weight, units, featureless_cost)

    # Plan the steps.
    minibatches = Minibatches(weight, batch_size, seed)
    widths = bandwidths(bandwidth, standard.positive_scale(), steps) / units.positive_scale()
    if isinstance(module, SparsePolicy):
        varies = standard.factor > 0
        module = module._only(jnp.asarray(varies))
        sizes = pruning_sizes(module, int(np.count_nonzero(varies)), steps)
    else:
        sizes = np.zeros(steps, np.intp)

    state = _TrainingState(module, optimizer.init(_parameters(module)))
    with reporter(progress) as on_progress:
        for start in range(0, steps, SCAN_STEPS):
            done = min(start + SCAN_STEPS, steps)
            schedule = Schedule(
                rows=minibatches.draw(done - start),
                bandwidth=widths[start:done],
                size=sizes[start:done],
                selection_penalty=np.full(done - start, selection_penalty),
            )
            state, relative_cost = _scan(state, data, schedule, optimizer)
            _require_finite(state.module, relative_cost, done)
            objective = float(relative_cost) * featureless_cost
            on_progress(Progress("training", done, total=steps, objective=objective))

    # Judge the result on all rows, in the units of the data.
    outputs = np.asarray(orders_of(state.module, data.X), np.float64)
    orders = units.level + units.scale * outputs
    cost = np.average(pinball_loss(problem.y - orders, shortage, holding), weights=weight)
    _require_finite(state.module, cost, steps)
    last_bandwidth = widths[-1] * units.positive_scale()
    _warn_if_poor(problem, cost, featureless_cost, last_bandwidth)
    if is_bare_module and not standardise:
        return state.module
    return policy._from_training(state.module, units)
