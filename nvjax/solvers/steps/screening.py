"""Prove that most features cannot be the best addition to a support, without solving for them.

Let `a` be the multipliers of the current fit, `G` its objective and `r` its residuals. Adding the
feature `x`, with penalty `lam` and slope `g = x . p a`, gives an objective of at least

    G + (p e) . r - t . (ridge t) / 2 - lam s^2 / 2

for any change `e` that keeps `a + e` in `[-h, b]` and any `(t, s)` with `A (p e) = ridge t` and
`x . (p e) + g = lam s`. These conditions are linear, and hold with or without a ridge.

`e = 0` gives a bound for free. A better `e` is sought on just the rows nearest zero residual, by
Douglas-Rachford splitting between the linear conditions and the box. One factor of `A` serves all
features, bordered for each, so an iteration is a few matrix products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nvjax.core.bounds import gains
from nvjax.core.design import Design
from nvjax.core.fit.candidates import Incumbent, tie_margin
from nvjax.core.fit.near_rows import nearest_rows
from nvjax.core.runtime.precision import dot
from nvjax.solvers.steps.ranking import Shortlist, inverse_factor

# Features bounded together. A group stops as soon as all its features are ruled out.
GROUP = 32
# Iterations between two evaluations of the bounds, and the most evaluations for one group.
ROUND, MAX_ROUNDS = 3, 20
# Over-relaxation of the splitting; it converges for any value below 2.
RELAXATION = 1.6
# A row's step is `(b + h) STEP / (|r| + mean |r|)`, the mean taken over the rows that may change.
STEP = 0.3
# Taken off every bound, as a share of the objective, to cover the error of the current fit.
MARGIN = 1e-8
# A bound counts only if its linear conditions hold to this share of the size of their terms.
RESIDUAL = 1e-11


class _Change(NamedTuple):
    """For each feature of a group, `e` on the near rows and the `(t, s)` that go with it."""

    e: Float[Array, "group near"]
    t: Float[Array, "group terms"]
    s: Float[Array, "group 1"]


class _Near(NamedTuple):
    """The rows that may change."""

    A: Float[Array, "terms near"]
    ridge: Float[Array, " terms"]
    p: Float[Array, " near"]
    r: Float[Array, " near"]
    low: Float[Array, " near"]
    high: Float[Array, " near"]
    step: Float[Array, " near"]
    inverse: Float[Array, "terms terms"]


def _near_rows(design: Design, current: Incumbent) -> tuple[Array, _Near]:
    rows, fit = design.rows, current.fit
    index = nearest_rows(rows, fit)
    A, ridge = design.terms(current.slots)[:, index], design.penalties(current.slots)
    p, r, a = rows.weight[index], fit.residual[index], fit.dual[index]
    typical = jnp.sum(p * jnp.abs(r)) / jnp.sum(p) + MARGIN**0.5 * fit.objective
    step = jnp.where(p > 0, STEP * (rows.shortage + rows.holding) / (jnp.abs(r) + typical), 0.0)
    root = inverse_factor(dot(A * (p * step)[None, :], A.T) + jnp.diag(ridge))
    low, high = -rows.holding - a, rows.shortage - a
    return index, _Near(A, ridge, p, r, low, high, step, dot(root.T, root))


def _ruled_out(near: _Near, x: Array, lam: Array, g: Array, allowed: Array) -> Array:
    """Which features of a group provably gain less than `allowed`. `x` is `(group, near)`."""
    A, ridge, inverse = near.A, near.ridge[None, :], near.inverse
    p, r, low, high, step = (v[None, :] for v in (near.p, near.r, near.low, near.high, near.step))
    through = dot(dot(x * p * step, A.T), inverse)
    rest = x - dot(through, A)
    schur = jnp.sum(p * step * rest**2, 1, keepdims=True) + lam
    schur += jnp.sum(ridge * through**2, 1, keepdims=True)
    size = jnp.sum(p * x * x, 1, keepdims=True) ** 0.5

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
        slack = RESIDUAL * (high - low)[0, 0]
        error = jnp.abs(dot(p * e, A.T) - ridge * t)
        own_error = jnp.abs(jnp.sum(p * e * x, 1, keepdims=True) + g - lam * s)
        valid = (
            jnp.all((e <= high + slack) & (e >= low - slack), 1)
            & jnp.all(error <= slack * jnp.sum(p * A * A, 1)[None, :] ** 0.5, 1)
            & (own_error <= slack * size)[:, 0]
        )
        gain = (jnp.sum(ridge * t * t, 1) + (lam * s * s)[:, 0]) / 2 - jnp.sum(p * e * r, 1)
        return valid & (gain < allowed)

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
) -> Bool[Array, " features"]:
    """The unlisted features that, added to `current`, may beat or tie `best` and `ceiling`."""
    features = jnp.arange(len(design.usable))
    listed = jnp.arange(len(ranked.candidates.keys)) < ranked.candidates.length
    alive = design.outside(current.slots)
    alive = alive.at[jnp.where(listed, ranked.candidates.keys, len(alive))].set(False, mode="drop")

    margin = tie_margin(design, best.fit.objective)
    rival = jnp.minimum(best.fit.objective, ceiling)
    allowed = current.fit.objective * (1 - MARGIN) - rival - margin
    alive &= gains(design, ranked.slope) >= allowed
    # Nothing beats an exact fit, so only a lower index can take its place.
    alive &= (best.fit.objective > margin) | (features < best.key)

    index, near = _near_rows(design, current)
    # Group features with similar predicted gains, since they need similar numbers of iterations.
    order = jnp.argsort(jnp.where(alive, -ranked.gain, jnp.inf))
    count = jnp.where(allowed > 0, jnp.sum(alive), 0)

    def screen(number: Array, alive: Array) -> Array:
        group = order[jnp.minimum(number * GROUP + jnp.arange(GROUP), count - 1)]
        lam, g = design.ridge[group, None], ranked.slope[group, None]
        x = design.columns[group][:, index]
        return alive.at[group].set(~_ruled_out(near, x, lam, g, allowed))

    result: Array = jax.lax.fori_loop(0, (count + GROUP - 1) // GROUP, screen, alive)
    return result
