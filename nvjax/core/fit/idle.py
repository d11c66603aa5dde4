"""Give a term that does nothing a coefficient of exactly zero, and meet the met rows exactly.

An interior point method ends a little inside the set of optimal policies. So a coefficient that
should be 0 is 1e-14, and where several policies are optimal it ends between them, using every term.
The symbols are those of `interior_point`.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from nvjax.core.arrays import Array
from nvjax.core.box import Box
from nvjax.core.design import Rows
from nvjax.core.fit.basis import sizes
from nvjax.core.fit.boxed.held import binding
from nvjax.core.fit.interior_point import Fit, tie_margin
from nvjax.core.fit.linear_algebra import factorise, inverse_factor, solve_factorised
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import cond, for_loop, pick
from nvjax.core.runtime.precision import array_module, dot, tiny

# A term that moves orders by less than this share of the objective may be rounding error.
NEGLIGIBLE = 1e-4
# A given term's coefficient is no rounding error, however small, if the ridge holds it against a
# slope of this share of the steepest possible.
REAL_SLOPE = 1e-6
# A row is met if its residual costs less than this many margins for ties.
MET = 10.0
# Dropping a term is not tried if the cleaner's curvature prices that at this many times the most
# that a featureless order costs. Moving a met row is priced far higher, and a free change lower.
PINNED = 10.0


class _Cleaner:
    """Changes to a fit on the terms `A`, each made only if it leaves the objective tied."""

    def __init__(self, A: Array, ridge: Array, rows: Rows, fit: Fit, box: Box | None) -> None:
        self.box = box
        self.A = A
        self.ridge = ridge
        self.rows = rows
        self.margin = tie_margin(rows, fit.objective)
        self.limit = fit.objective + self.margin

    def changed(self, fit: Fit, change: Float[Array, " terms"]) -> Fit:
        """`fit` with `change` added to its coefficients, if that costs nothing."""
        coef = fit.coef + change
        if self.box is not None:
            coef = self.box.clip(coef)
            change = coef - fit.coef
        residual = fit.residual - dot(change, self.A)
        objective = self.rows.cost(residual) + dot(self.ridge, coef * coef) / 2
        new = fit._replace(coef=coef, residual=residual, objective=objective)
        return pick(objective <= self.limit, new, fit)

    def _moving(self, hessian: Array, fit: Fit) -> tuple[Array, Array]:
        """The intercept and each term that is not zero or at a limit; and `hessian` among those."""
        moves = (fit.coef != 0) | (np.arange(len(fit.coef)) == 0)
        if self.box is not None:
            moves &= (self.box.lower < fit.coef) & (fit.coef < self.box.upper)
        return moves, array_module(self.A).where(moves[:, None] & moves[None, :], hessian, 0.0)

    def response(self, hessian: Array, fit: Fit, force: Array) -> Float[Array, " terms"]:
        """How the terms that may move give way to a `force` on them."""
        moves, among = self._moving(hessian, fit)
        force = array_module(self.A).where(moves, force, 0.0)
        return solve_factorised(factorise(among), force[:, None])[:, 0]

    def is_pinned(self, hessian: Array, fit: Fit) -> Bool[Array, " terms"]:
        """The terms that cannot go to zero without moving a met row. Trying each would be slow."""
        _, among = self._moving(hessian, fit)
        variance = (inverse_factor(among) ** 2).sum(axis=0)
        rows = self.rows
        featureless_cost = (rows.shortage + rows.holding) * dot(rows.weight, abs(rows.demand))
        return fit.coef**2 / variance > PINNED * featureless_cost


@portable()
def cleaned(
    A: Float[Array, "terms rows"],
    ridge: Float[Array, " terms"],
    rows: Rows,
    fit: Fit,
    optional: Bool[Array, " terms"],
    box: Box | None,
) -> Fit:
    """An optimal `fit`, in which the terms that do nothing have coefficients of zero.

    Any term loses a coefficient that is rounding error. An `optional` one also loses a coefficient
    that the others can make up for, as for a copy of a column without a ridge. A term that
    presses against a limit of `box` comes to lie exactly on it.
    """
    xp = array_module(A)
    cleaner = _Cleaner(A, ridge, rows, fit, box)
    terms = np.arange(len(A))
    total = rows.shortage + rows.holding

    if box is not None:
        pressure = binding(A, box, ridge, rows, fit)
        # The limit stops each of these steps.
        fit = cleaner.changed(fit, xp.where(pressure == 0, 0.0, xp.copysign(np.inf, pressure)))

    # First drop all the coefficients that look like rounding error, at once.
    effect = abs(fit.coef) * xp.ptp(A, axis=1) * total
    scale = xp.maximum(fit.objective, tie_margin(rows, effect.max()))
    is_held_down = ridge * abs(fit.coef) > REAL_SLOPE * total * sizes(A, rows.weight)
    is_negligible = (terms > 0) & (effect <= NEGLIGIBLE * scale) & (optional | ~is_held_down)
    fit = cleaner.changed(fit, xp.where(is_negligible, -fit.coef, 0.0))
    if len(A) > A.shape[1]:
        return fit  # The square matrix of the terms could be far larger than the data.

    # With this curvature, a change keeps the met rows met if it can, as a free one must.
    least = cleaner.margin / (MET * total) + tiny(A)
    curvature = rows.weight * total / (abs(fit.residual) + least)
    scaled = A * xp.sqrt(curvature)[None, :]
    hessian = dot(scaled, scaled.T) + xp.diag(ridge)

    # A ridge makes the best coefficients unique. The last terms are tried first.
    may_be_spare = optional & (ridge == 0)
    may_be_spare = cond(
        may_be_spare.any(),
        lambda: may_be_spare & ~cleaner.is_pinned(hessian, fit),
        lambda: may_be_spare,
    )
    is_suspect = (is_negligible | may_be_spare) & (fit.coef != 0)
    suspects = xp.argsort(xp.where(is_suspect, -terms, 1))

    def try_without(number: Any, fit: Fit) -> Fit:
        term = suspects[number]
        is_term = terms == term
        direction = cleaner.response(hessian, fit, is_term.astype(A.dtype))
        change = -direction * (fit.coef[term] / direction[term])
        return cleaner.changed(fit, xp.where(is_term, -fit.coef, change))

    fit = for_loop(is_suspect.sum(), try_without, fit)

    # Last, pull the residuals of the met rows to zero.
    is_met = total * abs(fit.residual) <= MET * cleaner.margin
    pull = dot(A, xp.where(is_met, curvature * fit.residual, 0.0))
    return cleaner.changed(fit, cleaner.response(hessian, fit, pull))
