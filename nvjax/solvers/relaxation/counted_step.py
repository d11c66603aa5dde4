"""Newton's equations for the relaxation under a plain count.

The symbols are those of `conic_solver`. Eliminating the cones leaves a ridge regression, bordered
by the intercept and `tau`, so a step is one factorisation of size `min(rows, features)`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.budget.region import Region
from nvjax.core.design import Design
from nvjax.core.fit.linear_algebra import ridge_by_cholesky, ridge_by_qr
from nvjax.core.runtime.portable import prepend
from nvjax.core.runtime.precision import array_module, dot, epsilon
from nvjax.solvers.relaxation.cones import Sym
from nvjax.solvers.relaxation.conic_step import Aims, ConicPoint, NewtonSystem, cone_response

# A proximal term, in machine epsilons of a column's curvature, so huge columns swamp no others.
PROXIMAL = 1e3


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
        ww, ws, ss = cone_response(x, dual_inverse)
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


class CountedSystem(NewtonSystem):
    """Newton's equations at the iterate `x`, factorised once for all the directions of a step."""

    def __init__(self, design: Design, region: Region, x: ConicPoint, by_qr: bool) -> None:
        xp = array_module(design.columns)
        p = design.rows.weight
        super().__init__(design, region, x)
        self.slope_error = design.slopes(self.a) - x.g
        self.cones = _LinearCones.at(x, self.dual_inverse, design.ridge, region.free)

        # Rows and features are scaled so that the ridge regression has weights and penalties of 1.
        row_curvature = p * self.W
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

    def direction(self, aims: Aims) -> ConicPoint:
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
        pull = self.row_pull(aims)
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
        return self.completed(aims, dc=dc, dw=dw, ds=ds, da=da, dg=dg, dnu=dnu, dsigma=dsigma)
