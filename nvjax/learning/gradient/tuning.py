"""Choosing gamma by gradient descent on the validation cost."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nvjax.core.arrays import Floats
from nvjax.core.checks import column_indices, whole_number
from nvjax.core.design import raw_rows
from nvjax.core.fit.fixed_support import fit_support, smooth_columns
from nvjax.core.losses import smoothed_pinball_loss
from nvjax.core.problem import Problem, costs_of, on_host, weights_of
from nvjax.core.runtime.precision import dot, in_float64
from nvjax.core.runtime.progress import Progress, Reporter, reporter
from nvjax.core.scaling import column_moments
from nvjax.core.solution import Solution
from nvjax.learning.gradient.optimisers import descend, optimizer_or_adam
from nvjax.learning.metrics import mean_cost
from nvjax.learning.pipeline import gamma_unit

# The first and last bandwidth, as shares of the mean absolute validation error. The wide one
# hides the small dips of the validation cost. A wider one would steady the fit as a ridge does,
# and lead to a gamma that is too large for the exact fit.
BANDWIDTHS = (0.15, 0.01)
# In units of `gamma_unit` for one feature. Below this range the ridge holds its coefficient at
# zero, and above it the ridge does nothing, so the cost is flat and there is no slope to follow.
LIVE_RANGE = (1e-4, 1e5)
# The part of that range in which the best gamma usually lies. Restarts are spread over it.
LIKELY_RANGE = (0.03, 300.0)
# Adam's first step in log gamma. It falls to zero along a cosine.
FIRST_STEP = 1.2
# The gradient varies a millionfold over the range, so Adam needs a short memory and no epsilon.
ADAM = {"b1": 0.3, "b2": 0.5, "eps": 1e-100}


@dataclass(frozen=True)
class GammaTuning:
    """What `tune_gamma` found.

    Attributes:
        gamma: The gamma with the lowest validation cost of all that were visited.
        cost: The true mean validation cost of `solution`.
        solution: The exact fit on the training rows at `gamma`.
        gammas: The gammas visited, `(1 + restarts, steps + 1)`.
        costs: The true mean validation cost of the exact fit at each of `gammas`.
    """

    gamma: float
    cost: float
    solution: Solution
    gammas: Floats
    costs: Floats


@eqx.filter_jit
def _step(log_gamma: Any, state: Any, width: Any, data: Any, optimizer: Any) -> Any:
    """One step on the logarithm of the smoothed validation cost, which has no units."""
    columns, rows, held_columns, held = data

    def loss(log_gamma: Array) -> tuple[Array, None]:
        coef = smooth_columns(columns, jnp.exp(-log_gamma), rows, width).coef
        residual = held.demand - coef[0] - dot(held_columns, coef[1:])
        cost = smoothed_pinball_loss(residual, held.shortage, held.holding, width)
        return jnp.log(dot(held.weight, cost)), None

    return descend(optimizer, loss, log_gamma, state)[:2]


def _log_units(problem: Problem, columns: Floats) -> Floats:
    """The logarithms of `gamma_unit` for the widest and for the narrowest column."""
    spread, unit = column_moments(columns, weights_of(problem)).spread, gamma_unit(problem)
    if not spread.any():
        raise ValueError("gamma has no effect, because no feature of the support varies.")
    return np.asarray(np.log(unit) - 2 * np.log([spread.max(), spread[spread > 0].min()]))


@in_float64
def tune_gamma(
    problem: Problem,
    support: Any,
    X_validation: Any,
    y_validation: Any,
    *,
    validation_weight: Any = None,
    steps: int = 40,
    restarts: int = 3,
    optimizer: Any = None,
    progress: bool | Reporter = False,
) -> GammaTuning:
    """Choose gamma for the policy on `support` by descending its cost on validation rows.

    The descent is in log gamma, along the implicit derivative of the smoothed fit, with a
    shrinking bandwidth. Each gamma that it visits is judged by the true cost of the exact fit.

    Args:
        problem: The training rows and the costs. The first descent starts at its gamma, or at the
            nearest one at which the ridge neither vanishes nor holds every coefficient at zero.
        support: Column numbers, or a boolean mask.
        X_validation: Held-out features, with the columns of `problem.X`.
        y_validation: Held-out demand.
        validation_weight: Weights of the held-out rows.
        steps: The updates in each descent.
        restarts: More descents, from gammas that suit the data's scale. The validation cost can
            have several local minima.
        optimizer: An optax optimiser. By default Adam, with a falling step size.
        progress: `True` for a bar, or a function to call with each `Progress`.

    Raises:
        FloatingPointError: If the optimiser gives a gamma that is not a number.
    """
    problem = on_host(problem)
    support = column_indices("support", support, problem.n_features)
    steps, restarts = whole_number("steps", steps, 1), whole_number("restarts", restarts)
    optimizer = optimizer_or_adam(optimizer, FIRST_STEP, steps, **ADAM)
    costs = costs_of(problem)
    try:
        held = Problem(X_validation, y_validation, *costs, sample_weight=validation_weight)
    except ValueError as error:
        raise ValueError(f"In the validation rows: {error}") from None
    if held.n_features != problem.n_features:
        raise ValueError(
            f"X_validation has {held.n_features} columns, but X has {problem.n_features}."
        )

    columns, held_columns = problem.X[:, support], held.X[:, support]
    data = jax.device_put((columns, raw_rows(problem), held_columns, raw_rows(held)))
    units = _log_units(problem, columns)
    live, (low, high) = units + np.log(LIVE_RANGE), units + np.log(LIKELY_RANGE)
    starts = [np.log(problem.gamma), *np.linspace(low, high, 2 * restarts + 1)[1::2]]
    widths = np.geomspace(*BANDWIDTHS, steps)

    def fit(gamma: float) -> Solution:
        return fit_support(replace(problem, gamma=gamma), support)

    gammas, found = np.full((2, len(starts), steps + 1), np.inf)
    with reporter(progress) as report:
        for done, (run, step) in enumerate(np.ndindex(found.shape), 1):
            if step == 0:
                log_gamma = np.asarray(np.clip(starts[run], *live))
                state = optimizer.init(log_gamma)
            gammas[run, step] = np.exp(log_gamma)
            policy = fit(float(gammas[run, step]))
            orders = held_columns @ policy.coef[support] + policy.intercept
            found[run, step] = mean_cost(held.y, orders, *costs, held.sample_weight)
            report(Progress("tuning gamma", done, found.size, found.min()))
            miss = np.average(np.abs(held.y - orders), weights=held.sample_weight)
            if step < steps and miss > 0:
                width = np.asarray(widths[step] * miss)
                moved, state = _step(log_gamma, state, width, data, optimizer)
                if np.isnan(moved):
                    raise FloatingPointError(
                        f"Tuning diverged: the step from gamma={gammas[run, step]:.4g} is not a "
                        "number. Check the optimiser's settings."
                    )
                log_gamma = np.asarray(np.clip(np.asarray(moved), *live))
    best = float(gammas.flat[found.argmin()])
    return GammaTuning(best, float(found.min()), fit(best), gammas, found)
