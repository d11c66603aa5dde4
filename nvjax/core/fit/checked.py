"""The best policy on fixed columns, however they are conditioned, and a checked bound on it.

The symbols are those of `interior_point`. docs/derivations.md derives the bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nvjax.core.bounds import SAFETY, slope_error
from nvjax.core.design import Rows
from nvjax.core.fit.basis import (
    Basis,
    Columns,
    choose_basis,
    gram_root,
    rotating_if_needed,
    sizes,
)
from nvjax.core.fit.boxed.held import HeldTerms
from nvjax.core.fit.boxed.walls import fit_within_box
from nvjax.core.fit.interior_point import COLD, Fit, interior_point
from nvjax.core.fit.linear_algebra import JITTER
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.portable import while_loop
from nvjax.core.runtime.precision import dot, epsilon
from nvjax.core.scaling import centred_demand

# A fit has converged if its checked gap is below this, by bytes per number.
CHECKED_GAP = {8: 1e-6, 4: 1e-2}
# Nearly dependent columns need huge coefficients, whose rounding changes the orders. A fit has not
# converged if that changes its objective by more than this share.
ROUNDED_GAP = {8: 1e-3, 4: 1e-2}
# That change can be small by chance. So its worst case, which is far above the usual, must also be
# within this many times that share.
WORST_CASE = 20.0
# An exact fit has no relative gap. It has converged within this many times its rounding error.
EXACT = 200.0
# A Gram matrix that is wrong by a quarter changes a norm by less than this factor.
NORM_MARGIN = 1.2
# A start whose terms are this many times the spread of demand would leave its rounding in the fit.
POOR_START = 1e3


class _CheckedBounds(NamedTuple):
    """A bound on the optimum on a basis, and a lower one that allows for rounding error too."""

    on_basis: Float[Array, ""]
    proven: Float[Array, ""]


def _bounds(
    basis: Basis,
    size: Array,
    ridge: Array,
    softness: Array,
    rows: Rows,
    fit: Fit,
    held: HeldTerms | None = None,
) -> _CheckedBounds:
    """What the multipliers of `fit` prove. `size` is that of the columns before any rotation.

    The multipliers are corrected by least squares until they satisfy `A (p a) = ridge t`, and are
    then scaled back into their interval. Terms that are `held` by limits are not in the basis.
    """
    A = basis.terms
    p = rows.weight
    r = fit.residual
    root = gram_root(A, p, softness * ridge)

    def imbalance(a: Array, t: Array) -> Array:
        return dot(root, dot(A, p * a) - ridge * t)

    correction = dot(imbalance(fit.dual, fit.coef), root)
    a = fit.dual - dot(correction, A)
    t = fit.coef + softness * correction
    leverage = jnp.where(p > 0, jnp.linalg.norm(dot(root, A), axis=0), 0.0)

    def bound(left: Array) -> Array:
        """An exact correction of norm `left` moves each multiplier by `left` times its leverage."""
        moved = left * leverage
        excess = jnp.maximum((moved + a) / rows.shortage, (moved - a) / rows.holding)
        excess = jnp.where(p > 0, excess, 0.0)
        scale = 1 / jnp.maximum(jnp.max(excess), 1.0)
        apart = jnp.sqrt(jnp.sum(ridge * (scale * t - fit.coef) ** 2))
        apart += jnp.where(jnp.any(ridge > 0), left * jnp.sqrt(softness), 0.0)
        loss = scale * jnp.sum(p * (a * r - moved * jnp.abs(r)))
        if held is not None:
            loss += held.least_change(a, p, doubt=left, scale=scale)
        return loss + (jnp.sum(ridge * fit.coef**2) - apart**2) / 2

    # `root` is trusted only if its error is below a quarter, and norms are raised to cover that.
    inflation = jnp.sum(root**2, axis=0)
    diagonal = sizes(A, p) ** 2 + softness * ridge
    is_trusted = 4 * JITTER * epsilon(A) * jnp.sum(inflation * diagonal) < 1
    left = NORM_MARGIN * jnp.linalg.norm(imbalance(a, t))

    doubt = slope_error(a, p, dot(size, jnp.abs(basis.back)))
    proven = bound(left + NORM_MARGIN * dot(doubt, jnp.sqrt(inflation)))
    proven -= dot(doubt, jnp.abs(fit.coef))
    proven -= SAFETY * epsilon(A) * jnp.sum(p * jnp.abs(a) * (jnp.abs(rows.demand) + jnp.abs(r)))

    both = jnp.stack([bound(left), proven])
    on_basis, proven = jnp.where(is_trusted & (both > 0), both, 0.0)
    return _CheckedBounds(on_basis, proven)


def _bounds_within_box(
    columns: Columns, ridge: Array, softness: Array, rows: Rows, fit: Fit, basis_of: Any
) -> _CheckedBounds:
    """`_bounds` for a fit within limits, whose coefficients are those of `columns`.

    The terms that no limit holds are taken to have none, which can only lower the bound.
    """
    held = HeldTerms.for_a_bound(columns, ridge, rows, fit)
    free_columns = columns.without(held.mask)
    basis = basis_of(free_columns)
    free_coef = jnp.where(held.mask, 0.0, fit.coef)
    # Only the ridge reads the coefficients, and under a ridge the rotation is orthogonal.
    rotated = jnp.where(ridge > 0, dot(free_coef[1:], basis.back[1:]), 0.0)
    on_basis = fit._replace(coef=rotated, residual=rows.demand - dot(fit.coef, columns.A))
    bounds = _bounds(basis, free_columns.size, ridge, softness, rows, on_basis, held)
    in_residuals = 2 * slope_error(fit.dual, rows.weight, dot(columns.size, jnp.abs(fit.coef)))
    return bounds._replace(proven=jnp.maximum(bounds.proven - in_residuals, 0.0))


def _negligible(rows: Rows) -> Any:
    """A cost too small to judge a fit by. An almost exact fit has no relative accuracy."""
    eps = epsilon(rows.demand)
    spread = (rows.weight * abs(centred_demand(rows.demand, rows.weight))).sum()
    size = (rows.weight * abs(rows.demand)).sum()
    return (rows.shortage + rows.holding) * (eps ** (2 / 3) * spread + eps * size)


def survives_rounding(objective: Any, fitted: Any, rows: Rows) -> Any:
    """Whether the `objective` of the coefficients as written is that which was `fitted`."""
    share = ROUNDED_GAP[rows.demand.dtype.itemsize]
    return abs(objective - fitted) <= share * fitted + _negligible(rows)


def survives_worst_rounding(fit: Fit, size: Array, rows: Rows) -> Any:
    """Whether `fit`, on columns of these sizes, is safe from the most that rounding can hide."""
    hidden = slope_error(fit.dual, rows.weight, dot(size, abs(fit.coef)))
    share = WORST_CASE * ROUNDED_GAP[rows.demand.dtype.itemsize]
    return hidden <= share * fit.objective + _negligible(rows)


def _objective(A: Array, ridge: Array, rows: Rows, t: Array) -> Array:
    return rows.cost(rows.demand - dot(t, A)) + jnp.sum(ridge * t * t) / 2


def _softness(rows: Rows, objective: Array) -> Array:
    """One over the curvature of the loss, roughly, around a policy with this objective."""
    return objective / (rows.shortage + rows.holding) ** 2


@rotating_if_needed(lambda fit: fit.converged)
@kernel("may_rotate")
def stable_fit(
    columns: Columns,
    ridge: Float[Array, " terms"],
    rows: Rows,
    start: Float[Array, " terms"],
    expected: Float[Array, ""],
    barrier: Any,
    cutoff: Any,
    rough: Any,
    may_rotate: bool,
) -> Fit:
    """`interior_point`, with its arguments, on a well-conditioned basis. It proves no bound.

    `expected` is roughly the objective to come. If the columns need a rotation and `may_rotate` is
    false, the fit gives up at once, unconverged.
    """
    basis = choose_basis(columns, rows.weight, _softness(rows, expected) * ridge, may_rotate)
    spread = dot(rows.weight, jnp.abs(rows.demand))
    is_sound = may_rotate | ~basis.ill
    is_good_start = dot(columns.size, jnp.abs(start)) <= POOR_START * spread
    starts_afresh = basis.ill | ~is_good_start
    options = {
        "start": jnp.where(starts_afresh, 0.0, start),
        "barrier": jnp.where(starts_afresh, COLD, barrier),
        "cutoff": jnp.where(is_sound, cutoff, -jnp.inf),
        "rough": rough,
    }
    if columns.box is None:
        fit = interior_point(basis.terms, ridge, rows, **options)
        fit = fit._replace(coef=dot(basis.back, fit.coef))
    else:
        fit = fit_within_box(columns, basis, ridge, rows, **options)
    return fit._replace(converged=fit.converged & is_sound)


class _CheckedAttempt(NamedTuple):
    """The latest fit, whether the next attempt must rotate, and whether none is needed."""

    must_rotate: Array
    is_final: Array
    fit: Fit


def checked_fit(columns: Columns, ridge: Array, rows: Rows, may_rotate: bool) -> Fit:
    """The best policy, whose `lower_bound` and `converged` both rest on a checked dual point.

    If `may_rotate`, a fit that fails the check on the columns as they are is repeated on their
    rotation. Otherwise it is left unconverged.
    """
    zero_coef = jnp.zeros_like(ridge)
    first_cost = rows.cost(rows.demand)
    softness = _softness(rows, first_cost)

    def attempt(last: _CheckedAttempt) -> _CheckedAttempt:
        def basis_of(columns: Columns) -> Basis:
            force = last.must_rotate
            return choose_basis(columns, rows.weight, softness * ridge, may_rotate, force=force)

        basis = basis_of(columns)
        is_sound = may_rotate | ~basis.ill
        cutoff = jnp.where(is_sound, jnp.inf, -jnp.inf)
        if columns.box is None:
            fit = interior_point(basis.terms, ridge, rows, start=zero_coef, cutoff=cutoff)
            bounds = _bounds(basis, columns.size, ridge, softness, rows, fit)
            fit = fit._replace(coef=dot(basis.back, fit.coef))
        else:
            fit = fit_within_box(columns, basis, ridge, rows, start=zero_coef, cutoff=cutoff)
            bounds = _bounds_within_box(columns, ridge, softness, rows, fit, basis_of)
        allowed_gap = CHECKED_GAP[ridge.dtype.itemsize] * fit.objective + EXACT * rows.roundoff()
        iterations = last.fit.iterations + fit.iterations
        fit = fit._replace(iterations=iterations, lower_bound=bounds.proven)

        converged = is_sound & fit.converged & (fit.objective - bounds.on_basis <= allowed_gap)
        as_written = _objective(columns.A, ridge, rows, fit.coef)
        converged &= survives_rounding(as_written, fit.objective, rows)
        converged &= survives_worst_rounding(fit, columns.size, rows)
        return _CheckedAttempt(
            must_rotate=jnp.array(True),
            is_final=converged | basis.ill | (not may_rotate),
            fit=fit._replace(converged=converged),
        )

    # A loop, so that the solver is compiled once for both attempts.
    false = jnp.array(False)
    zero_rows = jnp.zeros_like(rows.demand)
    no_fit = Fit(
        coef=zero_coef,
        residual=zero_rows,
        dual=zero_rows,
        objective=first_cost,
        converged=false,
        iterations=jnp.zeros((), jnp.int32),
        lower_bound=first_cost,
    )
    first = _CheckedAttempt(must_rotate=false, is_final=false, fit=no_fit)
    return while_loop(lambda last: ~last.is_final, attempt, first).fit
