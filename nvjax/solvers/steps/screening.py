"""Prove that most features cannot be the best addition to a support, without solving for them.

Let `a` be the multipliers of the current fit, `r` its residuals and `G` its Lagrangian, which is
its objective at the optimum. Adding the feature `x`, with penalty `lam` and slope `g = x . p a`,
gives an objective of at least

    G + (p e) . r - t . (ridge t) / 2 - lam s^2 / 2

for any change `e` that keeps `a + e` in `[-h, b]` and any `(t, s)` with `A (p e) = ridge t` and
`x . (p e) + g = lam s`. These conditions are linear, and hold with or without a ridge. Their error,
times the most that the coefficients can move, is taken off the bound.

`e = 0` gives a bound for free. A better `e` is sought on just the rows nearest zero residual, by
Douglas-Rachford splitting between the linear conditions and the box. One factor of `A` serves all
features, bordered for each, so an iteration is a few matrix products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nvjax.core.bounds import feasible, gains, linear_term, slope_error
from nvjax.core.design import EMPTY, Design, Rows
from nvjax.core.fit.basis import sizes
from nvjax.core.fit.candidates import Incumbent, tie_margin
from nvjax.core.fit.linear_algebra import inverse_factor
from nvjax.core.fit.near_rows import nearest_rows
from nvjax.core.runtime.precision import dot
from nvjax.solvers.steps.ranking import Shortlist

# Features bounded together. A group stops as soon as all its features are ruled out.
GROUP = 32
# Iterations between two evaluations of the bounds, and the most evaluations for one group.
ROUND, MAX_ROUNDS = 3, 20
# Over-relaxation of the splitting; it converges for any value below 2.
RELAXATION = 1.6
# A row's step is `(b + h) STEP / (|r| + mean |r|)`, the mean taken over the rows that may change.
STEP = 0.3
# The least residual that sets a step, as a share of the objective. It keeps steps finite.
SMALLEST_RESIDUAL = 1e-4
# The inverse is trusted while variance inflation factors add up to less than this. A feature that
# nearly repeats the support is therefore never ruled out by the splitting, and is solved instead.
LARGEST_INFLATION = 1e10


class _Change(NamedTuple):
    """For each feature of a group, `e` on the near rows and the `(t, s)` that go with it."""

    e: Float[Array, "group near"]
    t: Float[Array, "group terms"]
    s: Float[Array, "group 1"]


class _Near(NamedTuple):
    """The rows that may change.

    `imbalance` is the current fit's own error in the linear conditions, and `doubt` the most that
    rounding adds to it. `distance` bounds the norm of the change in the coefficients.
    """

    A: Float[Array, "terms near"]
    ridge: Float[Array, " terms"]
    p: Float[Array, " near"]
    r: Float[Array, " near"]
    low: Float[Array, " near"]
    high: Float[Array, " near"]
    step: Float[Array, " near"]
    inverse: Float[Array, "terms terms"]
    imbalance: Float[Array, " terms"]
    doubt: Float[Array, " terms"]
    distance: Float[Array, ""]


def _near_rows(design: Design, current: Incumbent) -> tuple[Array, _Near]:
    rows, fit, (*_, b, h) = design.rows, current.fit, design.rows
    index, terms = nearest_rows(rows, fit), design.terms(current.slots)
    A, ridge = terms[:, index], design.penalties(current.slots)
    p, r, a = rows.weight[index], fit.residual[index], fit.dual[index]
    typical = jnp.sum(p * jnp.abs(r)) / jnp.sum(p) + SMALLEST_RESIDUAL * fit.objective
    step = jnp.where(p > 0, STEP * (b + h) / (jnp.abs(r) + typical), 0.0)
    gram = dot(A * (p * step)[None, :], A.T) + jnp.diag(ridge)
    root = inverse_factor(gram)
    imbalance = dot(terms, rows.weight * fit.dual) - ridge * fit.coef
    doubt = _slope_doubt(rows, sizes(terms, rows.weight))
    # A better policy's orders differ from these by at most `2 F / min(b, h)` in the weighted mean.
    distance = 2 * fit.objective / jnp.minimum(b, h) * jnp.max(jnp.where(p > 0, step / p, 0)) ** 0.5
    distance += jnp.sqrt(2 * fit.objective)
    trusted = jnp.sum(root**2 * jnp.diagonal(gram)[None, :]) < LARGEST_INFLATION
    errors = imbalance, doubt, jnp.where(trusted, distance, jnp.inf)
    return index, _Near(A, ridge, p, r, -h - a, b - a, step, dot(root.T, root), *errors)


def _slope_doubt(rows: Rows, size: Array) -> Array:
    """`slope_error` for any multipliers within their interval."""
    largest = jnp.maximum(rows.shortage, rows.holding)
    return slope_error(largest[None], jnp.ones(1), size)


def _ruled_out(near: _Near, x: Array, lam: Array, g: Array, doubt: Array, allowed: Array) -> Array:
    """Which features of a group provably gain less than `allowed`.

    `x` is `(group, near)`. Each feature has a penalty `lam`, and a slope `g` within `doubt`.
    """
    A, ridge, inverse = near.A, near.ridge[None, :], near.inverse
    p, r, low, high, step = (v[None, :] for v in (near.p, near.r, near.low, near.high, near.step))
    through = dot(dot(x * p * step, A.T), inverse)
    rest = x - dot(through, A)
    schur = jnp.sum(p * step * rest**2, 1, keepdims=True) + lam
    schur += jnp.sum(ridge * through**2, 1, keepdims=True)
    distinct = (jnp.sum(p * step * x * x, 1, keepdims=True) < LARGEST_INFLATION * schur)[:, 0]
    inflation = jnp.sqrt(jnp.diagonal(inverse))

    def project(z: Array) -> _Change:
        s = (jnp.sum(p * z * rest, 1, keepdims=True) + g) / schur
        t = dot(dot(p * z, A.T), inverse)
        return _Change(z - step * (dot(t, A) + s * rest), t - s * through, s)

    # An iterate outside the box is mixed with this point, which keeps the linear conditions.
    anchor = project(jnp.broadcast_to(jnp.where(p > 0, (low + high) / 2, 0.0), x.shape))

    def proven(change: _Change) -> Array:
        outside = jnp.maximum(change.e - high, low - change.e)
        back = jnp.abs(change.e - anchor.e)
        share = jnp.max(jnp.where(outside > 0, outside / back, 0.0), 1, keepdims=True)
        e, t, s = (v + share * (w - v) for v, w in zip(change, anchor, strict=True))
        e = jnp.clip(e, low, high)
        error = jnp.abs(dot(p * e, A.T) + near.imbalance[None, :] - ridge * t) + near.doubt[None, :]
        own_error = jnp.abs(jnp.sum(p * e * x, 1, keepdims=True) + g - lam * s) + doubt
        own_error += jnp.sum(jnp.abs(through) * error, 1, keepdims=True)
        # Twice the norm of the errors, since `inverse` is itself inexact.
        norm = 2 * (dot(error, inflation) + (own_error / jnp.sqrt(schur))[:, 0])
        gain = (jnp.sum(ridge * t * t, 1) + (lam * s * s)[:, 0]) / 2 - jnp.sum(p * e * r, 1)
        return distinct & (gain + norm * near.distance < allowed)

    def iterate(_: int, z: Array) -> Array:
        e = project(z).e
        return z + RELAXATION * (jnp.clip(2 * e - z + step * r, low, high) - e)

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, out, count = state
        z = jax.lax.fori_loop(0, ROUND, iterate, z)
        return z, out | proven(project(z)), count + 1

    first = (jnp.zeros_like(x), jnp.zeros(len(x), bool), jnp.array(0))
    return jax.lax.while_loop(lambda s: ~s[1].all() & (s[2] < MAX_ROUNDS), one_round, first)[1]


# Not a `kernel`: its compiler options would make this function run 40% slower.
@jax.jit
def survivors(
    design: Design, current: Incumbent, ranked: Shortlist, best: Incumbent, ceiling: float = jnp.inf
) -> tuple[Bool[Array, " features"], Float[Array, ""]]:
    """The unlisted features that, added to `current`, may beat or tie `best` and `ceiling`.

    Also gives a lower bound on the objective with any other feature added, listed or not.
    """
    features = jnp.arange(len(design.usable))
    listed = jnp.arange(len(ranked.candidates.keys)) < ranked.candidates.length
    alive = design.outside(current.slots)
    alive = alive.at[jnp.where(listed, ranked.candidates.keys, len(alive))].set(False, mode="drop")

    rows, fit, margin = design.rows, current.fit, tie_margin(design, best.fit.objective)
    rival, spread = jnp.minimum(best.fit.objective, ceiling), jnp.sqrt(design.variance)
    # The bound for `e = 0`. Making the multipliers feasible moves each slope by at most `shift`.
    a = feasible(fit.dual, rows)
    shift = sizes((a - fit.dual)[None], rows.weight) * spread
    gain = gains(design, a, jnp.abs(ranked.slope) + shift)
    held = jnp.sum(jnp.where(current.slots == EMPTY, 0.0, gain[current.slots]))
    alive &= ~(linear_term(a, rows) - held - gain > rival + margin)
    # Nothing beats an exact fit by more than a tie, so only a lower index can take its place.
    exact = best.fit.objective <= margin
    alive &= ~exact | (features < best.key)

    index, near = _near_rows(design, current)
    lagrangian = jnp.sum(rows.weight * fit.dual * fit.residual) + dot(near.ridge, fit.coef**2) / 2
    rounding = dot(near.doubt, jnp.abs(fit.coef)) + rows.roundoff()
    allowed = lagrangian - rounding - rival - margin
    # Group features with similar predicted gains, since they need similar numbers of iterations.
    order = jnp.argsort(jnp.where(alive, -ranked.gain, jnp.inf))
    count = jnp.where((allowed > 0) & jnp.isfinite(near.distance), jnp.sum(alive), 0)

    def screen(number: Array, alive: Array) -> Array:
        group = order[jnp.minimum(number * GROUP + jnp.arange(GROUP), count - 1)]
        lam, g = design.ridge[group, None], ranked.slope[group, None]
        x, doubt = design.columns[group][:, index], _slope_doubt(rows, spread[group, None])
        return alive.at[group].set(~_ruled_out(near, x, lam, g, doubt, allowed))

    alive = jax.lax.fori_loop(0, (count + GROUP - 1) // GROUP, screen, alive)
    return alive, jnp.where(exact, 0.0, jnp.minimum(rival, best.lower_bound))
