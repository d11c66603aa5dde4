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
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.bounds import largest_slope_error
from nvjax.core.design import Design
from nvjax.core.fit.basis import sizes
from nvjax.core.fit.candidates import Incumbent
from nvjax.core.fit.linear_algebra import inverse_factor
from nvjax.core.fit.many_rows.bracketing import LARGEST_INFLATION
from nvjax.core.fit.many_rows.near_rows import near_count, nearest_rows
from nvjax.core.runtime.portable import batch_positions, for_loop, put, row_products, while_loop
from nvjax.core.runtime.precision import array_module, dot, tiny
from nvjax.solvers.steps.ranking import Shortlist, comparable

# The rows that may change, as a multiple of `sqrt(rows * terms)`.
NEAR_ROWS = 1.75
# A row's step is `(b + h) STEP / (|r| + OFFSET mean |r|)`.
STEP = 0.05
# This limits the steps of the rows whose residual is zero.
OFFSET = 0.5
# The share of the allowed gain that is spent on keeping iterates inside the box.
MARGIN = 0.4
# The most rounds for one group of features. It stops once all of it is ruled out.
MOST_ROUNDS = 2
# A group has about this many numbers.
GROUP_NUMBERS = 2**16
# It has at least this many features.
SMALLEST_GROUP = 8
# The iterations of a round, after which the bounds are evaluated.
ROUND = 4
# Iterate `k` enters the mean of the iterates with a weight of about `k` to this power.
LATENESS = 3
# The iterates' margin is at most this share of the way to the anchor.
LARGEST_MARGIN = 0.3
# The anchor is sought within this share of the box.
ANCHOR_BOX = 0.5
# It is sought by this many alternating projections.
ANCHOR_STEPS = 4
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

    Attributes:
        positions: Where they are among all rows.
        scale: A row's features and residual are multiplied by it, and its `p e` is divided by it.
        low: The box's lower limit on a change.
        high: Its upper limit.
        anchor: A change well inside the box that nearly meets the conditions on `A`.
        inverse: That of the Gram matrix of `A`, ridge included.
        basis: `A` with its rows made orthonormal.
        imbalance: The current fit's own error in the linear conditions.
        doubt: The most that rounding adds to that error.
        distance: A bound on the norm of the change in the coefficients.
    """

    positions: Int[Array, " near"]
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


def _near_rows(design: Design, current: Incumbent) -> _Near:
    xp = array_module(design.columns)
    rows = design.rows
    fit = current.fit
    b = rows.shortage
    h = rows.holding
    terms = design.terms(current.slots)
    count = near_count(len(fit.residual), len(terms), NEAR_ROWS)
    positions = xp.sort(nearest_rows(abs(fit.residual), rows.weight, count))
    p = rows.weight[positions]
    r = fit.residual[positions]
    a = fit.dual[positions]

    # Change to the units in which every step is 1.
    typical = OFFSET * dot(p, abs(r)) / p.sum() + SMALLEST_RESIDUAL * fit.objective
    step = STEP * (b + h) / (abs(r) + typical)
    scale = xp.sqrt(p * step)
    unit = xp.sqrt(p / step)
    A = xp.take(terms, positions, axis=1) * scale[None, :]
    ridge = design.penalties(current.slots)
    gram = dot(A, A.T) + xp.diag(ridge)
    root = inverse_factor(gram)
    inverse = dot(root.T, root)

    # Rows with small steps stray less from the box, and so need less of a margin.
    inward = unit * typical / (abs(r) + typical)
    middle = ((b - h) / 2 - a) * inward
    reach = ANCHOR_BOX * xp.minimum(middle + (a + h) * unit, (b - a) * unit - middle)

    def toward_both(_: Any, e: Array) -> Array:
        """Project on the linear conditions, and then on the inner part of the box."""
        projected = e - dot(dot(inverse, dot(A, e)), A)
        return middle + xp.clip(projected - middle, -reach, reach)

    anchor = for_loop(ANCHOR_STEPS, toward_both, middle)

    # A better policy's orders differ from these by at most `2 F / min(b, h)` in the weighted mean.
    mean_difference = 2 * fit.objective / xp.minimum(b, h)
    distance = mean_difference * xp.max(xp.where(p > 0, step / p, 0)) ** 0.5
    distance += xp.sqrt(2 * fit.objective)
    inflation = xp.sum(root**2 * gram.diagonal()[None, :])
    is_trusted = inflation < LARGEST_INFLATION[A.dtype.itemsize]
    return _Near(
        positions=positions,
        A=A,
        ridge=ridge,
        scale=scale,
        r=scale * r,
        low=(-h - a) * unit,
        high=(b - a) * unit,
        anchor=anchor,
        inverse=inverse,
        basis=dot(root, A),
        imbalance=dot(terms, rows.weight * fit.dual) - ridge * fit.coef,
        doubt=largest_slope_error(rows, sizes(terms, rows.weight)),
        distance=xp.where(is_trusted, distance, np.inf),
    )


def _boxed(e: Array, low: Array, high: Array) -> Array:
    """`clip`, which in NumPy is several times slower than this."""
    xp = array_module(e)
    return xp.minimum(xp.maximum(e, low), high)


class _BorderedGroup:
    """The linear conditions of a group of features, each of which borders those of the support.

    Each feature has its values `x` on the near rows, a penalty `lam`, and a slope `g` that is known
    to within `doubt`.

    Attributes:
        through: Each feature's regression on the support's terms.
        rest: What that regression leaves of it.
        schur: The squared norm of that rest, penalties included.
        is_distinct: Whether enough of it is left for its bound to be trusted.
    """

    def __init__(
        self,
        near: _Near,
        *,
        x: Float[Array, "group near"],
        lam: Float[Array, "group 1"],
        g: Float[Array, "group 1"],
        doubt: Float[Array, "group 1"],
    ) -> None:
        self.near = near
        self.x = x * near.scale[None, :]
        self.lam = lam
        self.g = g
        self.doubt = doubt
        self.ridge = near.ridge[None, :]
        self.low = near.low[None, :]
        self.high = near.high[None, :]

        self.through = dot(dot(self.x, near.A.T), near.inverse)
        self.rest = self.x - dot(self.through, near.A)
        penalty_through = row_products(self.ridge * self.through, self.through)
        self.schur = row_products(self.rest, self.rest) + lam + penalty_through
        largest_square = LARGEST_INFLATION[near.A.dtype.itemsize] * self.schur
        self.is_distinct = (row_products(self.x, self.x) < largest_square)[:, 0]
        self.inflation = array_module(x).sqrt(near.inverse.diagonal())
        self.anchor = self.project(near.anchor[None, :])

    def project(self, z: Array) -> _Change:
        """For each feature, the change nearest to `z` that meets the linear conditions."""
        xp = array_module(self.x)
        A = self.near.A
        s = (row_products(xp.broadcast_to(z, self.rest.shape), self.rest) + self.g) / self.schur
        t = dot(dot(z, A.T), self.near.inverse)
        return _Change(e=z - dot(t, A) - s * self.rest, t=t - s * self.through, s=s)

    def _into_box(self, change: _Change) -> _Change:
        """`change`, mixed with just enough of the anchor. That keeps the linear conditions."""
        xp = array_module(self.x)
        to_anchor = self.anchor.e - change.e
        outside = abs(_boxed(change.e, self.low, self.high) - change.e)
        share = xp.max(outside / (abs(to_anchor) + tiny(self.x)), axis=1, keepdims=True)
        return _Change(
            e=_boxed(change.e + share * to_anchor, self.low, self.high),
            t=change.t + share * (self.anchor.t - change.t),
            s=change.s + share * (self.anchor.s - change.s),
        )

    def gains_less(self, change: _Change, allowed: Array) -> Bool[Array, " group"]:
        """Which features provably gain less than `allowed`. `change` may lie outside the box."""
        xp = array_module(self.x)
        near = self.near
        e, t, s = self._into_box(change)
        imbalance = dot(e, near.A.T) + near.imbalance[None, :] - self.ridge * t
        error = abs(imbalance) + near.doubt[None, :]
        own_error = abs(row_products(e, self.x) + self.g - self.lam * s) + self.doubt
        own_error += row_products(abs(self.through), error)
        # Twice the norm of the errors, since `inverse` is itself inexact.
        norm = 2 * (dot(error, self.inflation) + (own_error / xp.sqrt(self.schur))[:, 0])
        penalty = (row_products(self.ridge * t, t) + self.lam * s * s)[:, 0] / 2
        gain = penalty - dot(e, near.r)
        return self.is_distinct & (gain + norm * near.distance < allowed)


class _DouglasRachford(NamedTuple):
    """The splitting's latest iterate `z`, a weighted `mean` of all, and how many are `done`."""

    z: Float[Array, "group near"]
    mean: Float[Array, "group near"]
    done: Any


class _ScreeningRound(NamedTuple):
    """The splitting after a round, and the features that any round has ruled out."""

    iterates: _DouglasRachford
    ruled_out: Bool[Array, " group"]


def _ruled_out(group: _BorderedGroup, allowed: Array) -> Bool[Array, " group"]:
    """Which features of a group provably gain less than `allowed`."""
    xp = array_module(group.x)
    near = group.near
    unit = allowed**0.5

    def for_iterates(values: Array) -> Array:
        """The iterates prove nothing, so float32 will do, in units of the objective at stake."""
        return (values / unit).astype(np.float32)

    # The iterates keep to a smaller box, which is drawn toward the anchor by a margin.
    margin = xp.clip(MARGIN * allowed / abs(dot(near.anchor, near.r)), 0.0, LARGEST_MARGIN)
    inner = margin * near.anchor[None, :]
    lowest = for_iterates(inner + (1 - margin) * group.low)
    highest = for_iterates(inner + (1 - margin) * group.high)

    length = group.schur**0.5
    pull = for_iterates(near.r[None, :])
    slope = for_iterates(group.g / length)
    basis = near.basis.astype(np.float32)
    own = (group.rest / length).astype(np.float32)

    def iterate(_: Any, old: _DouglasRachford) -> _DouglasRachford:
        e = old.z - dot(dot(old.z, basis.T), basis)
        e -= (row_products(old.z, own) + slope) * own
        z = old.z + RELAXATION * (_boxed(e + e - old.z + pull, lowest, highest) - e)
        # The iterates oscillate, so their weighted average gives a tighter bound than the last one.
        weight = (LATENESS + 1) / (old.done + LATENESS + 2)
        return _DouglasRachford(z=z, mean=old.mean + weight * (z - old.mean), done=old.done + 1)

    def one_round(old: _ScreeningRound) -> _ScreeningRound:
        iterates = for_loop(ROUND, iterate, old.iterates)
        change = group.project(unit * iterates.mean)
        return _ScreeningRound(iterates, old.ruled_out | group.gains_less(change, allowed))

    def unfinished(now: _ScreeningRound) -> Any:
        return ~now.ruled_out.all() & (now.iterates.done < MOST_ROUNDS * ROUND)

    start = for_iterates(inner) + 0 * own
    first = _ScreeningRound(
        iterates=_DouglasRachford(z=start, mean=start, done=np.float32(0)),
        ruled_out=xp.zeros(len(group.x), bool),
    )
    return while_loop(unfinished, one_round, first).ruled_out


def not_ruled_out_on_near_rows(
    design: Design,
    current: Incumbent,
    ranked: Shortlist,
    alive: Bool[Array, " features"],
    rival: Float[Array, ""],
) -> Bool[Array, " features"]:
    """Those of `alive` that the splitting does not prove to stay above `rival`."""
    xp = array_module(design.columns)
    rows = design.rows
    fit = current.fit
    near = _near_rows(design, current)
    lagrangian = xp.sum(rows.weight * fit.dual * fit.residual) + dot(near.ridge, fit.coef**2) / 2
    allowed = lagrangian - dot(near.doubt, abs(fit.coef)) - rows.roundoff() - rival
    # The least promising features are the easiest, and come first.
    order = xp.argsort(xp.where(alive, comparable(ranked.gain, fit.objective), np.inf))
    count = xp.where((allowed > 0) & xp.isfinite(near.distance), alive.sum(), 0)
    size = min(max(GROUP_NUMBERS // len(near.positions), SMALLEST_GROUP), len(alive))

    slope_sizes = design.slope_sizes

    def screen(state: _Screening) -> _Screening:
        features = order[batch_positions(state.done, size, count)]
        group = _BorderedGroup(
            near,
            lam=design.ridge[features, None],
            g=ranked.slope[features, None],
            x=xp.take(design.columns[features], near.positions, axis=1),
            doubt=largest_slope_error(rows, slope_sizes[features, None]),
        )
        ruled_out = _ruled_out(group, allowed)
        return _Screening(
            alive=put(state.alive, features, ~ruled_out),
            done=state.done + size,
            worthwhile=ruled_out.mean() >= WORTHWHILE,
        )

    first = _Screening(alive, done=np.int32(0), worthwhile=np.True_)
    return while_loop(lambda state: state.worthwhile & (state.done < count), screen, first).alive
