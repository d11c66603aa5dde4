"""The smoothed fit within limits, by Lawson and Hanson's active set method.

Each round fits the terms that no limit holds. If that fit passes a limit, the policy moves toward
it as far as it may, and the terms that stop it are held. Otherwise the held term that pulls inward
hardest is let go. The symbols are those of `smoothed`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.box import Box
from nvjax.core.design import Rows
from nvjax.core.fit.basis import sizes
from nvjax.core.fit.interior_point import Fit
from nvjax.core.fit.smoothed import smoothed_fit
from nvjax.core.runtime.portable import pick, while_loop
from nvjax.core.runtime.precision import dot, epsilon

# The method mostly takes one or two rounds for each limit that holds. It stops at this many a term.
ROUNDS_EACH_TERM = 6
# Below the machine epsilon to this power, as a share of the steepest slope, a pull is rounding.
PULL_POWER = 0.6


class _SmoothedProblem(NamedTuple):
    """The arguments of `smoothed_fit`, and the limits of its terms."""

    A: Float[Array, "terms rows"]
    floor: Float[Array, " terms"]
    ridge: Float[Array, " terms"]
    rows: Rows
    bandwidth: Float[Array, ""]
    box: Box

    def fit(self, side: Float[Array, " terms"]) -> Fit:
        """The best policy whose terms with a `side` of 1 or -1 are at that limit."""
        is_held = side != 0
        held_coef = jnp.where(is_held, self.box.facing(side), 0.0)
        fit = smoothed_fit(
            A=jnp.where(is_held[:, None], 0.0, self.A),
            floor=jnp.where(is_held, 0.0, self.floor),
            ridge=self.ridge,
            rows=self.rows._replace(demand=self.rows.demand - dot(held_coef, self.A)),
            bandwidth=self.bandwidth,
        )
        objective = fit.objective + dot(self.ridge, held_coef**2) / 2
        return fit._replace(coef=jnp.where(is_held, held_coef, fit.coef), objective=objective)


class _ActiveSet(NamedTuple):
    """A policy within the limits, and the `side` on which each term is held; 0 if it is not."""

    coef: Float[Array, " terms"]
    side: Float[Array, " terms"]
    is_optimal: Bool[Array, ""]
    rounds: Int[Array, ""]


def _next_round(problem: _SmoothedProblem, old: _ActiveSet) -> _ActiveSet:
    A, _, ridge, rows, _, box = problem
    fit = problem.fit(old.side)
    size = sizes(A, rows.weight)
    step = fit.coef - old.coef
    rounds = old.rounds + 1

    passes = (box.clip(fit.coef) != fit.coef) & (size > 0) & jnp.isfinite(fit.coef)
    reach = jnp.where(passes, (box.facing(step) - old.coef) / step, 1.0)
    stopped = _ActiveSet(
        coef=box.clip(old.coef + reach.min() * step),
        side=jnp.where(passes & (reach <= reach.min()), jnp.sign(step), old.side),
        is_optimal=jnp.array(False),
        rounds=rounds,
    )

    slope = dot(A, rows.weight * fit.dual) - ridge * fit.coef
    steepest = (rows.shortage + rows.holding) * size
    pull = jnp.where((old.side != 0) & box.has_room, -old.side * slope / steepest, 0.0)
    lets_go = pull.max() > epsilon(A) ** PULL_POWER
    arrived = _ActiveSet(
        coef=fit.coef,
        side=jnp.where(lets_go, old.side.at[pull.argmax()].set(0.0), old.side),
        is_optimal=~lets_go,
        rounds=rounds,
    )
    return pick(passes.any(), stopped, arrived)


def smoothed_within_box(
    A: Array, floor: Array, ridge: Array, rows: Rows, bandwidth: Array, box: Box
) -> Fit:
    """`smoothed_fit` within `box`, with derivatives of every order in the limits too."""
    problem = _SmoothedProblem(A, floor, ridge, rows, bandwidth, box)
    fixed_problem = stop_gradient(problem)
    zeros = jnp.zeros_like(fixed_problem.floor)
    first = _ActiveSet(zeros, zeros, is_optimal=jnp.array(False), rounds=jnp.zeros((), jnp.int32))

    def unfinished(now: _ActiveSet) -> Array:
        return ~now.is_optimal & (now.rounds < ROUNDS_EACH_TERM * len(A))

    last = while_loop(unfinished, lambda old: _next_round(fixed_problem, old), first)
    fit = problem.fit(last.side)
    overshoot = stop_gradient(fit.coef - box.clip(fit.coef))
    return fit._replace(coef=fit.coef - overshoot, converged=fit.converged & last.is_optimal)
