"""The terms that a limit holds. With those moved into the demand, a fit has no limits.

Its bound and its derivatives are then those of any fit. The symbols are those of `interior_point`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from nvjax.core.arrays import Array
from nvjax.core.bounds import SAFETY, slope_error
from nvjax.core.box import Box
from nvjax.core.design import Rows
from nvjax.core.fit.basis import Columns, sizes
from nvjax.core.fit.derivatives import change, coefficient_change, lagrangian, typical_residual
from nvjax.core.fit.interior_point import Fit
from nvjax.core.runtime.precision import array_module, dot, epsilon

# A box is narrow if its width moves the orders by less than this many typical residuals. The error
# in a slope then costs the bound next to nothing.
NARROW = 1e3
# A slope's sign is sure if its share of the steepest passes the machine epsilon to this power.
SURE_SLOPE_POWER = 0.75
# A bound may lose a share of the machine epsilon to this power for each term that it holds.
SMALL_COST_POWER = 0.55


class _Pressure(NamedTuple):
    """Each term's `slope`, the `steepest` that it can have, and its way to the limit that it faces.

    `reach` is that `distance` in typical residuals.
    """

    slope: Float[Array, " terms"]
    steepest: Float[Array, " terms"]
    distance: Float[Array, " terms"]
    reach: Float[Array, " terms"]

    @classmethod
    def at(cls, A: Array, box: Box, ridge: Array, rows: Rows, fit: Fit) -> "_Pressure":
        slope = dot(A, rows.weight * fit.dual) - ridge * fit.coef
        size = sizes(A, rows.weight)
        distance = abs(box.facing(slope) - fit.coef)
        return cls(
            slope=slope,
            steepest=(rows.shortage + rows.holding) * size,
            distance=distance,
            reach=distance * size / typical_residual(rows, fit),
        )

    def binds(self) -> Bool[Array, " terms"]:
        """The solver drives either the slope or the distance to zero. This tells which."""
        return (self.steepest > 0) & (abs(self.slope) >= self.reach * self.steepest)


def binding(A: Array, box: Box, ridge: Array, rows: Rows, fit: Fit) -> Float[Array, " terms"]:
    """The slope with which each term presses against a limit, and 0 if it does not."""
    pressure = _Pressure.at(A, box, ridge, rows, fit)
    return array_module(A).where(pressure.binds(), pressure.slope, 0.0)


class HeldTerms(NamedTuple):
    """The terms in `mask`, whose part of a bound comes from their limits, and their `coef`."""

    mask: Bool[Array, " terms"]
    columns: Columns
    ridge: Float[Array, " terms"]
    coef: Float[Array, " terms"]

    @classmethod
    def for_a_bound(cls, columns: Columns, ridge: Array, rows: Rows, fit: Fit) -> "HeldTerms":
        """The terms that press against a limit, or have little room. Any choice would be valid."""
        box = columns.box
        assert box is not None
        pressure = _Pressure.at(columns.A, box, ridge, rows, fit)
        eps = epsilon(fit.coef)
        slope = abs(pressure.slope)
        # Among nearly dependent columns, a limit that matters much can have a very small slope.
        has_sure_sign = slope > eps**SURE_SLOPE_POWER * pressure.steepest
        costs_little = slope * pressure.distance <= eps**SMALL_COST_POWER * fit.objective
        presses = pressure.binds() | (has_sure_sign & costs_little)
        is_narrow = (box.upper - box.lower) * columns.size <= NARROW * typical_residual(rows, fit)
        return cls(mask=presses | is_narrow, columns=columns, ridge=ridge, coef=fit.coef)

    def least_change(self, a: Array, weight: Array, doubt: Array, scale: Array) -> Array:
        """The least of `slope . (coef - w) + w . (ridge w) / 2` for `w` within the limits.

        The slopes are those of `scale` times any multipliers within the norm `doubt` of `a`.
        """
        A, size, _, box = self.columns
        assert box is not None
        slope = scale * dot(A, weight * a)
        error = scale * (doubt * size + slope_error(a, weight, size))

        def change_at(slope: Array) -> Array:
            now = slope * self.coef
            best = box.gain(slope, self.ridge)
            return now - best - SAFETY * epsilon(a) * (abs(now) + best)

        # It is concave in the slope, and so is least at one end of the slope's interval.
        least = jnp.minimum(change_at(slope - error), change_at(slope + error))
        return jnp.where(self.mask, least, 0.0).sum()


class FitDerivatives(NamedTuple):
    """A fit whose held terms have been moved into the demand, where they follow their limits."""

    is_held: Bool[Array, " terms"]
    held_coef: Float[Array, " terms"]
    A: Float[Array, "terms rows"]
    ridge: Float[Array, ""]
    rows: Rows
    fit: Fit

    def of_coef(self) -> Float[Array, " terms"]:
        """An expression with the derivative of the coefficients."""
        free_coef = coefficient_change(self.A, self.ridge, self.rows, self.fit)
        return jnp.where(self.is_held, self.held_coef, free_coef)

    def of_objective(self) -> Float[Array, ""]:
        """An expression with the derivative of the objective."""
        held_penalty = self.ridge * jnp.sum(self.held_coef**2) / 2
        return lagrangian(self.A, self.ridge, self.rows, self.fit) + held_penalty


def derivatives_within(
    box: Box | None, A: Array, ridge: Float[Array, ""], rows: Rows, fit: Fit
) -> FitDerivatives:
    """The derivatives of the best `fit` on the terms `A`."""
    zeros = jnp.zeros_like(fit.coef)
    if box is None:
        return FitDerivatives(zeros != 0, zeros, A, ridge, rows, fit)
    penalties = (zeros + ridge).at[0].set(0.0)
    pressure = binding(*stop_gradient((A, box, penalties, rows)), fit)
    is_held = pressure != 0
    limit = jnp.where(is_held, box.facing(pressure), 0.0)
    held_coef = jnp.where(is_held, fit.coef, 0.0) + change(limit)
    return FitDerivatives(
        is_held=is_held,
        held_coef=held_coef,
        A=jnp.where(is_held[:, None], 0.0, A),
        ridge=ridge,
        rows=rows._replace(demand=rows.demand - dot(held_coef, A)),
        fit=fit._replace(coef=jnp.where(is_held, 0.0, fit.coef)),
    )
