"""Choosing gamma by gradient descent on the validation cost."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nvjax.core.arrays import Floats, Indices
from nvjax.core.box import Box, some_of
from nvjax.core.checks import column_indices, whole_number
from nvjax.core.design import Rows, raw_rows
from nvjax.core.fit.fixed_support import fit_support, smooth_columns
from nvjax.core.losses import smoothed_pinball_loss
from nvjax.core.problem import Problem, costs_of, on_host, weights_of
from nvjax.core.runtime.precision import dot, in_float64
from nvjax.core.runtime.progress import Progress, Reporter, reporter
from nvjax.core.scaling import column_moments
from nvjax.core.solution import Solution
from nvjax.core.storage.access import columns_of
from nvjax.learning.gradient.optimisers import DescentStep, descend, optimizer_or_adam
from nvjax.learning.metrics import mean_cost
from nvjax.learning.pipeline import gamma_unit

# The first bandwidth, as a share of the mean absolute validation error. It hides the small dips of
# the validation cost. A wider one would steady the fit as a ridge does, and lead to a gamma that is
# too large for the exact fit.
FIRST_BANDWIDTH = 0.15
# The last bandwidth, at which the smoothed cost is close to the true one.
LAST_BANDWIDTH = 0.01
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


class _TuningData(NamedTuple):
    """The support's columns and the demand, for the training rows and for the held-out ones."""

    columns: Any
    box: Box | None
    rows: Rows
    held_columns: Any
    held_rows: Rows


@eqx.filter_jit
def _step(
    log_gamma: Any, optimizer_state: Any, bandwidth: Any, data: _TuningData, optimizer: Any
) -> DescentStep:
    """One step on the logarithm of the smoothed validation cost, which has no units."""
    held = data.held_rows

    def loss(log_gamma: Array) -> tuple[Array, None]:
        ridge = jnp.exp(-log_gamma)
        coef = smooth_columns(data.columns, ridge, data.rows, bandwidth, data.box).coef
        intercept = coef[0]
        slopes = coef[1:]
        residual = held.demand - intercept - dot(data.held_columns, slopes)
        cost = smoothed_pinball_loss(residual, held.shortage, held.holding, bandwidth)
        return jnp.log(dot(held.weight, cost)), None

    return descend(optimizer, loss, log_gamma, optimizer_state)


def _log_units(problem: Problem, columns: Floats) -> Floats:
    """The logarithms of `gamma_unit` for the widest and for the narrowest column."""
    spread = column_moments(columns, weights_of(problem)).spread
    unit = gamma_unit(problem)
    if not spread.any():
        raise ValueError("gamma has no effect, because no feature of the support varies.")
    widest = spread.max()
    narrowest = spread[spread > 0].min()
    return np.asarray(np.log(unit) - 2 * np.log([widest, narrowest]))


class _GammaVisit(NamedTuple):
    """A gamma, and the true validation cost of the exact fit at it."""

    gamma: float
    cost: float


class _GammaDescent:
    """Descents in log gamma, for the policy on one support."""

    def __init__(
        self, problem: Problem, held: Problem, support: Indices, optimizer: Any, steps: int
    ) -> None:
        self.problem = problem
        self.held = held
        self.support = support
        self.optimizer = optimizer
        self.steps = steps
        columns = columns_of(problem.X, support)
        self.held_columns = columns_of(held.X, support)
        data = _TuningData(
            columns=columns,
            box=some_of(problem.coef_bounds, support),
            rows=raw_rows(problem),
            held_columns=self.held_columns,
            held_rows=raw_rows(held),
        )
        self.data = jax.device_put(data)
        self.log_units = _log_units(problem, columns)

    def starts(self, restarts: int) -> list[float]:
        """Log gammas: the problem's own, then the middles of equal parts of the likely range."""
        low, high = self.log_units + np.log(LIKELY_RANGE)
        ends_and_middles = np.linspace(low, high, 2 * restarts + 1)
        middles = ends_and_middles[1::2]
        return [np.log(self.problem.gamma), *middles]

    def exact_fit(self, gamma: float) -> Solution:
        """The fit on the training rows, without smoothing."""
        return fit_support(replace(self.problem, gamma=gamma), self.support)

    def _within_live_range(self, log_gamma: Any) -> Any:
        low, high = self.log_units + np.log(LIVE_RANGE)
        return np.asarray(np.clip(np.asarray(log_gamma), low, high))

    def visits(self, start: float) -> Iterator[_GammaVisit]:
        """One descent from the log gamma `start`: its first gamma, and the one after each step."""
        held = self.held
        shortage, holding = costs_of(held)
        relative_bandwidths = np.geomspace(FIRST_BANDWIDTH, LAST_BANDWIDTH, self.steps)
        log_gamma = self._within_live_range(start)
        optimizer_state = self.optimizer.init(log_gamma)
        for step in range(self.steps + 1):
            gamma = float(np.exp(log_gamma))
            policy = self.exact_fit(gamma)
            orders = self.held_columns @ policy.coef[self.support] + policy.intercept
            cost = mean_cost(held.y, orders, shortage, holding, held.sample_weight)
            yield _GammaVisit(gamma, cost)

            mean_error = np.average(np.abs(held.y - orders), weights=held.sample_weight)
            if step < self.steps and mean_error > 0:
                bandwidth = np.asarray(relative_bandwidths[step] * mean_error)
                moved = _step(log_gamma, optimizer_state, bandwidth, self.data, self.optimizer)
                if np.isnan(moved.parameters):
                    raise FloatingPointError(
                        f"Tuning diverged: the step from gamma={gamma:.4g} is not a number. "
                        "Check the optimiser's settings."
                    )
                log_gamma = self._within_live_range(moved.parameters)
                optimizer_state = moved.optimizer_state


def _validation_problem(problem: Problem, X: Any, y: Any, weight: Any) -> Problem:
    """The held-out rows, checked, with the costs of `problem`."""
    try:
        held = Problem(X, y, problem.shortage_cost, problem.holding_cost, sample_weight=weight)
    except ValueError as error:
        raise ValueError(f"In the validation rows: {error}") from None
    if held.n_features != problem.n_features:
        raise ValueError(
            f"X_validation has {held.n_features} columns, but X has {problem.n_features}."
        )
    return held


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
    steps = whole_number("steps", steps, 1)
    restarts = whole_number("restarts", restarts)
    optimizer = optimizer_or_adam(optimizer, FIRST_STEP, steps, **ADAM)
    held = _validation_problem(problem, X_validation, y_validation, validation_weight)

    descent = _GammaDescent(problem, held, support, optimizer=optimizer, steps=steps)
    starts = descent.starts(restarts)
    gammas = np.full((len(starts), steps + 1), np.inf)
    costs = np.full((len(starts), steps + 1), np.inf)
    done = 0
    with reporter(progress) as on_progress:
        for run, start in enumerate(starts):
            for step, visit in enumerate(descent.visits(start)):
                gammas[run, step] = visit.gamma
                costs[run, step] = visit.cost
                done += 1
                on_progress(Progress("tuning gamma", done, total=costs.size, objective=costs.min()))
    best_gamma = float(gammas.flat[costs.argmin()])
    return GammaTuning(
        gamma=best_gamma,
        cost=float(costs.min()),
        solution=descent.exact_fit(best_gamma),
        gammas=gammas,
        costs=costs,
    )
