"""Predict what adding or exchanging features would gain, from a quadratic model of the loss.

The newsvendor loss has no curvature, but its average over rows behaves as if it had. The model
takes its slope from the exact multipliers of the current fit, and its curvature from the density
of the residuals. Predictions only order the candidates; exact solves decide between them.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design, Rows, slots_in_use
from nvjax.core.fit.candidates import LIST_LENGTH, Candidates, Incumbent
from nvjax.core.fit.linear_algebra import inverse_factor
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import highest, prepend
from nvjax.core.runtime.precision import array_module, dot, epsilon, tiny

# The kernel's width as a share of the mean absolute residual.
KERNEL_WIDTH = 0.15
# The density of residuals at zero is estimated from rows within this many kernel widths.
DENSITY_REACH = 4.0
# A feature lies in the support's span if the share of its curvature outside it is below the machine
# epsilon to this power: 1e-11 in float64.
COLLINEAR_POWER = 0.7
# On synthetic data, the best addition is among the five most promising about 95% of the time.
SHORTLIST = 5
# `contenders` keeps the features whose predicted gain is at least this share of the best.
CONTENDER = 0.5


class QuadraticModel(NamedTuple):
    """The model at a policy that is optimal on its own support.

    Attributes:
        hessian: Curvature among the support's terms, ridge included.
        cross: Curvature between each term and each feature.
        diagonal: Each feature's own curvature, ridge included.
        coef: The policy's coefficients.
        slope: The rate at which the loss falls with each feature's coefficient.
    """

    hessian: Float[Array, "terms terms"]
    cross: Float[Array, "terms features"]
    diagonal: Float[Array, " features"]
    coef: Float[Array, " terms"]
    slope: Float[Array, " features"]


def model_root(hessian: Float[Array, "terms terms"]) -> Float[Array, "terms terms"]:
    """The inverse Cholesky factor of a model's curvature, which may be singular."""
    return inverse_factor(hessian, epsilon(hessian) ** COLLINEAR_POWER / 10)


def curvature(rows: Rows, residual: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """Each row's share of the model's curvature.

    A row's share falls off like `1 / |r|`. With that curvature, the model predicts the true gain
    of a feature that touches only that row, so rare indicators are ranked fairly.
    """
    xp, size = array_module(residual), dot(rows.weight, abs(residual))
    width = KERNEL_WIDTH * xp.where(size > 0, size, 1.0)
    distance = abs(residual) / width
    density = dot(rows.weight, xp.maximum(1 - distance / DENSITY_REACH, 0.0))
    density /= DENSITY_REACH * width
    bell = rows.weight / (1 + distance)
    return bell * ((rows.shortage + rows.holding) * density / bell.sum())


def local_model(design: Design, current: Incumbent) -> QuadraticModel:
    """The model around `current`, for every feature."""
    weighted, weight = design.terms(current.slots), curvature(design.rows, current.fit.residual)
    weighted *= weight[None, :]
    xp, cross = array_module(weighted), dot(weighted, design.columns.T)
    present = prepend(True, (current.slots != EMPTY) & design.usable[current.slots])
    among = xp.concatenate([weighted.sum(axis=1)[:, None], cross[:, current.slots]], axis=1)
    return QuadraticModel(
        xp.where(present[None, :], among, 0.0) + xp.diag(design.penalties(current.slots)),
        cross,
        design.squares(weight) + design.ridge,
        current.fit.coef,
        design.slopes(current.fit.dual),
    )


class Eliminated(NamedTuple):
    """A model whose support is minimised out.

    Attributes:
        inverse: That of the Hessian among the support's terms.
        explained: Each feature's regression on those terms.
        schur: The curvature that each feature has left.
    """

    inverse: Float[Array, "terms terms"]
    explained: Float[Array, "terms features"]
    schur: Float[Array, " features"]


def above_rounding(schur: Array, diagonal: Array) -> Array:
    """What is left of a curvature that was `diagonal`, kept above its rounding error."""
    least = epsilon(schur) ** COLLINEAR_POWER * diagonal + tiny(schur)
    return array_module(schur).maximum(schur, least)


def _whitened(model: QuadraticModel) -> tuple[Array, Array, Float[Array, " features"]]:
    """`model_root`, its product with `model.cross`, and `Eliminated.schur`."""
    root = model_root(model.hessian)
    whitened = dot(root, model.cross)
    schur = above_rounding(model.diagonal - (whitened**2).sum(axis=0), model.diagonal)
    return root, whitened, schur


def eliminate(model: QuadraticModel) -> Eliminated:
    """Minimise `model` over the coefficients of its support."""
    root, whitened, schur = _whitened(model)
    return Eliminated(dot(root.T, root), dot(root.T, whitened), schur)


def addition_gains(slope: Float[Array, " features"], schur: Float[Array, " features"]) -> Array:
    """The fall in the model's objective from adding each feature."""
    return slope**2 / (2 * schur)


def exchange_gains(
    slope: Array, schur: Array, coef: Array, variance: Array, explained: Array
) -> tuple[Float[Array, "slots features"], Float[Array, "slots 1"]]:
    """The fall from putting each feature in each slot, and the rise from just emptying the slot.

    `coef` and `variance`, the diagonal of `Eliminated.inverse`, have an entry for each slot.
    """
    # Dropping a slot frees the part of each feature that it explained.
    pull, drop = (coef / variance)[:, None], (coef**2 / (2 * variance))[:, None]
    freed = schur[None, :] + explained**2 / variance[:, None]
    return (slope[None, :] + explained * pull) ** 2 / (2 * freed) - drop, drop


def comparable(score: Array, scale: Float[Array, ""]) -> Array:
    """`score / scale` as finite float32 numbers, with NaN as the lowest.

    They sort faster, and scores that differ by rounding alone become equal.
    """
    xp, largest = array_module(score), float(np.finfo(np.float32).max)
    relative = score / xp.where(scale > 0, scale, 1.0)
    return xp.fmin(xp.fmax(relative, -largest), largest).astype(np.float32)


def best_scores(
    score: Float[Array, " items"], scale: Float[Array, ""], count: int
) -> tuple[Int[Array, " count"], Int[Array, ""]]:
    """The positions of up to `count` highest scores, and how many of them are above `-inf`.

    Scores that are equal but for rounding come in the order of their positions.
    """
    relative = array_module(score).where(score == -np.inf, -np.inf, comparable(score, scale))
    positions = highest(relative, min(count, len(score)))
    return positions, (relative[positions] > -np.inf).sum(dtype=np.int32)


def additions(slots: Int[Array, " slots"], features: Int[Array, " list"]) -> Array:
    """`slots` with each of `features` in the first empty one."""
    xp = array_module(slots, features)
    vacancy = np.arange(len(slots)) == xp.argmax(slots == EMPTY)
    return xp.where(vacancy[None, :], features[:, None], slots[None, :])


class Shortlist(NamedTuple):
    """The most promising additions, with the predicted gain and the slope of every feature."""

    candidates: Candidates
    gain: Float[Array, " features"]
    slope: Float[Array, " features"]


def _listed_additions(current: Incumbent, gain: Array, length: Any) -> Candidates:
    """The supports with one more feature, for the `length` features of the highest `gain`."""
    features, available = best_scores(gain, current.fit.objective, LIST_LENGTH)
    length = array_module(gain).minimum(available, length)
    return Candidates.of(additions(current.slots, features), features, length)


def contenders(current: Incumbent, gain: Array, length: int) -> Candidates:
    """A cheaper shortlist: only the additions whose `gain` comes close to the best.

    `gain` is `-inf` for a feature that cannot enter.
    """
    xp, close = array_module(gain), (gain >= CONTENDER * gain.max()).sum()
    return _listed_additions(current, gain, xp.minimum(xp.maximum(close, 1), length))


@portable()
def predicted_gains(design: Design, current: Incumbent) -> tuple[Array, Array]:
    """The gain from adding each feature to `current`, `-inf` if it cannot enter; and its slope."""
    count = slots_in_use(current.slots)
    fit = current.fit._replace(coef=current.fit.coef[: count + 1])
    model = local_model(design, current._replace(slots=current.slots[:count], fit=fit))
    gain = addition_gains(model.slope, _whitened(model)[2])
    return array_module(gain).where(design.outside(current.slots), gain, -np.inf), model.slope


@portable()
def shortlist(design: Design, current: Incumbent, length: int) -> Shortlist:
    """The `length` features whose addition to `current` promises most."""
    gain, slope = predicted_gains(design, current)
    return Shortlist(_listed_additions(current, gain, length), gain, slope)
