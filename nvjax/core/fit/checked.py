"""The best policy on fixed columns, however they are conditioned, and a checked bound on it.

The symbols are those of `interior_point`. docs/derivations.md derives the bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nvjax.core.bounds import SAFETY, slope_error
from nvjax.core.design import Rows
from nvjax.core.fit.basis import Basis, choose_basis, resolution, sizes
from nvjax.core.fit.interior_point import COLD, Fit, interior_point
from nvjax.core.fit.linear_algebra import JITTER
from nvjax.core.runtime.precision import dot, epsilon
from nvjax.core.scaling import centred_demand

# A fit has converged if its checked gap is below this, by bytes per number.
CHECKED_GAP = {8: 1e-6, 4: 1e-2}
# Nearly dependent columns need huge coefficients, whose rounding changes the orders. A fit has not
# converged if that changes its objective by more than this share.
ROUNDED_GAP = {8: 1e-3, 4: 1e-2}
# An exact fit has no relative gap. It has converged within this many times its rounding error.
EXACT = 200.0
# A Gram matrix that is wrong by a quarter changes a norm by less than this factor.
NORM_MARGIN = 1.2
# A start that costs this many times the mean order would leave its rounding error in the result.
POOR_START = 1e3


class Columns(NamedTuple):
    """The intercept's ones and centred columns, with what is known of their rounding error.

    Attributes:
        size: Each column's rounding error is a few machine epsilons of this.
        floor: Its `resolution`.
    """

    A: Float[Array, "terms rows"]
    size: Float[Array, " terms"]
    floor: Float[Array, " terms"]

    @classmethod
    def of(cls, A: Array, mean: Float[Array, " terms"], weight: Array) -> "Columns":
        """Columns that had the means `mean` before they were centred."""
        size = sizes(A, weight)
        return cls(A, size, resolution(size, mean))


def _bounds(
    basis: Basis, size: Array, ridge: Array, softness: Array, rows: Rows, fit: Fit
) -> tuple[Array, Array]:
    """A bound on the optimum on `basis`, and a lower one that allows for rounding error too.

    The multipliers are corrected by least squares until they satisfy `A (p a) = ridge t`, and are
    then scaled back into their interval. `basis.root` must be for the ridge `softness * ridge`.
    """
    (y, p, b, h), A, root, r = rows, basis.terms, basis.root, fit.residual

    def imbalance(a: Array, t: Array) -> Array:
        return dot(root, dot(A, p * a) - ridge * t)

    correction = dot(imbalance(fit.dual, fit.coef), root)
    a, t = fit.dual - dot(correction, A), fit.coef + softness * correction
    leverage = jnp.where(p > 0, jnp.linalg.norm(dot(root, A), axis=0), 0.0)

    def bound(left: Array) -> Array:
        """An exact correction of norm `left` moves each multiplier by `left` times its leverage."""
        moved = left * leverage
        excess = jnp.where(p > 0, jnp.maximum((moved + a) / b, (moved - a) / h), 0.0)
        s = 1 / jnp.maximum(jnp.max(excess), 1.0)
        apart = jnp.sqrt(jnp.sum(ridge * (s * t - fit.coef) ** 2))
        apart += jnp.where(jnp.any(ridge > 0), left * jnp.sqrt(softness), 0.0)
        loss = s * jnp.sum(p * (a * r - moved * jnp.abs(r)))
        return loss + (jnp.sum(ridge * fit.coef**2) - apart**2) / 2

    # `root` is trusted only if its error is below a quarter, and norms are raised to cover that.
    inflation = jnp.sum(root**2, axis=0)
    diagonal = sizes(A, p) ** 2 + softness * ridge
    usable = 4 * JITTER * epsilon(A) * jnp.sum(inflation * diagonal) < 1
    left = NORM_MARGIN * jnp.linalg.norm(imbalance(a, t))
    doubt = slope_error(a, p, dot(size, jnp.abs(basis.back)))
    proven = bound(left + NORM_MARGIN * dot(doubt, jnp.sqrt(inflation))) - dot(
        doubt, jnp.abs(fit.coef)
    )
    proven -= SAFETY * epsilon(A) * jnp.sum(p * jnp.abs(a) * (jnp.abs(y) + jnp.abs(r)))
    found = jnp.stack([bound(left), proven])
    on_basis, proven = jnp.where(usable & (found > 0), found, 0.0)
    return on_basis, proven


def checked_fit(
    columns: Columns,
    ridge: Float[Array, " terms"],
    rows: Rows,
    start: Float[Array, " terms"],
    *,
    barrier: Any = COLD,
    cutoff: Any = jnp.inf,
    rough: Any = False,
    check: Any = True,
) -> Fit:
    """`interior_point` on a well-conditioned basis. The other arguments are those that it takes.

    With `check`, the fit gets its `lower_bound`, and `converged` rests on the same check. A fit
    that does not converge on the columns as they are is repeated on their rotation.
    """
    A, zero = columns.A, jnp.zeros_like(start)

    def objective(t: Array) -> Array:
        return rows.cost(rows.demand - dot(t, A)) + jnp.sum(ridge * t * t) / 2

    cold, warm = rows.cost(rows.demand), objective(start)
    # The loss has a curvature of about `1 / softness` at the start, and more near the optimum.
    softness = jnp.minimum(warm, cold) / (rows.shortage + rows.holding) ** 2

    def attempt(state: tuple[Array, Array, Fit]) -> tuple[Array, Array, Fit]:
        again, _, earlier = state
        basis = choose_basis(A, rows.weight, columns.floor, softness * ridge, again)
        afresh = basis.rotated | ~(warm <= POOR_START * cold)
        first = jnp.where(afresh, zero, start), jnp.where(afresh, COLD, barrier).astype(A.dtype)
        fit = interior_point(basis.terms, ridge, rows, *first, cutoff, rough=rough)

        coef = dot(basis.back, fit.coef)

        def checked() -> tuple[Array, Array]:
            on_basis, proven = _bounds(basis, columns.size, ridge, softness, rows, fit)
            allowed = CHECKED_GAP[A.dtype.itemsize] * fit.objective + EXACT * rows.roundoff()
            closed = fit.converged & (fit.objective - on_basis <= allowed)
            return closed & survives_rounding(objective(coef), fit.objective, rows), proven

        converged, bound = jax.lax.cond(check, checked, lambda: (fit.converged, fit.lower_bound))
        iterations = earlier.iterations + fit.iterations
        fit = Fit(coef, fit.residual, fit.dual, fit.objective, converged, iterations, bound)
        return jnp.array(True), converged | basis.rotated, fit

    no, empty = jnp.array(False), jnp.zeros_like(rows.demand)
    nothing = Fit(zero, empty, empty, cold, no, jnp.zeros((), jnp.int32), cold)
    return jax.lax.while_loop(lambda state: ~state[1], attempt, (no, no, nothing))[2]


def survives_rounding(objective: Any, fitted: Any, rows: Rows) -> Any:
    """Whether the `objective` of the coefficients as written is that which was `fitted`."""
    (y, p, b, h), eps = rows, epsilon(rows.demand)
    # An exact fit has no relative accuracy, so it is allowed a share of the size of demand.
    exact = eps ** (2 / 3) * (p * abs(centred_demand(y, p))).sum() + eps * (p * abs(y)).sum()
    return abs(objective - fitted) <= ROUNDED_GAP[y.dtype.itemsize] * fitted + (b + h) * exact
