"""Fit on many rows by solving on the few whose residuals are near zero.

A few cheap steps on a smoothed loss come close to the optimum. The rows that are then far from zero
residual are merged into two, one for each sign. The loss is convex, so merging can only lower it:
the small problem's optimum bounds the true one, and is the true one if no merged row has changed
sign (Portnoy and Koenker, 1997). The symbols are those of `interior_point`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array, Indices
from nvjax.core.design import Rows, padded, padded_shape, slot_count, weighted_squares
from nvjax.core.fit.basis import Columns
from nvjax.core.fit.checked import stable_fit
from nvjax.core.fit.interior_point import Fit
from nvjax.core.fit.linear_algebra import inverse_factor
from nvjax.core.runtime.portable import cond, highest, pick, put, while_loop
from nvjax.core.runtime.precision import array_module, dot, epsilon, tiny

# `NEAR_ROWS * sqrt(rows * terms)` rows are kept. The number of residuals whose sign is in doubt
# grows at that rate.
NEAR_ROWS = 1.75
# Merging is worth its extra steps only if at most this share of the rows is kept.
LARGEST_SHARE = 0.25
FEWEST_ROWS = 2048
# A sample has this many rows, in runs of this length, since memory is read fastest in order.
SAMPLE_ROWS, RUN = 2048, 32
# The most steps on the smoothed loss.
MOST_STEPS = 16
# An exact fit gains about `terms / rows` of the objective from noise alone. The steps end when one
# promises less than this share of that.
CLOSE = 0.04
# A fit is abandoned if it would stay above its cutoff after this many times the gain just promised.
HOPE = 4.0
# Rows far from zero residual get this share of the curvature that would make a step safe.
DAMPING = 0.02
# How often rows are merged before the fit falls back on all of them.
ATTEMPTS = 3


def near_count(rows: int, terms: int, factor: float) -> int:
    """How many rows near zero residual to work on."""
    return min(int(factor * math.sqrt(rows * terms)), rows)


def worth_merging(rows: int, terms: int) -> bool:
    """Whether a fit of this shape is large enough for merging. Padding changes nothing."""
    rows, terms = padded_shape(rows, terms)[0], slot_count(terms - 1) + 1
    return rows >= FEWEST_ROWS and near_count(rows, terms, NEAR_ROWS) <= LARGEST_SHARE * rows


def nearest_rows(distance: Float[Array, " rows"], weight: Array, count: int) -> Int[Array, " near"]:
    """The `count` rows with the smallest `distance`, those without weight last."""
    xp, typical = array_module(distance), dot(weight, distance)
    closeness = xp.where(weight > 0, -distance / xp.where(typical > 0, typical, 1.0), -np.inf)
    return highest(closeness.astype(np.float32), count, ordered=False)


def sampled_rows(rows: int) -> Indices:
    """Evenly spread rows, enough to estimate correlations. Padding only adds to them."""
    length = padded_shape(rows, 0)[0]
    runs = min(SAMPLE_ROWS, length) // RUN
    index = ((np.arange(runs) * length // runs)[:, None] + np.arange(RUN)).ravel()
    return index[index < rows]


def _inverse_gram(columns: Columns, ridge: Array, weight: Array) -> Float[Array, "terms terms"]:
    """Roughly the inverse of the Gram matrix plus `ridge`, from the correlations in a sample."""
    xp, index = array_module(weight), sampled_rows(len(weight))
    sample = xp.take(columns.A, index, axis=1) * weight[index][None, :] ** 0.5
    gram = dot(sample, sample.T)
    seen = gram.diagonal() > 0
    scale = xp.where(seen, columns.size / gram.diagonal() ** 0.5, 0.0)
    own = xp.where(seen, 0.0, columns.size**2) + ridge
    root = inverse_factor(gram * xp.outer(scale, scale) + xp.diag(own), epsilon(gram) ** 0.5)
    return dot(root.T, root)


class _Approach(NamedTuple):
    """`width` is that of the smoothing, and `hope` the lowest objective that seems within reach."""

    fit: Fit
    width: Array
    gradient: Array
    scaled_gradient: Array
    direction: Array
    trust: Array
    hope: Array


def _approach(
    columns: Columns, ridge: Array, rows: Rows, start: Array, share: float, cutoff: Any
) -> Fit:
    """Come near the optimum by preconditioned conjugate gradients on Huber's smoothed loss.

    The loss is smoothed on about `share` of the rows. The objective is infinite if the fit seems
    unable to get below `cutoff`.
    """
    (y, p, b, h), A, xp = rows, columns.A, array_module(columns.A)
    noise, least = (columns.size > 0).sum(dtype=p.dtype) * dot(p, p), tiny(y)

    def objective_at(t: Array, residual: Array) -> Array:
        return rows.cost(residual) + dot(ridge, t * t) / 2

    def step(state: _Approach) -> _Approach:
        t, r, _, objective, _, steps, bound = state.fit
        size = abs(r)
        within = dot(p, (size < state.width).astype(p.dtype))
        width = state.width * xp.clip(share / (within + least), 0.25, 4.0)
        a = xp.clip(r * ((b + h) / (2 * width)) + (b - h) / 2, -h, b)
        gradient = dot(A, p * a) - ridge * t
        scaled = dot(inverse, gradient)
        momentum = dot(scaled, gradient - state.gradient)
        momentum /= dot(state.scaled_gradient, state.gradient) + least
        direction = scaled + xp.clip(momentum, 0.0, 1.0) * state.direction
        change, slope = dot(direction, A), dot(gradient, direction)
        bend = (size < width) / (2 * width) + DAMPING / (size + width)
        bend = (b + h) * dot(p * bend, change * change) + dot(ridge, direction * direction)
        length = slope / (bend + least)
        moved = t + state.trust * length * direction, r - state.trust * length * change
        reached, promised = objective_at(*moved), slope * length / 2
        # The unsmoothed objective may rise a little on the way to the smoothed optimum.
        taken = reached < objective * (1 + noise)
        t, r, objective = pick(taken, (*moved, reached), (t, r, objective))
        fit = Fit(t, r, a, objective, promised <= CLOSE * noise * objective, steps + 1, bound)
        trust = xp.where(taken, xp.minimum(2 * state.trust, 1.0), state.trust / 4)
        hope = objective * (1 - noise) - HOPE * promised
        return _Approach(fit, width, gradient, scaled, direction * taken, trust, hope)

    def unfinished(state: _Approach) -> Any:
        return ~state.fit.converged & (state.fit.iterations < MOST_STEPS) & (state.hope <= cutoff)

    residual = y - dot(start, A)
    spread, zero = dot(p, abs(residual)) + least, xp.zeros((), y.dtype)
    inverse = _inverse_gram(columns, ridge * spread / (b + h), p)
    no, steps = xp.zeros((), bool), xp.zeros((), np.int32)
    fit = Fit(start, residual, 0 * y, objective_at(start, residual), no, steps, zero)
    first = _Approach(fit, share * spread, 0 * start, 0 * start, 0 * start, zero + 1, zero - np.inf)
    last = while_loop(unfinished, step, first)
    beaten = last.hope > cutoff
    return last.fit._replace(
        objective=xp.where(beaten, np.inf, last.fit.objective),
        converged=last.fit.converged | beaten,
    )


def _solve_merged(
    columns: Columns, ridge: Array, rows: Rows, close: Fit, distance: Array, cutoff: Any
) -> tuple[Fit, Bool[Array, " rows"]]:
    """The fit with all but the nearest rows merged, and the merged rows that change sign."""
    A, xp = columns.A, array_module(columns.A)
    near = nearest_rows(distance, rows.weight, near_count(len(distance), len(ridge), NEAR_ROWS))
    far, above = put(rows.weight, near, 0.0), close.residual > 0
    sides = xp.stack([far * above, far * ~above])
    mass = sides.sum(axis=1)
    sides = sides / xp.where(mass > 0, mass, 1.0)[:, None]
    means = xp.stack([dot(A, side) for side in sides], axis=1)
    small = rows._replace(
        demand=xp.concatenate([rows.demand[near], dot(sides, rows.demand)]),
        weight=xp.concatenate([rows.weight[near], mass]),
    )
    columns = columns._replace(A=xp.concatenate([xp.take(A, near, axis=1), means], axis=1))
    columns = Columns(*(padded(part, len(ridge)) for part in columns))
    # The start is close, so the first barrier parameter is on the scale of the near residuals.
    barrier = xp.asarray(len(near) / len(far) / 4, A.dtype)
    settings = close.coef, close.objective, barrier, cutoff, np.False_
    fit = stable_fit(columns, ridge, small, *settings, may_rotate=False)
    residual = rows.demand - dot(fit.coef[: len(A)], A)
    dual = put(xp.where(above, fit.dual[-2], fit.dual[-1]), near, fit.dual[:-2])
    turned = (far > 0) & xp.where(above, residual <= 0, residual >= 0)
    return fit._replace(residual=residual, dual=dual), turned


def fit_on_near_rows(
    columns: Columns, ridge: Array, rows: Rows, start: Array, cutoff: Any, rough: Any
) -> Fit:
    """What `stable_fit` gives, if the result has `converged`; otherwise all rows are needed.

    `columns` may leave out the last terms, if those are zeros.
    """
    xp, (used, length) = array_module(columns.A), columns.A.shape
    share = near_count(length, len(ridge), NEAR_ROWS) / length
    close = _approach(columns, ridge[:used], rows, start[:used], share, cutoff)
    close = close._replace(coef=padded(close.coef, len(ridge)))
    done = close.converged & (rough | xp.isinf(close.objective))

    def attempt(state: tuple[Fit, Array, Any]) -> tuple[Fit, Array, Any]:
        earlier, distance, count = state
        fit, turned = _solve_merged(columns, ridge, rows, close, distance, cutoff)
        settled = fit.converged & (xp.isinf(fit.objective) | ~turned.any())
        count = xp.where(fit.converged, count + 1, ATTEMPTS)
        fit = fit._replace(converged=settled, iterations=earlier.iterations + fit.iterations)
        return fit, xp.where(turned, 0.0, distance), count

    def exactly() -> Fit:
        # A row with large values, such as one of a rare indicator's, has a less certain residual.
        precision = xp.where(columns.size > 0, columns.size**-2.0, 0.0)
        distance = abs(close.residual) / weighted_squares(columns.A.T, precision) ** 0.5
        first = close._replace(converged=done), distance, np.int32(0)
        return while_loop(lambda s: ~s[0].converged & (s[2] < ATTEMPTS), attempt, first)[0]

    return cond(done, lambda: close, exactly)
