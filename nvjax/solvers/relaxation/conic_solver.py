"""An interior point method for the continuous relaxation of the perspective formulation.

With `lam` the ridge, the relaxation gives each free feature a share `s` in `[0, 1]` and the penalty
`lam m / 2`, where `[[m, w], [w, s]]` is positive semidefinite, and the shares sum to the room in
the budget. The dual of that cone is `[[lam / 2, -g / 2], [-g / 2, tau + nu]]`, where `g = X' p a`,
`tau` prices the budget and `nu` prices `s <= 1`. Rows are treated as in `interior_point`.

The cones take the Helmberg-Kojima-Monteiro direction. Eliminating them leaves a ridge regression,
bordered by the intercept and `tau`, so a step is one factorisation of size `min(rows, features)`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.bounds import Region, dual_bound
from nvjax.core.design import Design, padded_shape
from nvjax.core.fit.linear_algebra import ridge_by_cholesky, ridge_by_qr
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import cond, pick, prepend, while_loop
from nvjax.core.runtime.precision import array_module, dot, epsilon
from nvjax.solvers.relaxation.cones import Sym, sandwich

# The share of the way to the boundary that a very short step may go, and that a full one may. A
# short step shows that the point is badly centred, and going further would make that worse.
STEP_SHARES = 0.8, 0.99
# From this size on the factorisation is most of a step, so the corrector is repeated while that
# lengthens the step, up to this many times in all. It saves a fifth of the steps.
LARGE_SYSTEM, MOST_CORRECTORS = 256, 3
# The first barrier parameter, as a share of the featureless cost.
FIRST_BARRIER = 0.3
# A proximal term, in machine epsilons of a column's curvature, so huge columns swamp no others.
PROXIMAL = 1e3
# Stop after this many iterations that each narrow the gap by less than a hundredth.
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


class _ConicPoint(NamedTuple):
    """An iterate or a step. Features that are not free keep only `w` and `g` meaningful."""

    c: Array
    u: Array
    v: Array
    below_b: Array
    above_h: Array
    w: Array
    m: Array
    s: Array
    rest: Array
    g: Array
    sigma: Array
    nu: Array

    def primal(self) -> Sym:
        return Sym(self.m, self.w, self.s)

    def dual(self, top: Array) -> Sym:
        return Sym(top, -self.g / 2, self.sigma)


class _Direction(NamedTuple):
    """A step, of which `1 / rate` reaches the boundary, after `count` solves of the same system."""

    move: _ConicPoint
    rate: Array
    target: Array
    count: Any
    final: Any


def _solve_pair(matrix: Float[Array, "2 2"], right: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """Two equations by Cramer's rule, which is stable at this size and cannot raise an error."""
    (a, b), (c, d) = matrix
    first, second = d * right[0] - b * right[1], a * right[1] - c * right[0]
    return array_module(matrix).stack([first, second]) / (a * d - b * c)


def _step(design: Design, region: Region, x: _ConicPoint, by_qr: bool) -> _ConicPoint:
    """One predictor-corrector step, by the normal equations or by QR."""
    xp = array_module(design.columns)
    lam, (y, p, _, h), free = design.ridge, design.rows, region.free
    used, live, share = region.inside | free, p > 0, 1 / xp.sum(free, dtype=p.dtype)
    zero = xp.zeros_like(lam)
    primal, dual = x.primal(), x.dual(lam / 2)
    inverse = dual.inverse()
    a = x.above_h - h
    row_error = y - x.c - dot(x.w, design.columns) - x.u + x.v
    slope_error = design.slopes(a) - x.g

    # Linearised, each cone gives dw = ww dg - ws dsigma and ds = ws dg - ss dsigma. Eliminating
    # sigma, which is tau + nu, leaves the derivatives dw_dg, ds_dg and (negated) ds_dtau.
    _, ww, ws = sandwich(primal, Sym(zero, zero + 0.5, zero), inverse)
    ss = x.s * inverse.bottom
    stiffness = x.nu / x.rest
    damping = 1 / (1 + ss * stiffness)
    dw_dg = xp.maximum(ww - ws**2 / ss, 0.0) + damping * ws**2 / ss
    dw_dg = xp.where(free, dw_dg, 1 / lam)
    ds_dg, ds_dtau = xp.where(free, damping * ws, 0.0), xp.where(free, damping * ss, 0.0)

    W = 1 / (x.u / x.below_b + x.v / x.above_h)
    root = xp.sqrt(p * W)
    proximal = zero
    if not by_qr:
        variances = xp.sort(xp.where(design.usable, design.variance, np.inf))
        relative_size = design.variance / variances[(xp.sum(design.usable) - 1) // 2]
        proximal = PROXIMAL * epsilon(y) * design.squares(p * W)
        proximal = xp.minimum(proximal, epsilon(y) ** 0.5 * lam * relative_size)
    scale = xp.where(used, (1 / dw_dg + proximal) ** -0.5, 0.0)
    factorised = ridge_by_qr if by_qr else ridge_by_cholesky
    scaled = scale[:, None] * design.columns
    scaled *= root[None, :]
    solve = factorised(scaled)

    def respond(pull: Array, push: Array) -> tuple[Array, Array]:
        """`dw` and `da` with `da = W (pull - X dw)` and `dw = dw_dg (X' p da + push)`."""
        solved, misfit = solve(root[None, :] * pull, scale[None, :] * push)
        return scale[None, :] * solved, misfit * xp.where(live, root / p, 0.0)[None, :]

    # The response of the step to a unit rise in the intercept, and in tau.
    pulls = xp.stack([-xp.ones_like(p), xp.zeros_like(p)])
    unit_w, unit_a = respond(pulls, xp.stack([zero, -ds_dg / dw_dg]))
    unit_g = (unit_w + xp.stack([zero, ds_dg])) / dw_dg[None, :]
    border = xp.stack([dot(unit_a, p), dot(unit_g, ds_dg) - prepend(0.0, ds_dtau.sum()[None])])

    def direction(aim_u: Array, aim_v: Array, aim: Sym, aim_nu: Array) -> tuple[_ConicPoint, Array]:
        free_nu = aim_nu / x.rest
        own_s = xp.where(free, damping * (aim.bottom - ss * free_nu), 0.0)
        own_w = xp.where(free, aim.off - ws * (free_nu + stiffness * own_s), x.g / lam - x.w)
        pull = row_error + aim_v / x.above_h - aim_u / x.below_b
        (dw,), (da,) = respond(pull[None], (slope_error + own_w / dw_dg)[None])
        dg = (dw - own_w) / dw_dg
        excess = xp.sum(xp.where(free, x.s + own_s + ds_dg * dg, 0.0)) - xp.asarray(
            region.free_slots, p.dtype
        )
        both = _solve_pair(border, -xp.stack([xp.sum(p * (a + da)), excess]))
        dw, da, dg = dw + dot(both, unit_w), da + dot(both, unit_a), dg + dot(both, unit_g)
        ds = own_s + ds_dg * dg - ds_dtau * both[1]
        dnu = xp.where(free, free_nu + stiffness * ds, 0.0)
        dsigma = xp.where(free, both[1] + dnu, 0.0)
        dm = xp.where(free, aim.top - sandwich(primal, Sym(zero, -dg / 2, dsigma), inverse).top, 0)
        du, dv = (aim_u + x.u * da) / x.below_b, (aim_v - x.v * da) / x.above_h
        du, dv = xp.where(live, du, 0.0), xp.where(live, dv, 0.0)
        d = _ConicPoint(both[0], du, dv, -da, da, dw, dm, ds, -ds, dg, dsigma, dnu)
        on_rows = xp.stack([-du / x.u, -dv / x.v, da / x.below_b, -da / x.above_h])
        cones = [primal.shrink_rate(d.primal()), dual.shrink_rate(d.dual(zero))]
        on_cones = xp.where(free[None, :], xp.stack([*cones, ds / x.rest, -dnu / x.nu]), 0.0)
        return d, xp.maximum(xp.max(on_rows), xp.max(on_cones))

    def moved(d: _ConicPoint, length: Array) -> _ConicPoint:
        return _ConicPoint(*(value + length * change for value, change in zip(x, d, strict=True)))

    def barrier(z: _ConicPoint) -> Array:
        """The mean complementarity product. The rows count for two products, the cones three."""
        on_cones = xp.where(free, z.primal().inner(z.dual(lam / 2)) + z.rest * z.nu, 0.0)
        return (xp.sum(p * (z.u * z.below_b + z.v * z.above_h)) + xp.sum(on_cones)) / 5

    mu, row_factor = barrier(x), design.rows.barrier_factor()
    correctors = MOST_CORRECTORS if min(padded_shape(*design.shape)) >= LARGE_SYSTEM else 1

    def correct(last: _Direction) -> _Direction:
        """Aim at `last.target`, allowing for the second-order terms of the last direction."""
        d, on_rows = last.move, last.target * row_factor
        second = sandwich(d.primal(), d.dual(zero), inverse)
        aims = (
            share * last.target * i - now - bend
            for i, now, bend in zip(inverse, primal, second, strict=True)
        )
        move, rate = direction(
            on_rows - x.u * x.below_b - d.u * d.below_b,
            on_rows - x.v * x.above_h - d.v * d.above_h,
            Sym(*aims),
            share * last.target - x.rest * x.nu - d.rest * d.nu,
        )

        def centring() -> Array:
            return mu * (barrier(moved(move, 1 / xp.maximum(rate, 1.0))) / mu).clip(0.0, 1.0) ** 3

        predictor, worse = last.count == 0, (last.count > 1) & ~(rate < last.rate)
        enough = worse | (last.count >= correctors) | (~predictor & (rate <= 1))
        new = _Direction(
            move, rate, cond(predictor, centring, lambda: last.target), last.count + 1, enough
        )
        return pick(worse, last._replace(final=enough), new)

    # The predictor is the same correction, of no step and toward a barrier parameter of zero.
    nothing = _Direction(_ConicPoint(*map(xp.zeros_like, x)), mu, 0 * mu, np.int32(0), np.False_)
    move, rate, *_ = while_loop(lambda last: ~last.final, correct, nothing)
    least, most = STEP_SHARES
    return moved(move, 1 / xp.maximum(rate / (least + (most - least) / xp.maximum(rate, 1.0)), 1.0))


def _first_point(design: Design, region: Region) -> _ConicPoint:
    """A point on the central path's equations with `a = 0`, which is feasible at any scale."""
    xp, (y, p, b, h) = array_module(design.columns), design.rows
    spread = xp.sum(p * xp.abs(y))
    mu = FIRST_BARRIER * xp.sqrt(b * h) * xp.where(spread > 0, spread, 1.0)
    count = xp.sum(region.free, dtype=p.dtype)
    rows, features = xp.ones_like(p), xp.ones_like(design.ridge)
    s, each, zero = (
        features * xp.asarray(region.free_slots, p.dtype) / count,
        mu / count,
        0 * features,
    )
    products = mu * design.rows.barrier_factor()
    on_rows = (products / b, products / h, rows * b, rows * h)
    m = 2 * each / design.ridge
    return _ConicPoint(0 * mu, *on_rows, zero, m, s, 1 - s, zero, each / s, each / (1 - s))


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
    left = array_module(design.columns).where(
        stalled.within(tol, design), 0, max_iterations - stalled.iterations
    )
    again = _solve(design, region, tol, left, np.inf, by_qr=True)
    return _best_of_both(again, stalled)._replace(iterations=stalled.iterations + again.iterations)


def _best_of_both(new: Relaxed, old: Relaxed) -> Relaxed:
    """The point with the lower objective, and the multipliers with the higher bound."""
    primal = pick(new.objective < old.objective, new, old)
    dual = pick(new.lower_bound > old.lower_bound, new, old)
    return primal._replace(dual=dual.dual, lower_bound=dual.lower_bound, iterations=new.iterations)


def _solve(
    design: Design, region: Region, tol: Any, max_iterations: Any, cutoff: Any, *, by_qr: bool
) -> Relaxed:
    xp, rows = array_module(design.columns), design.rows

    def assess(x: _ConicPoint, iteration: Array) -> Relaxed:
        s = xp.where(region.free, x.s, 0.0)
        s *= xp.minimum(xp.asarray(region.free_slots, s.dtype) / s.sum(), 1)
        s = xp.where(region.inside, 1.0, xp.minimum(s, 1))
        penalty = xp.sum(design.ridge * x.w**2 / xp.where(s > 0, s, 1.0)) / 2
        objective = rows.cost(rows.demand - x.c - dot(x.w, design.columns)) + penalty
        a = x.above_h - rows.holding
        return Relaxed(s, x.w, x.c, objective, a, dual_bound(design, a, region), iteration)

    def iterate(state: tuple[_ConicPoint, Relaxed, Array]) -> tuple[_ConicPoint, Relaxed, Array]:
        x, best, stalled = state
        x = _step(design, region, x, by_qr)
        new = assess(x, best.iterations + 1)
        merged = _best_of_both(new, best)
        gap, before = (each.objective - each.lower_bound for each in (merged, best))
        stalled = xp.where((gap < 0.99 * before) | (gap > merged.objective / 2), 0, stalled + 1)
        return x, merged, xp.where(xp.isfinite(new.objective), stalled, PATIENCE)

    def unfinished(state: tuple[_ConicPoint, Relaxed, Array]) -> Array:
        _, best, stalled = state
        going = ~best.within(tol, design) & (best.lower_bound < cutoff) & (stalled < PATIENCE)
        return xp.logical_and(going, best.iterations < max_iterations)

    x, zero = _first_point(design, region), xp.zeros((), np.int32)
    return while_loop(unfinished, iterate, (x, assess(x, zero), zero))[1]
