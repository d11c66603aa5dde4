"""An interior point method for the continuous relaxation of the perspective formulation.

With `lam` the ridge, the relaxation gives each free feature a share `s` in `[0, 1]` and the penalty
`lam m / 2`, where `[[m, w], [w, s]]` is positive semidefinite, and the shares sum to the room in
the budget. The dual of that cone is `[[lam / 2, -g / 2], [-g / 2, tau + nu]]`, where `g = X' p a`,
`tau` prices the budget and `nu` prices `s <= 1`. Rows are treated as in `interior_point`.

The cones take the Helmberg-Kojima-Monteiro direction. Eliminating them leaves a ridge regression,
bordered by the intercept and `tau`, so a step is one factorisation of size `min(rows, features)`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.bounds import Region, dual_bound
from nvjax.core.design import Design
from nvjax.core.fit.linear_algebra import ridge_by_cholesky, ridge_by_qr
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.precision import dot, epsilon
from nvjax.solvers.relaxation.cones import Sym, sandwich

# The share of the way to the boundary that a step may go. Cones need a wider margin than intervals.
STEP_SHARE = 0.98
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


def _step(design: Design, region: Region, x: _ConicPoint, by_qr: bool) -> _ConicPoint:
    """One predictor-corrector step, by the normal equations or by QR."""
    lam, (y, p, _, h), free = design.ridge, design.rows, region.free
    used, live, share = region.inside | free, p > 0, 1 / jnp.sum(free, dtype=p.dtype)
    zero = jnp.zeros_like(lam)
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
    dw_dg = jnp.maximum(ww - ws**2 / ss, 0.0) + damping * ws**2 / ss
    dw_dg = jnp.where(free, dw_dg, 1 / lam)
    ds_dg, ds_dtau = jnp.where(free, damping * ws, 0.0), jnp.where(free, damping * ss, 0.0)

    W = 1 / (x.u / x.below_b + x.v / x.above_h)
    root = jnp.sqrt(p * W)
    proximal = zero
    if not by_qr:
        variances = jnp.sort(jnp.where(design.usable, design.variance, jnp.inf))
        relative_size = design.variance / variances[(jnp.sum(design.usable) - 1) // 2]
        proximal = PROXIMAL * epsilon(y) * design.squares(p * W)
        proximal = jnp.minimum(proximal, epsilon(y) ** 0.5 * lam * relative_size)
    scale = jnp.where(used, (1 / dw_dg + proximal) ** -0.5, 0.0)
    factorised = ridge_by_qr if by_qr else ridge_by_cholesky
    solve = factorised(scale[:, None] * design.columns * root[None, :])

    def respond(pull: Array, push: Array) -> tuple[Array, Array]:
        """`dw` and `da` with `da = W (pull - X dw)` and `dw = dw_dg (X' p da + push)`."""
        solved, misfit = solve(root[None, :] * pull, scale[None, :] * push)
        return scale[None, :] * solved, misfit * jnp.where(live, root / p, 0.0)[None, :]

    # The response of the step to a unit rise in the intercept, and in tau.
    pulls = jnp.stack([-jnp.ones_like(p), jnp.zeros_like(p)])
    unit_w, unit_a = respond(pulls, jnp.stack([zero, -ds_dg / dw_dg]))
    unit_g = (unit_w + jnp.stack([zero, ds_dg])) / dw_dg[None, :]
    border = jnp.stack([dot(unit_a, p), dot(unit_g, ds_dg).at[1].add(-jnp.sum(ds_dtau))])

    def direction(aim_u: Array, aim_v: Array, aim: Sym, aim_nu: Array) -> tuple[_ConicPoint, Array]:
        free_nu = aim_nu / x.rest
        own_s = jnp.where(free, damping * (aim.bottom - ss * free_nu), 0.0)
        own_w = jnp.where(free, aim.off - ws * (free_nu + stiffness * own_s), x.g / lam - x.w)
        pull = row_error + aim_v / x.above_h - aim_u / x.below_b
        (dw,), (da,) = respond(pull[None], (slope_error + own_w / dw_dg)[None])
        dg = (dw - own_w) / dw_dg
        excess = jnp.sum(jnp.where(free, x.s + own_s + ds_dg * dg, 0.0)) - region.free_slots
        both = jnp.linalg.solve(border, -jnp.stack([jnp.sum(p * (a + da)), excess]))
        dw, da, dg = dw + dot(both, unit_w), da + dot(both, unit_a), dg + dot(both, unit_g)
        ds = own_s + ds_dg * dg - ds_dtau * both[1]
        dnu = jnp.where(free, free_nu + stiffness * ds, 0.0)
        dsigma = jnp.where(free, both[1] + dnu, 0.0)
        dm = jnp.where(free, aim.top - sandwich(primal, Sym(zero, -dg / 2, dsigma), inverse).top, 0)
        du, dv = (aim_u + x.u * da) / x.below_b, (aim_v - x.v * da) / x.above_h
        du, dv = jnp.where(live, du, 0.0), jnp.where(live, dv, 0.0)
        d = _ConicPoint(both[0], du, dv, -da, da, dw, dm, ds, -ds, dg, dsigma, dnu)
        on_rows = jnp.stack([-du / x.u, -dv / x.v, da / x.below_b, -da / x.above_h])
        cones = [primal.shrink_rate(d.primal()), dual.shrink_rate(d.dual(zero))]
        on_cones = jnp.where(free[None, :], jnp.stack([*cones, ds / x.rest, -dnu / x.nu]), 0.0)
        return d, jnp.maximum(jnp.max(on_rows), jnp.max(on_cones))

    def moved(d: _ConicPoint, length: Array) -> _ConicPoint:
        return _ConicPoint(*(value + length * change for value, change in zip(x, d, strict=True)))

    def barrier(z: _ConicPoint) -> Array:
        """The mean complementarity product. The rows count for two products, the cones three."""
        on_cones = jnp.where(free, z.primal().inner(z.dual(lam / 2)) + z.rest * z.nu, 0.0)
        return (jnp.sum(p * (z.u * z.below_b + z.v * z.above_h)) + jnp.sum(on_cones)) / 5

    aim_u, aim_v, aim_nu = -x.u * x.below_b, -x.v * x.above_h, -x.rest * x.nu
    guess, rate = direction(aim_u, aim_v, Sym(-x.m, -x.w, -x.s), aim_nu)
    mu = barrier(x)
    target = mu * jnp.clip(barrier(moved(guess, 1 / jnp.maximum(rate, 1.0))) / mu, 0.0, 1.0) ** 2
    on_rows = target * design.rows.barrier_factor()
    second = sandwich(guess.primal(), guess.dual(zero), inverse)
    aims = (
        share * target * i - now - bend
        for i, now, bend in zip(inverse, primal, second, strict=True)
    )
    move, rate = direction(
        on_rows + aim_u - guess.u * guess.below_b,
        on_rows + aim_v - guess.v * guess.above_h,
        Sym(*aims),
        share * target + aim_nu - guess.rest * guess.nu,
    )
    return moved(move, 1 / jnp.maximum(rate / STEP_SHARE, 1.0))


def _first_point(design: Design, region: Region) -> _ConicPoint:
    """A point on the central path's equations with `a = 0`, which is feasible at any scale."""
    y, p, b, h = design.rows
    spread = jnp.sum(p * jnp.abs(y))
    mu = jnp.sqrt(b * h) * jnp.where(spread > 0, spread, 1.0)
    count = jnp.sum(region.free, dtype=p.dtype)
    rows, features = jnp.ones_like(p), jnp.ones_like(design.ridge)
    s, each, zero = features * region.free_slots / count, mu / count, 0 * features
    products = mu * design.rows.barrier_factor()
    on_rows = (products / b, products / h, rows * b, rows * h)
    m = 2 * each / design.ridge
    return _ConicPoint(0 * mu, *on_rows, zero, m, s, 1 - s, zero, each / s, each / (1 - s))


@kernel()
def relax_region(
    design: Design, region: Region, tol: Any, max_iterations: Any, cutoff: Any = jnp.inf
) -> Relaxed:
    """Solve the relaxation until its gap is within `tol`, or its bound passes `cutoff`.

    The ridge must be positive, and `0 < region.free_slots < sum(region.free)`.
    """
    return _solve(design, region, tol, max_iterations, cutoff, by_qr=False)


@kernel()
def relax_again(
    design: Design, region: Region, tol: Any, max_iterations: Any, stalled: Relaxed
) -> Relaxed:
    """Start again with QR where `relax_region` stalled, as it does on nearly dependent features."""
    left = jnp.where(stalled.within(tol, design), 0, max_iterations - stalled.iterations)
    again = _solve(design, region, tol, left, jnp.inf, by_qr=True)
    return _best_of_both(again, stalled)._replace(iterations=stalled.iterations + again.iterations)


def _best_of_both(new: Relaxed, old: Relaxed) -> Relaxed:
    """The point with the lower objective, and the multipliers with the higher bound."""
    primal: Relaxed = jax.tree.map(partial(jnp.where, new.objective < old.objective), new, old)
    dual = jax.tree.map(partial(jnp.where, new.lower_bound > old.lower_bound), new, old)
    return primal._replace(dual=dual.dual, lower_bound=dual.lower_bound, iterations=new.iterations)


def _solve(
    design: Design, region: Region, tol: Any, max_iterations: Any, cutoff: Any, *, by_qr: bool
) -> Relaxed:
    rows = design.rows

    def assess(x: _ConicPoint, iteration: Array) -> Relaxed:
        s = jnp.where(region.free, x.s, 0.0)
        s *= jnp.minimum(region.free_slots / s.sum(), 1)
        s = jnp.where(region.inside, 1.0, jnp.minimum(s, 1))
        penalty = jnp.sum(design.ridge * x.w**2 / jnp.where(s > 0, s, 1.0)) / 2
        objective = rows.cost(rows.demand - x.c - dot(x.w, design.columns)) + penalty
        a = x.above_h - rows.holding
        return Relaxed(s, x.w, x.c, objective, a, dual_bound(design, a, region), iteration)

    def iterate(state: tuple[_ConicPoint, Relaxed, Array]) -> tuple[_ConicPoint, Relaxed, Array]:
        x, best, stalled = state
        x = _step(design, region, x, by_qr)
        new = assess(x, best.iterations + 1)
        merged = _best_of_both(new, best)
        gap, before = (each.objective - each.lower_bound for each in (merged, best))
        stalled = jnp.where((gap < 0.99 * before) | (gap > merged.objective / 2), 0, stalled + 1)
        return x, merged, jnp.where(jnp.isfinite(new.objective), stalled, PATIENCE)

    def unfinished(state: tuple[_ConicPoint, Relaxed, Array]) -> Array:
        _, best, stalled = state
        going = ~best.within(tol, design) & (best.lower_bound < cutoff) & (stalled < PATIENCE)
        return jnp.logical_and(going, best.iterations < max_iterations)

    x, zero = _first_point(design, region), jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(unfinished, iterate, (x, assess(x, zero), zero))[1]
