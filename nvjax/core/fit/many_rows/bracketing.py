"""Bracket the optima of a group of supports between a policy and a proven lower bound.

The symbols are those of `interior_point`. Write `a = m + c v`, where `m = (b - h) / 2`,
`c = (b + h) / 2` and `v` lies in `[-1, 1]`. The loss's `|r|` becomes `rho = sqrt(r^2 + w^2)`.
A primal-dual Newton method then solves `rho v = r` together with `A (p a) = ridge t`.

Every step meets the second condition, which is linear. So its multipliers prove a bound as soon as
they lie within their interval, and that mostly takes one or two steps. The width `w` is as large as
the distance to a cutoff allows. It is larger on rows where a new feature has large values, or else
a rare indicator would find no curvature on its own rows. docs/derivations.md derives the bound.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.bounds import SAFETY, largest_slope_error
from nvjax.core.design import Rows
from nvjax.core.fit.linear_algebra import inverses
from nvjax.core.fit.many_rows.groups import STRETCH, Supports
from nvjax.core.runtime.portable import cond, pick, while_loop
from nvjax.core.runtime.precision import array_module, dot, epsilon, tiny

# The smoothing may cost this share of the distance from the objective down to the cutoff.
SLACK_SHARE = 0.6
# It may also cost this share of what the last step promised.
PROMISE_SHARE = 0.1
# Before the first step nothing is promised, so it may cost this share of the objective.
FIRST_SHARE = 0.02
# A step multiplies the squared width by at least this.
NARROWING = 0.1
# A step multiplies the squared width by at most this.
WIDENING = 4.0
# A policy is close once a step promises less than this share of the precision that is wanted.
CLOSE = 0.1
MOST_STEPS = 16
# An inverse is trusted while its variance inflation factors add up to less than this, by bytes per
# number. A support with nearly dependent columns therefore gets no bound here.
LARGEST_INFLATION = {8: 1e10, 4: 1e4}


class Start(NamedTuple):
    """The policy that a group starts from, and the first squared width of the smoothing."""

    coef: Float[Array, " terms"]
    residual: Float[Array, " rows"]
    objective: Float[Array, ""]
    squared_width: Float[Array, ""]

    @classmethod
    def at(cls, coef: Array, residual: Array, ridge: Array, rows: Rows, cutoff: Any) -> "Start":
        """The start for supports that only matter if they get below `cutoff`."""
        xp = array_module(residual)
        objective = rows.cost(residual) + dot(ridge, coef * coef) / 2
        slack = SLACK_SHARE * (objective - cutoff)
        allowed = xp.where(slack > 0, slack, FIRST_SHARE * objective)
        size = abs(residual)
        half_total = (rows.shortage + rows.holding) / 2
        squared_width = dot(rows.weight, size) * allowed / half_total + tiny(size)
        for _ in range(2):
            signs = size / xp.sqrt(size * size + squared_width)
            cost = half_total * dot(rows.weight, size - size * signs)
            squared_width = _adjusted(squared_width, cost, allowed)
        return cls(coef=coef, residual=residual, objective=objective, squared_width=squared_width)


class Bracket(NamedTuple):
    """For each member of a group: a policy, its multipliers, and a bound on every policy.

    Attributes:
        signs: The multipliers' `v`.
        lower_bound: It holds for the optimum on the member's support, rounding error included.
        close: Whether the policy is as near the optimum as was asked.
    """

    coef: Float[Array, "group terms"]
    residual: Float[Array, "group rows"]
    signs: Float[Array, "group rows"]
    objective: Float[Array, " group"]
    lower_bound: Float[Array, " group"]
    squared_width: Float[Array, " group"]
    close: Bool[Array, " group"]
    steps: Int[Array, ""]


def _adjusted(squared_width: Array, cost: Array, allowed: Array) -> Array:
    """The squared width at which a smoothing that has this `cost` would cost what is `allowed`."""
    xp = array_module(squared_width, cost)
    factor = xp.minimum(xp.maximum(allowed / (cost + tiny(cost)), NARROWING), WIDENING)
    return squared_width * factor + tiny(cost)


class _Loss(NamedTuple):
    """The loss `m r + c |r|`, and what bounds need to know of the rows.

    Attributes:
        middle: `m`.
        half_total: `c`.
        swing: `p c` for each row, so that `p a = p m + swing v`.
        spread: The mean absolute demand.
    """

    rows: Rows
    middle: Float[Array, ""]
    half_total: Float[Array, ""]
    swing: Float[Array, " rows"]
    spread: Float[Array, ""]
    least_weight: Float[Array, ""]

    @classmethod
    def of(cls, rows: Rows) -> "_Loss":
        xp = array_module(rows.weight)
        half_total = (rows.shortage + rows.holding) / 2
        return cls(
            rows=rows,
            middle=(rows.shortage - rows.holding) / 2,
            half_total=half_total,
            swing=rows.weight * half_total,
            spread=dot(rows.weight, abs(rows.demand)),
            least_weight=xp.where(rows.weight > 0, rows.weight, 1.0).min(),
        )

    def weighted_multipliers(self, v: Float[Array, "group rows"]) -> Float[Array, "group rows"]:
        """`p a`."""
        weighted = v * self.swing[None, :]
        weighted += (self.middle * self.rows.weight)[None, :]
        return weighted


def _lower_bound(
    supports: Supports, loss: _Loss, now: Bracket, hessian: Array, inverse: Array
) -> Float[Array, " group"]:
    """What the multipliers of a step prove. They may lie outside their interval."""
    xp = array_module(hessian)
    b = loss.rows.shortage
    h = loss.rows.holding
    v = now.signs
    t = now.coef
    weighted = loss.weighted_multipliers(v)

    # Zero lies inside the interval, so scaling the multipliers down brings them into it.
    highest = loss.middle + loss.half_total * v.max(axis=1)
    lowest = loss.middle + loss.half_total * v.min(axis=1)
    excess = xp.maximum(xp.maximum(highest / b, -lowest / h), 1.0)
    scale = 1 / (excess + 4 * epsilon(v) * loss.half_total / xp.minimum(b, h))
    linear = scale * dot(weighted, loss.rows.demand)
    quadratic = scale**2 * (supports.ridge * t * t).sum(axis=1) / 2
    bound = linear - quadratic

    # The error in the linear condition, times the size of the best coefficients, is taken off.
    error = abs(supports.imbalance(weighted, t)) + largest_slope_error(loss.rows, supports.size)
    variance = abs(xp.diagonal(inverse, axis1=1, axis2=2))
    # Twice the norm of the errors, since the inverse is itself inexact.
    norm = 2 * (error * xp.sqrt(variance)).sum(axis=1)
    mean_order = loss.spread + now.objective / xp.minimum(b, h)
    most_curvature = (b + h) / xp.sqrt(now.squared_width / (1 + STRETCH))
    distance = mean_order * xp.sqrt(most_curvature / loss.least_weight) + xp.sqrt(2 * now.objective)
    rounding = SAFETY * epsilon(v) * xp.maximum(b, h) * loss.spread

    inflation = (variance * xp.diagonal(hessian, axis1=1, axis2=2)).sum(axis=1)
    trusted = inflation < LARGEST_INFLATION[v.dtype.itemsize]
    return xp.where(trusted, bound - norm * distance - rounding, 0.0)


def _step(supports: Supports, loss: _Loss, cutoff: Any, precision: Any, old: Bracket) -> Bracket:
    """One Newton step. If it rules out the whole group, only `lower_bound` and `steps` change."""
    xp = array_module(supports.own)
    r = old.residual
    rho = old.squared_width[:, None] * supports.stretch
    rho += r * r
    rho = xp.sqrt(rho)
    smooth_signs = r / rho
    # The first step has no multipliers yet, and is Newton's on the smoothed loss.
    v = pick(old.steps == 0, smooth_signs, old.signs)
    curvature = abs(1 - v * smooth_signs) / rho
    hessian = supports.hessians(curvature * loss.swing[None, :])
    inverse = inverses(hessian)
    gradient = supports.imbalance(loss.weighted_multipliers(smooth_signs), old.coef)
    change = (inverse * gradient[:, None, :]).sum(axis=2)
    moved = supports.orders(change)
    stepped = old._replace(coef=old.coef + change, signs=smooth_signs - curvature * moved)

    def raised_bound() -> Array:
        return xp.fmax(old.lower_bound, _lower_bound(supports, loss, stepped, hessian, inverse))

    # No bound can rule out a member whose policy is already below the cutoff.
    bound = cond((old.objective > cutoff).any(), raised_bound, lambda: old.lower_bound)
    bounded = old._replace(lower_bound=bound, steps=old.steps + 1)

    def advanced() -> Bracket:
        residual = r - moved
        objective = dot(abs(residual), loss.swing) + loss.middle * dot(residual, loss.rows.weight)
        objective += (supports.ridge * stepped.coef**2).sum(axis=1) / 2
        promised = (gradient * change).sum(axis=1) / 2
        wanted = precision * objective
        smoothing_cost = dot(abs(r) - r * smooth_signs, loss.swing)
        allowed = xp.maximum(SLACK_SHARE * (objective - cutoff), PROMISE_SHARE * promised)
        allowed = xp.maximum(allowed, wanted)
        return bounded._replace(
            coef=stepped.coef,
            residual=residual,
            signs=xp.minimum(xp.maximum(stepped.signs, -1.0), 1.0),
            objective=objective,
            squared_width=_adjusted(old.squared_width, smoothing_cost, allowed),
            close=(promised <= CLOSE * wanted) & (smoothing_cost <= 2 * wanted),
        )

    return cond((bound > cutoff).all(), lambda: bounded, advanced)


def bracket(supports: Supports, rows: Rows, start: Start, cutoff: Any, precision: Any) -> Bracket:
    """Work on a group until each member is proven to stay above `cutoff`, or is nearly optimal.

    Nearly means within about the share `precision` of the objective.
    """
    xp = array_module(supports.own)

    def unfinished(now: Bracket) -> Any:
        is_open = (now.lower_bound <= cutoff) & ~now.close & xp.isfinite(now.objective)
        return is_open.any() & (now.steps < MOST_STEPS)

    zeros = 0 * supports.size[:, 0]
    residual = xp.broadcast_to(start.residual, supports.own.shape)
    first = Bracket(
        coef=start.coef[None, :] + zeros[:, None],
        residual=residual,
        signs=residual,
        objective=start.objective + zeros,
        lower_bound=zeros,
        squared_width=start.squared_width + zeros,
        close=zeros > 0,
        steps=xp.zeros((), np.int32),
    )
    step = partial(_step, supports, _Loss.of(rows), cutoff, precision)
    return while_loop(unfinished, step, first)
