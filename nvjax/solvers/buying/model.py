"""What the best support on each basket of sources would save, by the quadratic model of the loss.

The model is that of `steps.ranking`, with the curvature between every two features. So it knows
that the features of a source repeat each other, and that one source can stand in for another.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.box import Box, some_of
from nvjax.core.design import EMPTY, Design, membership
from nvjax.core.fit.candidates import Incumbent
from nvjax.core.fit.linear_algebra import factorise, solve_factorised
from nvjax.core.fit.many_rows.sparse_terms import SparseTerms, has_many_rare
from nvjax.core.runtime.portable import for_loop, highest, put
from nvjax.core.runtime.precision import array_module, dot, epsilon, tiny
from nvjax.solvers.steps.ranking import above_rounding, addition_gains, curvature

# The model holds up to this many features, or twice the slots if that is more. Of still more
# features it takes the steepest.
POOL = 512
# An indicator repeats the features before it if they leave less of its curvature than the machine
# epsilon to this power: 1e-7 in float64. The last category of a column is the usual case.
REPEATS_POWER = 0.45
# The diagonal is raised by the machine epsilon to this power, far below what counts as a repeat.
JITTER_POWER = 0.85
# Coefficients that pass a limit are held at it, and the others solved again, this many times.
REFITS = 2


class Savings(NamedTuple):
    """For each of some baskets: the features that are `chosen`, and how much is `saved`."""

    saved: Float[Array, " baskets"]
    chosen: Bool[Array, "baskets pool"]


class _Selection(NamedTuple):
    """Forward selection on a batch of baskets, as a pivoted Cholesky factorisation.

    Attributes:
        factor: A row of the factor for each step so far.
        slope: Each feature's slope at the best policy on those chosen.
        schur: The curvature that each has left beside those.
    """

    savings: Savings
    factor: Float[Array, "baskets steps pool"]
    slope: Float[Array, "baskets pool"]
    schur: Float[Array, "baskets pool"]


def _pool(design: Design, current: Incumbent, slope: Array, eligible: Array) -> Int[Array, " pool"]:
    """The features that the model holds, in the order of their columns."""
    xp = array_module(design.columns)
    features = len(slope)
    size = max(POOL, 2 * len(current.slots))
    if features <= size:
        return xp.arange(features)
    score = xp.where(eligible, slope**2 / (design.variance + tiny(slope)), -1.0)
    score = xp.where(membership(current.slots, features), np.inf, score)
    return xp.sort(highest(score, size))


def _gram(design: Design, features: Array, weight: Array) -> Float[Array, "pool+1 pool+1"]:
    """The weighted products among the intercept's ones and the `features`."""
    if has_many_rare(design, features):
        return SparseTerms(design, features).gram(weight)
    weighted = design.terms(features)
    weighted *= array_module(weight).sqrt(weight)[None, :]
    return dot(weighted, weighted.T)


class SourceModel(NamedTuple):
    """Coefficients `w` on the pool of `features` save `pull . w - w . (hessian w) / 2`.

    The intercept is minimised out.

    Attributes:
        usable: Which of the features may be chosen.
        is_dispensable: Which may be left out if they repeat others.
        saved_now: What the policy in hand saves.
    """

    features: Int[Array, " pool"]
    hessian: Float[Array, "pool pool"]
    pull: Float[Array, " pool"]
    box: Box | None
    usable: Bool[Array, " pool"]
    is_forced: Bool[Array, " pool"]
    is_dispensable: Bool[Array, " pool"]
    saved_now: Float[Array, ""]

    @classmethod
    def around(
        cls, design: Design, current: Incumbent, eligible: Array, is_forced: Array
    ) -> "SourceModel":
        """The model at `current`, for choosing among the `eligible` features."""
        xp = array_module(design.columns)
        slope = design.slopes(current.fit.dual)
        features = _pool(design, current, slope, eligible)
        gram = _gram(design, features, curvature(design.rows, current.fit.residual))
        of_loss = gram[1:, 1:] - xp.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]

        is_in_slot = (features[:, None] == current.slots[None, :]) & (current.slots != EMPTY)[None]
        coef = dot(is_in_slot.astype(slope.dtype), current.fit.coef[1:])
        pull = slope[features] + dot(of_loss, coef)
        hessian = of_loss + xp.diag(design.ridge[features])
        # Under limits, a column that repeats others still lets the policy do more.
        is_dispensable = design.is_indicator[features] & (design.box is None)
        return cls(
            features=features,
            hessian=hessian,
            pull=pull,
            box=some_of(design.box, features),
            usable=(eligible & design.usable)[features],
            is_forced=xp.asarray(is_forced)[features],
            is_dispensable=is_dispensable,
            saved_now=dot(coef, pull - dot(hessian, coef) / 2),
        )

    def with_all(self, offered: Bool[Array, " pool"]) -> Savings:
        """The savings of one basket, with every feature that it `offered`."""
        xp = array_module(self.hessian)
        chosen = offered & self.usable
        # NumPy works on the chosen alone. Compiled code has fixed shapes, and masks the others.
        places = np.flatnonzero(chosen) if xp is np else xp.arange(len(chosen))
        if not len(places):
            return Savings(saved=xp.zeros(1, self.pull.dtype), chosen=chosen[None])
        hessian = self.hessian[places[:, None], places[None, :]]
        pull = self.pull[places]
        jitter = epsilon(pull) ** JITTER_POWER

        def factor_of(moves: Array) -> Array:
            return factorise(xp.where(moves[:, None] & moves[None, :], hessian, 0.0), jitter)

        def solved(coef: Array, moves: Array, factor: Array) -> Array:
            force = xp.where(moves, pull - dot(hessian, coef), 0.0)
            return coef + solve_factorised(factor, force[:, None])[:, 0]

        moves = chosen[places]
        factor = factor_of(moves)
        coef = solved(0 * pull, moves, factor)
        if self.box is not None:
            box = self.box.take(places)
            for _ in range(REFITS):
                moves &= box.clip(coef) == coef
                coef = solved(box.clip(coef), moves, factor_of(moves))
            coef = box.clip(coef)

        least = epsilon(pull) ** REPEATS_POWER * hessian.diagonal()
        repeats = self.is_dispensable[places] & (factor.diagonal() ** 2 < least)
        chosen = put(chosen, places, chosen[places] & ~repeats)
        saved = dot(coef, pull - dot(hessian, coef) / 2)
        return Savings(saved=saved[None], chosen=chosen[None])

    def with_best(self, offered: Bool[Array, "baskets pool"], steps: int) -> Savings:
        """The savings of each basket with `steps` of its features, chosen forward."""
        xp = array_module(self.hessian)
        count, size = offered.shape
        baskets = xp.arange(count)
        diagonal = xp.broadcast_to(self.hessian.diagonal(), offered.shape)
        may_enter = (offered & self.usable[None, :]) | self.is_forced[None, :]

        def add(step: Any, old: _Selection) -> _Selection:
            schur = above_rounding(old.schur, diagonal)
            gain = addition_gains(old.slope, schur, self.box)
            priority = xp.where(self.is_forced[None, :], np.inf, gain)
            priority = xp.where(may_enter & ~old.savings.chosen, priority, -np.inf)
            best = priority.argmax(axis=1)
            enters = priority[baskets, best] > 0

            explained = dot(old.factor[baskets, :, best][:, None, :], old.factor)[:, 0]
            scale = xp.where(enters, schur[baskets, best] ** -0.5, 0.0)[:, None]
            row = (self.hessian[best] - explained) * scale
            is_new = (xp.arange(size)[None, :] == best[:, None]) & enters[:, None]
            savings = Savings(
                saved=old.savings.saved + xp.where(enters, gain[baskets, best], 0.0),
                chosen=old.savings.chosen | is_new,
            )
            return _Selection(
                savings=savings,
                factor=put(old.factor, (slice(None), step), row, copy=False),
                slope=old.slope - row * old.slope[baskets, best][:, None] * scale,
                schur=old.schur - row**2,
            )

        dtype = self.pull.dtype
        first = _Selection(
            savings=Savings(saved=xp.zeros(count, dtype), chosen=xp.zeros_like(offered)),
            factor=xp.zeros((count, steps, size), dtype),
            slope=xp.broadcast_to(self.pull, offered.shape),
            schur=diagonal,
        )
        return for_loop(steps, add, first).savings
