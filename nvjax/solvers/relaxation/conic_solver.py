"""An interior point method for the continuous relaxation of the perspective formulation.

With `lam` the ridge, the relaxation gives each free feature a share `s` in `[0, 1]` and the penalty
`lam m / 2`, where `[[m, w], [w, s]]` is positive semidefinite, and the shares sum to the room in
the budget. The dual of that cone is `[[lam / 2, -g / 2], [-g / 2, tau + nu]]`, where `g = X' p a`,
`tau` prices the budget and `nu` prices `s <= 1`. Rows are treated as in `interior_point`.
Sources and limits on the coefficients add the linear constraints of `sides`.

This module starts the method, judges its iterates and stops it. `conic_step` takes the steps.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.bounds import dual_bound
from nvjax.core.budget.region import Region
from nvjax.core.design import Design
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import pick, while_loop
from nvjax.core.runtime.precision import array_module, dot, tiny
from nvjax.solvers.relaxation.conic_step import ConicPoint, NewtonSystem, equal_weights, next_point
from nvjax.solvers.relaxation.counted_step import CountedSystem
from nvjax.solvers.relaxation.sided_step import SidedSystem
from nvjax.solvers.relaxation.sides import Marginals, PerVariable, Sides, has_sides

# The first barrier parameter, as a share of the featureless cost.
FIRST_BARRIER = 0.3
# An iteration has stalled if it leaves this share of the gap, unless the gap is still wide.
STALLED_SHARE = 0.99
# Stop after this many iterations in a row that have stalled.
PATIENCE = 15
# Under sides, the first shares go this part of the way to the nearest constraint.
FIRST_SHARE = 0.7


class Relaxed(NamedTuple):
    """The best primal point and the best multipliers found. The intercept is for centred data."""

    s: Float[Array, " features"]
    coef: Float[Array, " features"]
    intercept: Float[Array, ""]
    objective: Float[Array, ""]
    dual: Float[Array, " rows"]
    lower_bound: Float[Array, ""]
    iterations: Int[Array, ""]
    marginals: Marginals | None

    def within(self, tol: Any, design: Design) -> Bool[Array, ""]:
        """Whether the relative gap is at most `tol`."""
        allowed: Array = tol * self.objective + design.rows.roundoff()
        return self.objective - self.lower_bound <= allowed


def _first_barrier(design: Design) -> Float[Array, ""]:
    xp = array_module(design.columns)
    rows = design.rows
    spread = xp.sum(rows.weight * xp.abs(rows.demand))
    return FIRST_BARRIER * xp.sqrt(rows.shortage * rows.holding) * xp.where(spread > 0, spread, 1.0)


def _first_point(design: Design, region: Region, share: Array) -> ConicPoint:
    """A point on the central path's equations with `a = 0`, in which every `s` is `share`."""
    xp = array_module(design.columns)
    p = design.rows.weight
    b = design.rows.shortage
    h = design.rows.holding
    mu = _first_barrier(design)
    free_count = xp.maximum(xp.sum(region.free, dtype=p.dtype), 1.0)
    row_ones = xp.ones_like(p)
    feature_ones = xp.ones_like(design.ridge)

    s = feature_ones * share
    feature_product = mu / free_count
    zeros = 0 * feature_ones
    row_products = mu * design.rows.barrier_factor()
    return ConicPoint(
        c=0 * mu,
        u=row_products / b,
        v=row_products / h,
        below_b=row_ones * b,
        above_h=row_ones * h,
        w=zeros,
        m=2 * feature_product / design.ridge,
        s=s,
        rest=1 - s,
        g=zeros,
        sigma=feature_product / s,
        nu=feature_product / (1 - s),
        z=zeros[:0],
        side_slack=zeros[:0],
        side_price=zeros[:0],
    )


def _first_sided_point(design: Design, region: Region, sides: Sides) -> ConicPoint:
    """`_first_point` within the `sides`, but for the limits of zero, whose slack is made up."""
    xp = array_module(design.columns)
    ones = xp.ones_like(sides.prices)
    z = FIRST_SHARE * sides.affordable_share(ones) * ones
    by_count = sides.slots / xp.maximum(region.free.sum(dtype=z.dtype), 1.0)
    point = _first_point(design, region, share=FIRST_SHARE * xp.minimum(z[0], by_count))
    point = point._replace(s=xp.where(region.free, point.s, 1.0), z=z)

    # A coefficient is about as large as its cone or the spread of demand lets it be.
    spread = dot(design.rows.weight, abs(design.rows.demand)) + tiny(z)
    usual_coef = xp.minimum(xp.sqrt(point.m * point.s), spread / xp.sqrt(design.variance))
    slack = sides.layout.shaped(sides.slack(PerVariable(point.w, point.s, z)))
    slack = slack._replace(upper=slack.upper + usual_coef, lower=slack.lower + usual_coef).flat()
    slack = xp.where(sides.active, slack, 1.0)
    products = _first_barrier(design) * equal_weights(sides.active, z.dtype)
    return point._replace(side_slack=slack, side_price=products / slack)


@portable()
def relax_region(
    design: Design, region: Region, tol: Any, max_iterations: Any, cutoff: Any = np.inf
) -> Relaxed:
    """Solve the relaxation until its gap is within `tol`, or its bound passes `cutoff`.

    The ridge and `region.free_slots` must be positive. A plain count must be below
    `sum(region.free)`.
    """
    return _solve(design, region, tol, max_iterations, cutoff, by_qr=False)


@portable()
def relax_again(
    design: Design, region: Region, tol: Any, max_iterations: Any, stalled: Relaxed
) -> Relaxed:
    """Start again with QR where `relax_region` stalled, as it does on nearly dependent features."""
    if has_sides(design, region):
        return stalled  # Their equations have no such form.
    xp = array_module(design.columns)
    iterations_left = xp.where(stalled.within(tol, design), 0, max_iterations - stalled.iterations)
    again = _solve(design, region, tol, iterations_left, cutoff=np.inf, by_qr=True)
    return _best_of_both(again, stalled)._replace(iterations=stalled.iterations + again.iterations)


def _best_of_both(new: Relaxed, old: Relaxed) -> Relaxed:
    """The point with the lower objective, and the multipliers with the higher bound."""
    primal = pick(new.objective < old.objective, new, old)
    dual = pick(new.lower_bound > old.lower_bound, new, old)
    return primal._replace(
        dual=dual.dual,
        lower_bound=dual.lower_bound,
        iterations=new.iterations,
    )


def _assess(
    design: Design, region: Region, sides: Sides | None, x: ConicPoint, iterations: Array
) -> Relaxed:
    """The iterate `x` made feasible, its objective, and the bound that it proves."""
    xp = array_module(design.columns)
    rows = design.rows
    s = xp.where(region.free, x.s, 0.0)
    s *= xp.fmin(xp.asarray(region.free_slots, s.dtype) / s.sum(), 1)
    if sides is not None:
        s *= sides.affordable_share(sides.source_shares(s))
    s = xp.where(region.inside, 1.0, xp.minimum(s, 1))
    w = x.w if sides is None else sides.box.times(s).clip(x.w)
    penalty = xp.sum(design.ridge * w**2 / xp.where(s > 0, s, 1.0)) / 2
    a = x.above_h - rows.holding
    split = None if sides is None else sides.split(x.side_price)
    return Relaxed(
        s=s,
        coef=w,
        intercept=x.c,
        objective=rows.cost(rows.demand - x.c - dot(w, design.columns)) + penalty,
        dual=a,
        lower_bound=dual_bound(design, a, region, split),
        iterations=iterations,
        marginals=None if sides is None else sides.marginals(x.side_price, s),
    )


class _ConicState(NamedTuple):
    """The latest iterate, the best that was found, and how many iterations in a row `stalled`."""

    point: ConicPoint
    best: Relaxed
    stalled: Int[Array, ""]


def _solve(
    design: Design, region: Region, tol: Any, max_iterations: Any, cutoff: Any, *, by_qr: bool
) -> Relaxed:
    xp = array_module(design.columns)
    sides = Sides(design, region) if has_sides(design, region) else None

    def system_at(x: ConicPoint) -> NewtonSystem:
        if sides is None:
            return CountedSystem(design, region, x, by_qr)
        return SidedSystem(design, region, x, sides)

    def iterate(old: _ConicState) -> _ConicState:
        point = next_point(system_at(old.point))
        latest = _assess(design, region, sides, point, old.best.iterations + 1)
        best = _best_of_both(latest, old.best)
        gap = best.objective - best.lower_bound
        old_gap = old.best.objective - old.best.lower_bound
        has_narrowed = gap < STALLED_SHARE * old_gap
        is_still_wide = gap > best.objective / 2
        stalled = xp.where(has_narrowed | is_still_wide, 0, old.stalled + 1)
        # No later iterate recovers from a NaN or an infinity.
        stalled = xp.where(xp.isfinite(latest.objective), stalled, PATIENCE)
        return _ConicState(point, best, stalled)

    def unfinished(state: _ConicState) -> Array:
        best = state.best
        is_open = ~best.within(tol, design) & (best.lower_bound < cutoff)
        may_improve = is_open & (state.stalled < PATIENCE)
        return xp.logical_and(may_improve, best.iterations < max_iterations)

    if sides is None:
        dtype = design.columns.dtype
        even_share = xp.asarray(region.free_slots, dtype) / xp.sum(region.free, dtype=dtype)
        point = _first_point(design, region, even_share)
    else:
        point = _first_sided_point(design, region, sides)
    zero_count = xp.zeros((), np.int32)
    assessed = _assess(design, region, sides, point, zero_count)
    first = _ConicState(point, best=assessed, stalled=zero_count)
    return while_loop(unfinished, iterate, first).best
