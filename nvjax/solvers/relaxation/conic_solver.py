"""An interior point method for the continuous relaxation of the perspective formulation.

With `lam` the ridge, the relaxation gives each free feature a share `s` in `[0, 1]` and the penalty
`lam m / 2`, where `[[m, w], [w, s]]` is positive semidefinite, and the shares sum to the room in
the budget. The dual of that cone is `[[lam / 2, -g / 2], [-g / 2, tau + nu]]`, where `g = X' p a`,
`tau` prices the budget and `nu` prices `s <= 1`. Rows are treated as in `interior_point`.

This module starts the method, judges its iterates and stops it. `conic_step` takes the steps.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.bounds import Region, dual_bound
from nvjax.core.design import Design
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import pick, while_loop
from nvjax.core.runtime.precision import array_module, dot
from nvjax.solvers.relaxation.conic_step import ConicPoint, next_point

# The first barrier parameter, as a share of the featureless cost.
FIRST_BARRIER = 0.3
# An iteration has stalled if it leaves this share of the gap, unless the gap is still wide.
STALLED_SHARE = 0.99
# Stop after this many iterations in a row that have stalled.
PATIENCE = 15


class Relaxed(NamedTuple):
    """The best primal point and the best multipliers found. The intercept is for centred data."""

    s: Float[Array, " features"]
    coef: Float[Array, " features"]
    intercept: Float[Array, ""]
    objective: Float[Array, ""]
    dual: Float[Array, " rows"]
    lower_bound: Float[Array, ""]
    iterations: Int[Array, ""]

    def within(self, tol: Any, design: Design) -> Bool[Array, ""]:
        """Whether the relative gap is at most `tol`."""
        allowed: Array = tol * self.objective + design.rows.roundoff()
        return self.objective - self.lower_bound <= allowed


def _first_point(design: Design, region: Region) -> ConicPoint:
    """A point on the central path's equations with `a = 0`, which is feasible at any scale."""
    xp = array_module(design.columns)
    p = design.rows.weight
    b = design.rows.shortage
    h = design.rows.holding
    spread = xp.sum(p * xp.abs(design.rows.demand))
    mu = FIRST_BARRIER * xp.sqrt(b * h) * xp.where(spread > 0, spread, 1.0)
    free_count = xp.sum(region.free, dtype=p.dtype)
    row_ones = xp.ones_like(p)
    feature_ones = xp.ones_like(design.ridge)

    s = feature_ones * xp.asarray(region.free_slots, p.dtype) / free_count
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
    )


@portable()
def relax_region(
    design: Design, region: Region, tol: Any, max_iterations: Any, cutoff: Any = np.inf
) -> Relaxed:
    """Solve the relaxation until its gap is within `tol`, or its bound passes `cutoff`.

    The ridge must be positive, and `0 < region.free_slots < sum(region.free)`.
    """
    return _solve(design, region, tol, max_iterations, cutoff, by_qr=False)


@portable()
def relax_again(
    design: Design, region: Region, tol: Any, max_iterations: Any, stalled: Relaxed
) -> Relaxed:
    """Start again with QR where `relax_region` stalled, as it does on nearly dependent features."""
    xp = array_module(design.columns)
    iterations_left = xp.where(stalled.within(tol, design), 0, max_iterations - stalled.iterations)
    again = _solve(design, region, tol, iterations_left, cutoff=np.inf, by_qr=True)
    return _best_of_both(again, stalled)._replace(iterations=stalled.iterations + again.iterations)


def _best_of_both(new: Relaxed, old: Relaxed) -> Relaxed:
    """The point with the lower objective, and the multipliers with the higher bound."""
    primal = pick(new.objective < old.objective, new, old)
    dual = pick(new.lower_bound > old.lower_bound, new, old)
    return primal._replace(dual=dual.dual, lower_bound=dual.lower_bound, iterations=new.iterations)


def _assess(design: Design, region: Region, x: ConicPoint, iterations: Array) -> Relaxed:
    """The iterate `x` with feasible shares, its objective, and the bound that it proves."""
    xp = array_module(design.columns)
    rows = design.rows
    s = xp.where(region.free, x.s, 0.0)
    s *= xp.minimum(xp.asarray(region.free_slots, s.dtype) / s.sum(), 1)
    s = xp.where(region.inside, 1.0, xp.minimum(s, 1))
    penalty = xp.sum(design.ridge * x.w**2 / xp.where(s > 0, s, 1.0)) / 2
    objective = rows.cost(rows.demand - x.c - dot(x.w, design.columns)) + penalty
    a = x.above_h - rows.holding
    return Relaxed(
        s=s,
        coef=x.w,
        intercept=x.c,
        objective=objective,
        dual=a,
        lower_bound=dual_bound(design, a, region),
        iterations=iterations,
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

    def iterate(old: _ConicState) -> _ConicState:
        point = next_point(design, region, old.point, by_qr)
        latest = _assess(design, region, point, old.best.iterations + 1)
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

    point = _first_point(design, region)
    zero_count = xp.zeros((), np.int32)
    first = _ConicState(point, best=_assess(design, region, point, zero_count), stalled=zero_count)
    return while_loop(unfinished, iterate, first).best
