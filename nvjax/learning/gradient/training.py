"""Minibatch training of a policy on the smoothed newsvendor cost."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nvjax.core.arrays import Floats, Indices
from nvjax.core.checks import positive_number, positive_values, whole_number
from nvjax.core.losses import critical_quantile, pinball, pinball_loss, smoothed_pinball_loss
from nvjax.core.problem import Problem, costs_of, on_host, weights_of
from nvjax.core.runtime.precision import is_traced
from nvjax.core.runtime.progress import Progress, Reporter, reporter
from nvjax.core.scaling import Scaling, centred_demand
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

# Steps in one compiled scan. Progress is reported, and divergence caught, between scans.
SCAN_STEPS = 100
# Adam's first step size, for standard units. It falls to zero along a cosine.
LEARNING_RATE = 0.01
# The first and last bandwidth, in mean absolute deviations of demand. The last is well below the
# noise of any real demand, so that smoothing does not move the quantile.
BANDWIDTHS = (0.5, 0.002)
# The shares of training at which features begin to be dropped, and at which the budget is met.
PRUNING = (0.15, 0.6)
# While a network selects, its inputs get noise of this many standard deviations. Without it the
# network memorises a small sample, and then every feature looks useful.
BLUR = 0.4
# A trained policy that costs this many times the featureless order did not converge.
POOR_COST = 1.1


class _StandardData(NamedTuple):
    """Training data in standard units, with costs scaled so that the featureless order costs 1."""

    X: Float[Array, "rows features"]
    y: Float[Array, " rows"]
    shortage: Float[Array, ""]
    holding: Float[Array, ""]
    ridge: Float[Array, " features"] | None
    noise: Float[Array, ""]


class _Schedule(NamedTuple):
    """What changes from step to step."""

    rows: Int[Any, "... batch"]
    bandwidth: Float[Any, "..."]
    size: Int[Any, "..."]
    lasso: Float[Any, "..."]


def _partition(module: Any) -> tuple[Any, Any]:
    """The parameters and the rest. Units inside a module are not for an optimiser to decay."""
    chosen = jax.tree.map(
        eqx.is_inexact_array, module, is_leaf=lambda node: isinstance(node, Units)
    )
    parts: tuple[Any, Any] = eqx.partition(module, chosen)
    return parts


@eqx.filter_jit
def _scan(module: Any, state: Any, data: _StandardData, steps: _Schedule, optimizer: Any) -> Any:
    """The module and the optimiser's state after `steps`, and their mean true cost."""
    arrays, static = eqx.partition(module, eqx.is_array)

    def advance(carry: Any, step: _Schedule) -> Any:
        parameters, rest = _partition(eqx.combine(carry[0], static))
        X, y = data.X[step.rows], data.y[step.rows]
        if isinstance(rest, NetworkPolicy):
            # The rows are in random order, so a neighbouring row serves as noise of the right size.
            X += BLUR * (step.size > rest.max_features) * jnp.roll(X, 1, axis=0)

        def loss(parameters: Any) -> tuple[Array, Array]:
            policy = eqx.combine(parameters, rest)
            orders, slopes = jax.vmap(jax.value_and_grad(lambda row: one_order(policy, row)))(X)
            costs = data.shortage, data.holding
            value = jnp.mean(smoothed_pinball_loss(y - orders, *costs, step.bandwidth))
            if data.ridge is not None:
                value += jnp.sum(data.ridge * jnp.mean(slopes**2, axis=0)) / 2
            if isinstance(policy, SparsePolicy):
                value += policy._penalty(data.noise, step.lasso * (step.size > policy.max_features))
            return value, jnp.mean(pinball(y - orders, *costs))

        parameters, state, cost = descend(optimizer, loss, parameters, carry[1])
        policy = eqx.combine(parameters, rest)
        if isinstance(policy, SparsePolicy):
            policy = policy.project(step.size)
        return (eqx.filter(policy, eqx.is_array), state), cost

    (arrays, state), costs = jax.lax.scan(advance, (arrays, state), steps)
    return eqx.combine(arrays, static), state, jnp.mean(costs)


def _standard_units(problem: Problem, weight: Floats) -> Units:
    """Features get mean 0 and variance 1; the output 0 is the featureless order."""
    scaling = Scaling.of(problem.X, weight)
    level = critical_quantile(problem.y, weight, *costs_of(problem))
    scale = weight @ np.abs(centred_demand(problem.y, weight))
    return Units(scaling.mean, scaling.factor, np.asarray(level), np.asarray(scale))


def _standard_data(
    problem: Problem, weight: Floats, units: Units, featureless: float
) -> _StandardData:
    scale, b, h = float(units.scale) or 1.0, problem.shortage_cost, problem.holding_cost
    per_cost = scale / featureless if featureless > 0 else 1 / (b + h)
    ridge = per_cost * scale * units.factor**2 / problem.gamma
    X = Scaling(units.mean, units.factor).apply(problem.X)
    # The standard error of the gradient in a standardised feature that demand does not depend on.
    noise = per_cost * np.sqrt(b * h * weight @ weight)
    parts: list[Any] = [X, (problem.y - units.level) / scale, b * per_cost, h * per_cost]
    parts += [ridge if ridge.any() else None, noise]
    return _StandardData(*jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parts))


def _bandwidths(given: Any, spread: float, steps: int) -> Floats:
    """The bandwidth of each step, in units of demand."""
    ends = spread * np.array(BANDWIDTHS) if given is None else positive_values("bandwidth", given)
    if ends.shape not in ((), (2,)):
        raise ValueError(f"bandwidth must be one number or (first, last), but is {given!r}.")
    first, last = np.broadcast_to(ends, 2)
    return np.geomspace(first, last, steps)


def _sizes(module: Any, varies: Any, steps: int) -> tuple[Any, Indices]:
    """The module to start from, and how many features it keeps after each step.

    Features are dropped gradually, since one that matters only through a curve or a product shows
    it only once the policy has learnt something. A policy that fills its budget stays within it.
    """
    if not isinstance(module, SparsePolicy):
        return module, np.zeros(steps, np.intp)
    module, budget = module._only(jnp.asarray(varies)), module.max_features
    used = np.count_nonzero((module._squares() > 0) | module._forced())
    first = budget if used == budget else max(np.count_nonzero(varies), budget)
    share = np.interp(np.arange(1, steps + 1) / steps, PRUNING, (0.0, 1.0))
    # Geometric, so that the last few features, where the choice is close, get the most steps.
    spare = np.rint((first - budget + 1) ** (1 - share)) - 1
    return module, budget + spare.astype(np.intp)


def _draw(cumulative: Floats, shape: tuple[int, int], generator: np.random.Generator) -> Indices:
    """Rows in proportion to their weights. Systematic sampling covers them evenly."""
    count = shape[0] * shape[1]
    places = (np.arange(count) + generator.random()) / count * cumulative[-1]
    return generator.permutation(np.searchsorted(cumulative, places)).reshape(shape)


def _require_finite(module: Any, cost: Any, done: int) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((_partition(module)[0], cost))):
        raise FloatingPointError(
            f"Training diverged: the cost or a parameter was no longer finite after {done} steps. "
            "Lower the optimiser's learning rate, and check that the module gives finite orders."
        )


def _checked_policy(policy: Any, problem: Problem) -> None:
    if not callable(policy) or not jax.tree.leaves(_partition(policy)[0]):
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
    problem = problem if is_traced(problem) else on_host(problem)
    _checked_policy(policy, problem)
    steps, batch_size = whole_number("steps", steps, 1), whole_number("batch_size", batch_size, 1)
    optimizer = optimizer_or_adam(optimizer, LEARNING_RATE, steps)
    lasso = np.full(steps, positive_number("selection_penalty", selection_penalty))
    generator = np.random.default_rng(whole_number("seed", seed))

    weight, costs = weights_of(problem), costs_of(problem)
    standard = _standard_units(problem, weight)
    featureless = weight @ pinball_loss(problem.y - standard.level, *costs)
    units = standard if standardise else Units.plain(problem.n_features)
    whole = (
        policy
        if isinstance(policy, PolicyModule)
        else ScaledPolicy(problem.n_features, policy, units)
    )
    module, units = whole._split(units)
    data, scale = _standard_data(problem, weight, units, featureless), float(units.scale) or 1.0
    widths = _bandwidths(bandwidth, float(standard.scale) or 1.0, steps) / scale
    module, sizes = _sizes(module, standard.factor > 0, steps)

    cumulative, state = np.cumsum(weight), optimizer.init(_partition(module)[0])
    with reporter(progress) as report:
        for start in range(0, steps, SCAN_STEPS):
            done = min(start + SCAN_STEPS, steps)
            rows = _draw(cumulative, (done - start, batch_size), generator)
            batch = _Schedule(rows, widths[start:done], sizes[start:done], lasso[start:done])
            module, state, cost = _scan(module, state, data, batch, optimizer)
            _require_finite(module, cost, done)
            report(Progress("training", done, steps, float(cost) * featureless))

    orders = units.level + units.scale * np.asarray(orders_of(module, data.X), np.float64)
    cost = np.average(pinball_loss(problem.y - orders, *costs), weights=weight)
    _require_finite(module, cost, steps)
    # A wide last bandwidth raises the cost of even a converged policy, by at most this much.
    bias = smoothed_pinball_loss(0.0, *costs, widths[-1] * scale)
    if featureless > 0 and cost > POOR_COST * featureless + bias:
        warnings.warn(
            f"Training did not converge: the policy costs {cost:.4g} on its training rows, and one "
            f"constant order costs {featureless:.4g}. Try another learning rate, or more steps.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return whole._join(module, units) if standardise or whole is policy else module
