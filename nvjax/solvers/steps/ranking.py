"""Predict what adding or exchanging features would gain, from a quadratic model of the loss.

The newsvendor loss has no curvature, but its average over rows behaves as if it had. The model
takes its slope from the exact multipliers of the current fit, and its curvature from the density
of the residuals. An indicator is judged by its true gain too. Predictions say which candidates to
solve first and how many; exact solves decide between them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nvjax.core.arrays import Array
from nvjax.core.box import Box
from nvjax.core.design import EMPTY, Design, Rows, padded, slots_in_use, weighted_squares
from nvjax.core.fit.candidates import LIST_LENGTH, Candidates, Incumbent
from nvjax.core.fit.linear_algebra import inverse_factor
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import cond, highest, prepend
from nvjax.core.runtime.precision import array_module, dot, epsilon, tiny
from nvjax.solvers.steps.indicators import Shifts

# A row's curvature is halved at a residual of this share of the mean absolute residual.
HALF_WIDTH = 0.15
# The density of residuals at zero is estimated from rows within this many such widths.
DENSITY_REACH = 4.0
# A feature lies in the support's span if the share of its curvature outside it is below the machine
# epsilon to this power: 1e-11 in float64.
COLLINEAR_POWER = 0.7
# On synthetic data, the best addition is among the five most promising about 95% of the time.
SHORTLIST = 5
# Where solves are dear, this many are always made, and the others only if they may win.
FEWEST_SOLVED = 2
# Past its start, a list of additions goes on while this many times a predicted gain would beat the
# best that was solved. Lopsided costs make every prediction worse, and raise the factor to the root
# of their ratio.
OPTIMISM = 1.5
# The same for an indicator, whose gain is less certain.
INDICATOR_OPTIMISM = 3.0
# A hope counts only if it beats the best that was solved by this share of the objective.
MATERIAL = 2e-3
# The quadratic model's share in an indicator's predicted gain. The rest is its gain from a shift.
MODEL_SHARE = 0.1
# Refitting the support multiplies the gain from a shift by at most this.
LARGEST_REFIT = 10.0


class QuadraticModel(NamedTuple):
    """The model at a policy that is optimal on its own support.

    Attributes:
        hessian: Curvature among the support's terms, ridge included.
        cross: Curvature between each term and each feature.
        diagonal: Each feature's own curvature, ridge included.
        coef: The policy's coefficients.
        slope: The rate at which the loss falls with each feature's coefficient.
        shift_gain: What each indicator gains by moving its own rows alone.
    """

    hessian: Float[Array, "terms terms"]
    cross: Float[Array, "terms features"]
    diagonal: Float[Array, " features"]
    coef: Float[Array, " terms"]
    slope: Float[Array, " features"]
    shift_gain: Float[Array, " features"]


def model_root(hessian: Float[Array, "terms terms"]) -> Float[Array, "terms terms"]:
    """The inverse Cholesky factor of a model's curvature, which may be singular."""
    return inverse_factor(hessian, epsilon(hessian) ** COLLINEAR_POWER / 10)


def curvature(rows: Rows, residual: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """Each row's share of the model's curvature.

    A row's share falls off like `1 / |r|`. With that curvature, the model predicts the true gain
    of a feature that touches only that row, so rare indicators are ranked fairly.
    """
    xp = array_module(residual)
    size = dot(rows.weight, abs(residual))
    width = HALF_WIDTH * xp.where(size > 0, size, 1.0)
    distance = abs(residual) / width
    density = dot(rows.weight, xp.maximum(1 - distance / DENSITY_REACH, 0.0))
    density /= DENSITY_REACH * width
    bell = rows.weight / (1 + distance)
    return bell * ((rows.shortage + rows.holding) * density / bell.sum())


def _own_curvature(design: Design, weight: Array, sums: Array) -> Float[Array, " features"]:
    """The weighted sum of squares of each feature, given its weighted sum."""
    others = design.usable & ~design.is_indicator
    if array_module(others) is not np or design.is_stored or 2 * others.sum() > len(others):
        return design.squares(weight)
    # An indicator's square is linear in it, which saves NumPy most of a pass over `X`.
    low = design.lowest
    high = design.highest
    squares = (low + high) * sums - low * high * weight.sum()
    squares[others] = weighted_squares(design.columns[others], weight)
    return squares


def _products(design: Design, factors: list[Array]) -> Float[Array, "factors features"]:
    """Each row of the `factors` times each feature, with `X` read only once."""
    all_factors = array_module(design.columns).concatenate(factors)
    return dot(design.columns, all_factors.T).T


def local_model(design: Design, current: Incumbent) -> QuadraticModel:
    """The model around `current`, for every feature."""
    xp = array_module(design.columns)
    rows = design.rows
    fit = current.fit
    weight = curvature(rows, fit.residual)
    slots = current.slots[: slots_in_use(current.slots)]
    terms = len(slots) + 1
    weighted = design.terms(slots) * weight[None, :]
    # One pass over `X` gives a row of `cross` for each term, then the slopes, then any savings.
    factors = [weighted, (rows.weight * fit.dual)[None]]

    def without_shifts() -> tuple[Array, Array]:
        return _products(design, factors), 0 * design.variance

    def with_shifts() -> tuple[Array, Array]:
        shifts = Shifts.around(fit.residual, rows)
        products = _products(design, [*factors, shifts.saving])
        savings = products[terms + 1 :]
        return products[: terms + 1], shifts.gains(design, savings)

    products, shift_gain = cond(design.is_indicator.any(), with_shifts, without_shifts)
    cross = padded(products[:terms], len(fit.coef))
    slope = products[terms]

    present = prepend(True, (current.slots != EMPTY) & design.usable[current.slots])
    with_intercept = padded(weighted.sum(axis=1), len(fit.coef))
    among = xp.concatenate([with_intercept[:, None], cross[:, current.slots]], axis=1)
    return QuadraticModel(
        hessian=xp.where(present[None, :], among, 0.0) + xp.diag(design.penalties(current.slots)),
        cross=cross,
        diagonal=_own_curvature(design, weight, cross[0]) + design.ridge,
        coef=fit.coef,
        slope=slope,
        shift_gain=shift_gain,
    )


def corrected_slopes(design: Design, model: QuadraticModel, schur: Array) -> Array:
    """The slopes at which the model predicts about the true gain of each indicator."""
    xp = array_module(schur)
    from_shift = 2 * model.shift_gain * xp.minimum(model.diagonal, LARGEST_REFIT * schur)
    size = xp.sqrt(MODEL_SHARE * model.slope**2 + (1 - MODEL_SHARE) * from_shift)
    return xp.where(design.is_indicator, xp.copysign(size, model.slope), model.slope)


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


class _Whitened(NamedTuple):
    """`model_root`, its product with the model's `cross`, and `Eliminated.schur`."""

    root: Float[Array, "terms terms"]
    cross: Float[Array, "terms features"]
    schur: Float[Array, " features"]


def _whitened(model: QuadraticModel) -> _Whitened:
    root = model_root(model.hessian)
    cross = dot(root, model.cross)
    schur = above_rounding(model.diagonal - (cross**2).sum(axis=0), model.diagonal)
    return _Whitened(root=root, cross=cross, schur=schur)


def eliminate(model: QuadraticModel) -> Eliminated:
    """Minimise `model` over the coefficients of its support."""
    whitened = _whitened(model)
    return Eliminated(
        inverse=dot(whitened.root.T, whitened.root),
        explained=dot(whitened.root.T, whitened.cross),
        schur=whitened.schur,
    )


def addition_gains(slope: Array, schur: Array, box: Box | None) -> Float[Array, "*batch features"]:
    """The fall in the model's objective from adding each feature, within its limits."""
    return slope**2 / (2 * schur) if box is None else box.gain(slope, schur)


class ExchangeGains(NamedTuple):
    """The `gain` from putting each feature in each slot, and the `loss` from just emptying it."""

    gain: Float[Array, "slots features"]
    loss: Float[Array, "slots 1"]


def exchange_gains(
    slope: Array, schur: Array, *, coef: Array, variance: Array, explained: Array, box: Box | None
) -> ExchangeGains:
    """What each exchange does to the model's objective.

    `coef` and `variance`, the diagonal of `Eliminated.inverse`, have an entry for each slot.
    """
    pull = (coef / variance)[:, None]
    loss = (coef**2 / (2 * variance))[:, None]
    # Dropping a slot frees the part of each feature that it explained.
    freed = schur[None, :] + explained**2 / variance[:, None]
    regained = addition_gains(slope[None, :] + explained * pull, freed, box)
    return ExchangeGains(gain=regained - loss, loss=loss)


def comparable(score: Array, scale: Float[Array, ""]) -> Array:
    """`score / scale` as finite float32 numbers, with NaN as the lowest.

    They sort faster, and scores that differ by rounding alone become equal.
    """
    xp = array_module(score)
    largest = float(np.finfo(np.float32).max)
    relative = score / xp.where(scale > 0, scale, 1.0)
    return xp.fmin(xp.fmax(relative, -largest), largest).astype(np.float32)


def best_scores(
    score: Float[Array, " items"], scale: Float[Array, ""], count: int
) -> tuple[Int[Array, " count"], Int[Array, ""]]:
    """The positions of up to `count` highest scores, and how many of them are above `-inf`.

    Scores that are equal but for rounding come in the order of their positions.
    """
    xp = array_module(score)
    relative = xp.where(score == -np.inf, -np.inf, comparable(score, scale))
    positions = highest(relative, min(count, len(score)))
    available = (relative[positions] > -np.inf).sum(dtype=np.int32)
    return positions, available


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


def hoped_gains(design: Design, gain: Float[Array, " features"]) -> Float[Array, " features"]:
    """The most that each feature seems able to gain, if `gain` is predicted."""
    xp = array_module(gain)
    optimism = xp.where(design.is_indicator, INDICATOR_OPTIMISM, OPTIMISM)
    return xp.maximum(optimism, design.rows.cost_ratio() ** 0.5) * gain


def listed_additions(current: Incumbent, gain: Array, hoped: Array, least: int) -> Candidates:
    """Supports with one more feature: at `least` so many by their `gain`, then others that may win.

    `gain` is `-inf` for a feature that cannot enter. `hoped` is from `hoped_gains`.
    """
    xp = array_module(gain)
    objective = current.fit.objective
    features, available = best_scores(gain, objective, LIST_LENGTH)
    place = np.arange(len(features))
    reach = (1 + MATERIAL) * objective - hoped[features]
    hopes = xp.where(place < available, reach, np.inf)
    hopes = xp.where(place < least, -np.inf, hopes)
    order = xp.argsort(comparable(hopes, objective), stable=True)
    features = features[order]
    supports = additions(current.slots, features)
    return Candidates.of(supports, keys=features, length=available, hopes=hopes[order])


@portable()
def shortlist(design: Design, current: Incumbent, least: int) -> Shortlist:
    """The features whose addition to `current` promises most; see `listed_additions`."""
    xp = array_module(design.columns)
    model = local_model(design, current)
    schur = _whitened(model).schur
    gain = addition_gains(corrected_slopes(design, model, schur), schur, design.box)
    gain = xp.where(design.outside(current.slots), gain, -np.inf)
    candidates = listed_additions(current, gain, hoped_gains(design, gain), least)
    return Shortlist(candidates, gain=gain, slope=model.slope)
