"""Prove that features cannot be the best addition to a support, from the rows near zero residual.

Let `a` be the multipliers of the current fit, `r` its residuals and `G` its Lagrangian, which is
its objective at the optimum. Adding the feature `x`, with penalty `lam` and slope `g = x . p a`,
gives an objective of at least

    G + (p e) . r - t . (ridge t) / 2 - lam s^2 / 2

for any change `e` that keeps `a + e` in `[-h, b]` and any `(t, s)` with `A (p e) = ridge t` and
`x . (p e) + g = lam s`. These conditions are linear, and hold with or without a ridge. Their error,
times the most that the coefficients can move, is taken off the bound.

`e` is sought on just the rows nearest zero residual, by Douglas-Rachford splitting between the
linear conditions and the box. One factor of `A` serves all features, bordered for each, so an
iteration is a few small matrix products. That rules out most dense features. It fails for a rare
indicator, since few of its rows are near.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nvjax.core.arrays import Array
from nvjax.core.bounds import largest_slope_error
from nvjax.core.design import Design
from nvjax.core.fit.basis import sizes
from nvjax.core.fit.bracketing import LARGEST_INFLATION
from nvjax.core.fit.candidates import Incumbent
from nvjax.core.fit.linear_algebra import inverse_factor
from nvjax.core.fit.near_rows import near_count, nearest_rows
from nvjax.core.runtime.portable import batch_positions, for_loop, put, row_products, while_loop
from nvjax.core.runtime.precision import array_module, dot, tiny
from nvjax.solvers.steps.ranking import Shortlist, comparable

# The rows that may change, as a multiple of `sqrt(rows * terms)`.
NEAR_ROWS = 1.75
# A row's step is `(b + h) STEP / (|r| + OFFSET mean |r|)`.
STEP, OFFSET = 0.05, 0.5
# The share of the allowed gain that is spent on keeping iterates inside the box.
MARGIN = 0.4
# The most rounds for one group of features. It stops once all of it is ruled out.
MOST_ROUNDS = 2
# A group has about this many numbers, and at least `SMALLEST_GROUP` features.
GROUP_NUMBERS = 2**16
SMALLEST_GROUP = 8
# The iterations of a round, after which the bounds are evaluated.
ROUND = 4
# Iterate `k` enters the mean of the iterates with a weight of about `k` to this power.
LATENESS = 3
# The iterates' margin is at most this share of the way to the anchor.
LARGEST_MARGIN = 0.3
# The anchor is sought within this share of the box, by this many alternating projections.
ANCHOR_BOX, ANCHOR_STEPS = 0.5, 4
# Over-relaxation of the splitting; it converges for any value below 2.
RELAXATION = 1.9
# The least residual that sets a step, as a share of the objective. It keeps steps finite.
SMALLEST_RESIDUAL = 1e-4
# Another group is tried only while the last one had at least this share ruled out.
WORTHWHILE = 0.5


class _Change(NamedTuple):
    """For each feature of a group, `e` on the near rows and the `(t, s)` that go with it."""

    e: Float[Array, "group near"]
    t: Float[Array, "group terms"]
    s: Float[Array, "group 1"]


class _Near(NamedTuple):
    """The rows that may change, in units where every row's step is 1.

    A row's features and residual are multiplied by `scale`, and its `p e` is divided by it.
    `anchor` is a change well inside the box that nearly meets the conditions on `A`, and `basis`
    is `A` with its rows made orthonormal.

    `imbalance` is the current fit's own error in the linear conditions, and `doubt` the most that
    rounding adds to it. `distance` bounds the norm of the change in the coefficients.
    """

    A: Float[Array, "terms near"]
    ridge: Float[Array, " terms"]
    scale: Float[Array, " near"]
    r: Float[Array, " near"]
    low: Float[Array, " near"]
    high: Float[Array, " near"]
    anchor: Float[Array, " near"]
    inverse: Float[Array, "terms terms"]
    basis: Float[Array, "terms near"]
    imbalance: Float[Array, " terms"]
    doubt: Float[Array, " terms"]
    distance: Float[Array, ""]


class _Screening(NamedTuple):
    """The features that are left, how many were tried, and whether to try more."""

    alive: Bool[Array, " features"]
    done: Any
    worthwhile: Any


def _near_rows(design: Design, current: Incumbent) -> tuple[Array, _Near]:
    rows, fit, (*_, b, h) = design.rows, current.fit, design.rows
    xp, terms = array_module(design.columns), design.terms(current.slots)
    count = near_count(len(fit.residual), len(terms), NEAR_ROWS)
    index = xp.sort(nearest_rows(abs(fit.residual), rows.weight, count))
    p, r, a = rows.weight[index], fit.residual[index], fit.dual[index]
    typical = OFFSET * dot(p, abs(r)) / p.sum() + SMALLEST_RESIDUAL * fit.objective
    step = STEP * (b + h) / (abs(r) + typical)
    scale, unit = xp.sqrt(p * step), xp.sqrt(p / step)
    A, ridge = xp.take(terms, index, axis=1) * scale[None, :], design.penalties(current.slots)
    gram = dot(A, A.T) + xp.diag(ridge)
    root = inverse_factor(gram)
    # Rows with small steps stray less from the box, and so need less of a margin.
    inward = unit * typical / (abs(r) + typical)
    inverse, middle = dot(root.T, root), ((b - h) / 2 - a) * inward
    reach = ANCHOR_BOX * xp.minimum(middle + (a + h) * unit, (b - a) * unit - middle)

    def toward_both(_: Any, e: Array) -> Array:
        return middle + xp.clip(e - dot(dot(inverse, dot(A, e)), A) - middle, -reach, reach)

    box = (-h - a) * unit, (b - a) * unit, for_loop(ANCHOR_STEPS, toward_both, middle)
    imbalance = dot(terms, rows.weight * fit.dual) - ridge * fit.coef
    doubt = largest_slope_error(rows, sizes(terms, rows.weight))
    # A better policy's orders differ from these by at most `2 F / min(b, h)` in the weighted mean.
    distance = 2 * fit.objective / xp.minimum(b, h) * xp.max(xp.where(p > 0, step / p, 0)) ** 0.5
    distance += xp.sqrt(2 * fit.objective)
    trusted = xp.sum(root**2 * gram.diagonal()[None, :]) < LARGEST_INFLATION[A.dtype.itemsize]
    errors = imbalance, doubt, xp.where(trusted, distance, np.inf)
    return index, _Near(A, ridge, scale, scale * r, *box, inverse, dot(root, A), *errors)


def _boxed(e: Array, low: Array, high: Array) -> Array:
    """`clip`, which in NumPy is several times slower than this."""
    xp = array_module(e)
    return xp.minimum(xp.maximum(e, low), high)


def _ruled_out(near: _Near, x: Array, lam: Array, g: Array, doubt: Array, allowed: Array) -> Array:
    """Which features of a group provably gain less than `allowed`.

    `x` is `(group, near)`. Each feature has a penalty `lam`, and a slope `g` within `doubt`.
    """
    xp, A, ridge, inverse = array_module(x), near.A, near.ridge[None, :], near.inverse
    r, low, high, x = (
        near.r[None, :],
        near.low[None, :],
        near.high[None, :],
        x * near.scale[None, :],
    )
    through = dot(dot(x, A.T), inverse)
    rest = x - dot(through, A)
    schur = row_products(rest, rest) + lam + row_products(ridge * through, through)
    distinct = (row_products(x, x) < LARGEST_INFLATION[A.dtype.itemsize] * schur)[:, 0]
    inflation = xp.sqrt(inverse.diagonal())

    def project(z: Array) -> _Change:
        s = (row_products(xp.broadcast_to(z, rest.shape), rest) + g) / schur
        t = dot(dot(z, A.T), inverse)
        return _Change(z - dot(t, A) - s * rest, t - s * through, s)

    # An iterate outside the box is mixed with this point, which keeps the linear conditions.
    anchor = project(near.anchor[None, :])

    def proven(change: _Change) -> Array:
        back = anchor.e - change.e
        share = xp.max(
            abs(_boxed(change.e, low, high) - change.e) / (abs(back) + tiny(x)), 1, keepdims=True
        )
        e = _boxed(change.e + share * back, low, high)
        t, s = (v + share * (w - v) for v, w in zip(change[1:], anchor[1:], strict=True))
        error = abs(dot(e, A.T) + near.imbalance[None, :] - ridge * t) + near.doubt[None, :]
        own_error = abs(row_products(e, x) + g - lam * s) + doubt
        own_error += row_products(abs(through), error)
        # Twice the norm of the errors, since `inverse` is itself inexact.
        norm = 2 * (dot(error, inflation) + (own_error / xp.sqrt(schur))[:, 0])
        gain = (row_products(ridge * t, t) + lam * s * s)[:, 0] / 2 - dot(e, near.r)
        return distinct & (gain + norm * near.distance < allowed)

    # The iterates prove nothing, so float32 will do, in units of the objective that is at stake.
    margin = xp.clip(MARGIN * allowed / abs(dot(near.anchor, near.r)), 0.0, LARGEST_MARGIN)
    unit, length, inner = allowed**0.5, schur**0.5, margin * near.anchor[None, :]
    parts = inner + (1 - margin) * low, inner + (1 - margin) * high, r, g / length, inner
    lowest, highest, pull, slope, start = ((part / unit).astype(np.float32) for part in parts)
    basis, own = near.basis.astype(np.float32), (rest / length).astype(np.float32)

    def iterate(_: Any, state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        z, mean, count = state
        e = z - dot(dot(z, basis.T), basis)
        e -= (row_products(z, own) + slope) * own
        z = z + RELAXATION * (_boxed(e + e - z + pull, lowest, highest) - e)
        # The iterates oscillate, so their weighted average gives a tighter bound than the last one.
        return z, mean + (LATENESS + 1) / (count + LATENESS + 2) * (z - mean), count + 1

    def one_round(state: tuple[Any, Array]) -> tuple[Any, Array]:
        iterates = for_loop(ROUND, iterate, state[0])
        return iterates, state[1] | proven(project(unit * iterates[1]))

    start = start + 0 * own
    first = (start, start, np.float32(0)), xp.zeros(len(x), bool)
    return while_loop(lambda s: ~s[1].all() & (s[0][2] < MOST_ROUNDS * ROUND), one_round, first)[1]


def not_ruled_out_on_near_rows(
    design: Design,
    current: Incumbent,
    ranked: Shortlist,
    alive: Bool[Array, " features"],
    rival: Float[Array, ""],
) -> Bool[Array, " features"]:
    """Those of `alive` that the splitting does not prove to stay above `rival`."""
    xp, rows, fit = array_module(design.columns), design.rows, current.fit
    index, near = _near_rows(design, current)
    lagrangian = xp.sum(rows.weight * fit.dual * fit.residual) + dot(near.ridge, fit.coef**2) / 2
    allowed = lagrangian - dot(near.doubt, abs(fit.coef)) - rows.roundoff() - rival
    # The least promising features are the easiest, and come first.
    order = xp.argsort(xp.where(alive, comparable(ranked.gain, fit.objective), np.inf))
    count = xp.where((allowed > 0) & xp.isfinite(near.distance), alive.sum(), 0)
    size = min(max(GROUP_NUMBERS // len(index), SMALLEST_GROUP), len(alive))

    def screen(state: _Screening) -> _Screening:
        group = order[batch_positions(state.done, size, count)]
        lam, g = design.ridge[group, None], ranked.slope[group, None]
        x = xp.take(design.columns[group], index, axis=1)
        doubt = largest_slope_error(rows, xp.sqrt(design.variance[group, None]))
        ruled_out = _ruled_out(near, x, lam, g, doubt, allowed)
        return _Screening(
            alive=put(state.alive, group, ~ruled_out),
            done=state.done + size,
            worthwhile=ruled_out.mean() >= WORTHWHILE,
        )

    first = _Screening(alive, np.int32(0), np.True_)
    return while_loop(lambda state: state.worthwhile & (state.done < count), screen, first).alive
