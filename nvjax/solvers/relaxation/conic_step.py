"""One predictor-corrector step of the relaxation's interior point method.

The symbols are those of `conic_solver`. The cones take the Helmberg-Kojima-Monteiro direction.
`counted_step` and `sided_step` solve Newton's equations for it.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.budget.region import Region
from nvjax.core.design import Design, padded_shape
from nvjax.core.runtime.portable import cond, pick, while_loop
from nvjax.core.runtime.precision import array_module, dot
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


class ConicPoint(NamedTuple):
    """An iterate or a change of one. Features that are not free keep only `w` and `g` meaningful.

    Attributes:
        c: The intercept.
        u: The residual's positive part.
        v: Its negative part.
        below_b: `b - a`.
        above_h: `a + h`.
        rest: `1 - s`.
        sigma: The price of `s`, which is `tau + nu` under a plain count.
        z: The sources' shares. Under a plain count it is empty, as are the next two.
        side_slack: That of each constraint in `sides`.
        side_price: Its multiplier, which is 0 if it is not active.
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
    z: Float[Array, " sources"]
    side_slack: Float[Array, " sides"]
    side_price: Float[Array, " sides"]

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


class Aims(NamedTuple):
    """The changes that a direction is to make in the complementarity products.

    Attributes:
        u: In `u * below_b`.
        v: In `v * above_h`.
        cone: In each cone's product with its dual, times the dual's inverse.
        nu: In `rest * nu`.
        sides: In `side_slack * side_price`.
    """

    u: Float[Array, " rows"]
    v: Float[Array, " rows"]
    cone: Sym
    nu: Float[Array, " features"]
    sides: Float[Array, " sides"]


def cone_response(x: ConicPoint, dual_inverse: Sym) -> Sym:
    """Linearised, each cone changes `(w, s)` by this matrix times the change in `(g, -sigma)`."""
    zero = 0 * x.w
    per_unit_g = sandwich(x.primal(), Sym(top=zero, off=zero + 0.5, bottom=zero), dual_inverse)
    return Sym(top=per_unit_g.off, off=per_unit_g.bottom, bottom=x.s * dual_inverse.bottom)


class NewtonSystem(ABC):
    """Newton's equations at the iterate `x`. A subclass solves them.

    Attributes:
        W: How fast each row's multiplier falls as its order rises.
    """

    def __init__(self, design: Design, region: Region, x: ConicPoint) -> None:
        self.design = design
        self.region = region
        self.x = x
        self.has_weight = design.rows.weight > 0
        self.zero = array_module(design.columns).zeros_like(design.ridge)
        self.dual = x.dual(top=design.ridge / 2)
        self.dual_inverse = self.dual.inverse()
        self.a = x.above_h - design.rows.holding
        self.row_error = design.rows.demand - x.c - dot(x.w, design.columns) - x.u + x.v
        self.W = 1 / (x.u / x.below_b + x.v / x.above_h)

    @abstractmethod
    def direction(self, aims: Aims) -> ConicPoint:
        """The change that meets the `aims` to first order, and removes the errors in `x`."""

    def row_pull(self, aims: Aims) -> Float[Array, " rows"]:
        """The rise in each row's order at which the `aims` leave its multiplier as it is."""
        return self.row_error + aims.v / self.x.above_h - aims.u / self.x.below_b

    def completed(
        self,
        aims: Aims,
        *,
        dc: Array,
        dw: Array,
        ds: Array,
        da: Array,
        dg: Array,
        dnu: Array,
        dsigma: Array,
    ) -> ConicPoint:
        """A direction, from the changes that the others follow. The sides do not change."""
        xp = array_module(self.design.columns)
        x = self.x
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
            m=xp.where(self.region.free, dm, 0),
            s=ds,
            rest=-ds,
            g=dg,
            sigma=dsigma,
            nu=dnu,
            z=0 * x.z,
            side_slack=0 * x.side_slack,
            side_price=0 * x.side_price,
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
        on_sides = xp.maximum(-move.side_slack / x.side_slack, -move.side_price / x.side_price)
        on_active_sides = xp.where(x.side_price > 0, on_sides, 0.0).max(initial=0.0)
        return xp.stack([on_rows.max(), on_free_features.max(), on_active_sides]).max()


def _barrier(design: Design, region: Region, x: ConicPoint) -> Float[Array, ""]:
    """The mean complementarity product. Rows count for two, cones for three, any sides for one."""
    xp = array_module(design.columns)
    on_features = x.primal().inner(x.dual(top=design.ridge / 2)) + x.rest * x.nu
    on_free_features = xp.where(region.free, on_features, 0.0)
    on_rows = design.rows.weight * (x.u * x.below_b + x.v * x.above_h)
    on_sides = x.side_slack * x.side_price
    total = on_rows.sum() + on_free_features.sum() + on_sides.sum()
    return total / (6 if len(on_sides) else 5)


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


def equal_weights(mask: Array, dtype: Any) -> Array:
    """Weights that add up to 1 on `mask`, and are 0 elsewhere."""
    weight = mask.astype(dtype)
    return weight / array_module(mask).maximum(weight.sum(), 1.0)


def next_point(system: NewtonSystem) -> ConicPoint:
    """One predictor-corrector step from the iterate of `system`."""
    design = system.design
    region = system.region
    x = system.x
    xp = array_module(design.columns)
    feature_weight = equal_weights(region.free, x.w.dtype).max()
    side_weight = equal_weights(x.side_price > 0, x.w.dtype)
    mu = _barrier(design, region, x)
    row_factor = design.rows.barrier_factor()
    is_large = min(padded_shape(*design.shape)) >= LARGE_SYSTEM
    correctors = MOST_CORRECTORS if is_large else 1

    def aims_after(last: _ConicDirection) -> Aims:
        """Aim at `last.target`, allowing for the second-order terms of the last direction."""
        move = last.move
        row_target = last.target * row_factor
        feature_target = feature_weight * last.target
        second_order = sandwich(move.primal(), move.dual(top=system.zero), system.dual_inverse)
        side_products = x.side_slack * x.side_price
        entries = zip(system.dual_inverse, x.primal(), second_order, strict=True)
        return Aims(
            u=row_target - x.u * x.below_b - move.u * move.below_b,
            v=row_target - x.v * x.above_h - move.v * move.above_h,
            cone=Sym._make(feature_target * inverse - now - bend for inverse, now, bend in entries),
            nu=feature_target - x.rest * x.nu - move.rest * move.nu,
            sides=side_weight * last.target - side_products - move.side_slack * move.side_price,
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
