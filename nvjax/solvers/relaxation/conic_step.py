"""One predictor-corrector step of the relaxation's interior point method.

The symbols are those of `conic_solver`. The cones take the Helmberg-Kojima-Monteiro direction.
Eliminating them leaves a ridge regression, bordered by the intercept and `tau`, so a step is one
factorisation of size `min(rows, features)`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.bounds import Region
from nvjax.core.design import Design, padded_shape
from nvjax.core.fit.linear_algebra import ridge_by_cholesky, ridge_by_qr
from nvjax.core.runtime.portable import cond, pick, prepend, while_loop
from nvjax.core.runtime.precision import array_module, dot, epsilon
from nvjax.solvers.relaxation.cones import Sym, sandwich

# The share of the way to the boundary that a full step may go.
FULL_STEP_SHARE = 0.99
# The share that a very short step may go. It shows that the point is badly centred, and going
# further would make that worse.
SHORT_STEP_SHARE = 0.8
# From this size on the factorisation is most of a step, so the corrector is repeated while that
# lengthens the step. It saves a fifth of the steps.
LARGE_SYSTEM = 256
# A step of that size has up to this many correctors in all.
MOST_CORRECTORS = 3
# A proximal term, in machine epsilons of a column's curvature, so huge columns swamp no others.
PROXIMAL = 1e3


class ConicPoint(NamedTuple):
    """An iterate or a change of one. Features that are not free keep only `w` and `g` meaningful.

    Attributes:
        c: The intercept.
        u: The residual's positive part.
        v: Its negative part.
        below_b: `b - a`.
        above_h: `a + h`.
        rest: `1 - s`.
        sigma: `tau + nu`.
    """

    c: Float[Array, ""]
    u: Float[Array, " rows"]
    v: Float[Array, " rows"]
    below_b: Float[Array, " rows"]
    above_h: Float[Array, " rows"]
    w: Float[Array, " features"]
    m: Float[Array, " features"]
    s: Float[Array, " features"]
    rest: Float[Array, " features"]
    g: Float[Array, " features"]
    sigma: Float[Array, " features"]
    nu: Float[Array, " features"]

    def primal(self) -> Sym:
        """Each feature's cone."""
        return Sym(top=self.m, off=self.w, bottom=self.s)

    def dual(self, top: Array) -> Sym:
        """Each feature's dual cone. Its `top` is `lam / 2` in an iterate, and 0 in a change."""
        return Sym(top=top, off=-self.g / 2, bottom=self.sigma)

    def moved(self, move: "ConicPoint", length: Array) -> "ConicPoint":
        """This iterate plus `length` times `move`."""
        pairs = zip(self, move, strict=True)
        return ConicPoint._make(value + length * change for value, change in pairs)


class _Aims(NamedTuple):
    """The changes that a direction is to make in the complementarity products.

    Attributes:
        u: In `u * below_b`.
        v: In `v * above_h`.
        cone: In each cone's product with its dual, times the dual's inverse.
        nu: In `rest * nu`.
    """

    u: Float[Array, " rows"]
    v: Float[Array, " rows"]
    cone: Sym
    nu: Float[Array, " features"]


class _LinearCones(NamedTuple):
    """Linearised, each cone gives `dw = ww dg - ws dsigma` and `ds = ws dg - ss dsigma`.

    Eliminating `sigma` leaves the derivatives `dw_dg`, `ds_dg` and (negated) `ds_dtau`.

    Attributes:
        stiffness: How fast `nu` rises with `s`.
        damping: The share of a change in `s` that is left once `nu` has answered it.
    """

    ws: Float[Array, " features"]
    ss: Float[Array, " features"]
    stiffness: Float[Array, " features"]
    damping: Float[Array, " features"]
    dw_dg: Float[Array, " features"]
    ds_dg: Float[Array, " features"]
    ds_dtau: Float[Array, " features"]

    @classmethod
    def at(cls, x: ConicPoint, dual_inverse: Sym, lam: Array, free: Array) -> "_LinearCones":
        xp = array_module(lam)
        zero = xp.zeros_like(lam)
        per_unit_g = sandwich(x.primal(), Sym(top=zero, off=zero + 0.5, bottom=zero), dual_inverse)
        ww = per_unit_g.off
        ws = per_unit_g.bottom
        ss = x.s * dual_inverse.bottom
        stiffness = x.nu / x.rest
        damping = 1 / (1 + ss * stiffness)
        dw_dg = xp.maximum(ww - ws**2 / ss, 0.0) + damping * ws**2 / ss
        return cls(
            ws=ws,
            ss=ss,
            stiffness=stiffness,
            damping=damping,
            dw_dg=xp.where(free, dw_dg, 1 / lam),
            ds_dg=xp.where(free, damping * ws, 0.0),
            ds_dtau=xp.where(free, damping * ss, 0.0),
        )


def _proximal_term(design: Design, row_curvature: Array) -> Float[Array, " features"]:
    """What the normal equations add to each feature's penalty; see `PROXIMAL`."""
    xp = array_module(design.columns)
    eps = epsilon(design.rows.demand)
    variances = xp.sort(xp.where(design.usable, design.variance, np.inf))
    median_variance = variances[(xp.sum(design.usable) - 1) // 2]
    relative_size = design.variance / median_variance
    proximal = PROXIMAL * eps * design.squares(row_curvature)
    return xp.minimum(proximal, eps**0.5 * design.ridge * relative_size)


def _solve_pair(matrix: Float[Array, "2 2"], right: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """Two equations by Cramer's rule, which is stable at this size and cannot raise an error."""
    (a, b), (c, d) = matrix
    first = d * right[0] - b * right[1]
    second = a * right[1] - c * right[0]
    return array_module(matrix).stack([first, second]) / (a * d - b * c)


class _ConicSystem:
    """Newton's equations at the iterate `x`, factorised once for all the directions of a step."""

    def __init__(self, design: Design, region: Region, x: ConicPoint, by_qr: bool) -> None:
        xp = array_module(design.columns)
        p = design.rows.weight
        self.design = design
        self.region = region
        self.x = x
        self.has_weight = p > 0
        self.zero = xp.zeros_like(design.ridge)
        self.dual = x.dual(top=design.ridge / 2)
        self.dual_inverse = self.dual.inverse()
        self.a = x.above_h - design.rows.holding
        self.row_error = design.rows.demand - x.c - dot(x.w, design.columns) - x.u + x.v
        self.slope_error = design.slopes(self.a) - x.g
        self.cones = _LinearCones.at(x, self.dual_inverse, design.ridge, region.free)

        # Rows and features are scaled so that the ridge regression has weights and penalties of 1.
        W = 1 / (x.u / x.below_b + x.v / x.above_h)
        row_curvature = p * W
        self.row_scale = xp.sqrt(row_curvature)
        proximal = self.zero if by_qr else _proximal_term(design, row_curvature)
        is_used = region.inside | region.free
        self.feature_scale = xp.where(is_used, (1 / self.cones.dw_dg + proximal) ** -0.5, 0.0)
        scaled = self.feature_scale[:, None] * design.columns
        scaled *= self.row_scale[None, :]
        self.regress = ridge_by_qr(scaled) if by_qr else ridge_by_cholesky(scaled)

        # The responses to a unit rise in the intercept, and to one in tau, border that regression.
        dw_dg = self.cones.dw_dg
        ds_dg = self.cones.ds_dg
        self.unit_w, self.unit_a = self._respond(
            pull=xp.stack([-xp.ones_like(p), xp.zeros_like(p)]),
            push=xp.stack([self.zero, -ds_dg / dw_dg]),
        )
        self.unit_g = (self.unit_w + xp.stack([self.zero, ds_dg])) / dw_dg[None, :]
        on_balance = dot(self.unit_a, p)
        on_budget = dot(self.unit_g, ds_dg) - prepend(0.0, self.cones.ds_dtau.sum()[None])
        self.border = xp.stack([on_balance, on_budget])

    def _respond(self, pull: Array, push: Array) -> tuple[Array, Array]:
        """Each `dw` and `da` with `da = W (pull - X dw)` and `dw = dw_dg (X' p da + push)`."""
        xp = array_module(self.design.columns)
        found = self.regress(self.row_scale[None, :] * pull, self.feature_scale[None, :] * push)
        dw = self.feature_scale[None, :] * found.x
        to_multiplier = xp.where(self.has_weight, self.row_scale / self.design.rows.weight, 0.0)
        return dw, found.misfit * to_multiplier[None, :]

    def direction(self, aims: _Aims) -> ConicPoint:
        """The change that meets the `aims` to first order, and removes the errors in `x`."""
        xp = array_module(self.design.columns)
        x = self.x
        cones = self.cones
        free = self.region.free
        p = self.design.rows.weight

        # What the aims alone ask of each feature, while `g` and `tau` are held.
        own_nu = aims.nu / x.rest
        own_s = xp.where(free, cones.damping * (aims.cone.bottom - cones.ss * own_nu), 0.0)
        own_w_if_free = aims.cone.off - cones.ws * (own_nu + cones.stiffness * own_s)
        own_w = xp.where(free, own_w_if_free, x.g / self.design.ridge - x.w)

        # The regression, while the intercept and `tau` are held.
        pull = self.row_error + aims.v / x.above_h - aims.u / x.below_b
        push = self.slope_error + own_w / cones.dw_dg
        (dw,), (da,) = self._respond(pull[None], push[None])
        dg = (dw - own_w) / cones.dw_dg

        # Those two then move, so that the multipliers sum to zero and the shares fill the budget.
        total_share = xp.sum(xp.where(free, x.s + own_s + cones.ds_dg * dg, 0.0))
        over_budget = total_share - xp.asarray(self.region.free_slots, p.dtype)
        imbalance = xp.sum(p * (self.a + da))
        rises = _solve_pair(self.border, -xp.stack([imbalance, over_budget]))
        dc = rises[0]
        dtau = rises[1]
        dw = dw + dot(rises, self.unit_w)
        da = da + dot(rises, self.unit_a)
        dg = dg + dot(rises, self.unit_g)

        # The variables that were eliminated follow.
        ds = own_s + cones.ds_dg * dg - cones.ds_dtau * dtau
        dnu = xp.where(free, own_nu + cones.stiffness * ds, 0.0)
        dsigma = xp.where(free, dtau + dnu, 0.0)
        dual_change = Sym(top=self.zero, off=-dg / 2, bottom=dsigma)
        dm = aims.cone.top - sandwich(x.primal(), dual_change, self.dual_inverse).top
        du = (aims.u + x.u * da) / x.below_b
        dv = (aims.v - x.v * da) / x.above_h
        return ConicPoint(
            c=dc,
            u=xp.where(self.has_weight, du, 0.0),
            v=xp.where(self.has_weight, dv, 0.0),
            below_b=-da,
            above_h=da,
            w=dw,
            m=xp.where(free, dm, 0),
            s=ds,
            rest=-ds,
            g=dg,
            sigma=dsigma,
            nu=dnu,
        )

    def shrink_rate(self, move: ConicPoint) -> Float[Array, ""]:
        """One over the multiple of `move` that takes `x` to the boundary."""
        xp = array_module(self.design.columns)
        x = self.x
        da = move.above_h
        on_rows = xp.stack([-move.u / x.u, -move.v / x.v, da / x.below_b, -da / x.above_h])
        on_features = xp.stack(
            [
                x.primal().shrink_rate(move.primal()),
                self.dual.shrink_rate(move.dual(top=self.zero)),
                move.s / x.rest,
                -move.nu / x.nu,
            ]
        )
        on_free_features = xp.where(self.region.free[None, :], on_features, 0.0)
        return xp.maximum(xp.max(on_rows), xp.max(on_free_features))


def _barrier(design: Design, region: Region, x: ConicPoint) -> Float[Array, ""]:
    """The mean complementarity product. The rows count for two products, the cones three."""
    xp = array_module(design.columns)
    on_features = x.primal().inner(x.dual(top=design.ridge / 2)) + x.rest * x.nu
    on_free_features = xp.where(region.free, on_features, 0.0)
    on_rows = design.rows.weight * (x.u * x.below_b + x.v * x.above_h)
    return (xp.sum(on_rows) + xp.sum(on_free_features)) / 5


class _ConicDirection(NamedTuple):
    """A `move`, of which `1 / rate` reaches the boundary.

    Attributes:
        target: The barrier parameter that the next corrector aims at.
        solves: How often the step's system has been solved.
        is_final: Whether no corrector is to follow.
    """

    move: ConicPoint
    rate: Float[Array, ""]
    target: Float[Array, ""]
    solves: Any
    is_final: Any


def next_point(design: Design, region: Region, x: ConicPoint, by_qr: bool) -> ConicPoint:
    """One predictor-corrector step from `x`, by the normal equations or by QR."""
    xp = array_module(design.columns)
    feature_weight = 1 / xp.sum(region.free, dtype=design.rows.weight.dtype)
    system = _ConicSystem(design, region, x, by_qr)
    mu = _barrier(design, region, x)
    row_factor = design.rows.barrier_factor()
    is_large = min(padded_shape(*design.shape)) >= LARGE_SYSTEM
    correctors = MOST_CORRECTORS if is_large else 1

    def aims_after(last: _ConicDirection) -> _Aims:
        """Aim at `last.target`, allowing for the second-order terms of the last direction."""
        move = last.move
        row_target = last.target * row_factor
        feature_target = feature_weight * last.target
        second_order = sandwich(move.primal(), move.dual(top=system.zero), system.dual_inverse)
        entries = zip(system.dual_inverse, x.primal(), second_order, strict=True)
        return _Aims(
            u=row_target - x.u * x.below_b - move.u * move.below_b,
            v=row_target - x.v * x.above_h - move.v * move.above_h,
            cone=Sym._make(feature_target * inverse - now - bend for inverse, now, bend in entries),
            nu=feature_target - x.rest * x.nu - move.rest * move.nu,
        )

    def correct(last: _ConicDirection) -> _ConicDirection:
        move = system.direction(aims_after(last))
        rate = system.shrink_rate(move)

        def mehrotra_target() -> Array:
            predicted = x.moved(move, length=1 / xp.maximum(rate, 1.0))
            share_left = _barrier(design, region, predicted) / mu
            return mu * share_left.clip(0.0, 1.0) ** 3

        is_predictor = last.solves == 0
        is_worse = (last.solves > 1) & ~(rate < last.rate)
        is_full_step = ~is_predictor & (rate <= 1)
        is_final = is_worse | (last.solves >= correctors) | is_full_step
        new = _ConicDirection(
            move=move,
            rate=rate,
            target=cond(is_predictor, mehrotra_target, lambda: last.target),
            solves=last.solves + 1,
            is_final=is_final,
        )
        return pick(is_worse, last._replace(is_final=is_final), new)

    # The predictor is the same correction, of no step and toward a barrier parameter of zero.
    no_step = _ConicDirection(
        move=ConicPoint._make(xp.zeros_like(part) for part in x),
        rate=mu,
        target=0 * mu,
        solves=np.int32(0),
        is_final=np.False_,
    )
    found = while_loop(lambda last: ~last.is_final, correct, no_step)
    share = SHORT_STEP_SHARE + (FULL_STEP_SHARE - SHORT_STEP_SHARE) / xp.maximum(found.rate, 1.0)
    return x.moved(found.move, length=1 / xp.maximum(found.rate / share, 1.0))
