"""Predict what adding or exchanging features would gain, from a quadratic model of the loss.

The newsvendor loss has no curvature, but its average over rows behaves as if it had. The model
takes its slope from the exact multipliers of the current fit, and its curvature from the density
of the residuals. Predictions only order the candidates; exact solves decide between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nvjax.core.design import EMPTY, Design, Rows
from nvjax.core.fit.candidates import LIST_LENGTH, Candidates, Incumbent
from nvjax.core.fit.linear_algebra import inverse_factor
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.precision import dot

# The kernel's width as a share of the mean absolute residual.
KERNEL_WIDTH = 0.15
# The density of residuals at zero is estimated from rows within this many kernel widths.
DENSITY_REACH = 4.0
# A feature with less than this share of its curvature outside the support lies in its span.
COLLINEAR = 1e-11
MODEL_JITTER = COLLINEAR / 10
# Keeps a denominator above zero without changing any other.
TINY = 1e-300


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


class PredictedGains(NamedTuple):
    """The fall in the objective from adding each feature, or from putting it in each slot."""

    add: Float[Array, " features"]
    swap: Float[Array, "slots features"]


def curvature(rows: Rows, residual: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """Each row's share of the model's curvature.

    A row's share falls off like `1 / |r|`. With that curvature, the model predicts the true gain
    of a feature that touches only that row, so rare indicators are ranked fairly.
    """
    size = jnp.sum(rows.weight * jnp.abs(residual))
    width = KERNEL_WIDTH * jnp.where(size > 0, size, 1.0)
    distance = jnp.abs(residual) / width
    density = jnp.sum(rows.weight * jnp.maximum(1 - distance / DENSITY_REACH, 0.0))
    density /= DENSITY_REACH * width
    bell = rows.weight / (1 + distance)
    return bell * ((rows.shortage + rows.holding) * density / jnp.sum(bell))


def local_model(design: Design, current: Incumbent) -> QuadraticModel:
    """The model around `current`, for every feature."""
    A, weight = design.terms(current.slots), curvature(design.rows, current.fit.residual)
    weighted = A * weight[None, :]
    pull = design.rows.weight * current.fit.dual
    products = dot(jnp.concatenate([weighted, pull[None]]), design.columns.T)
    return QuadraticModel(
        dot(weighted, A.T) + jnp.diag(design.penalties(current.slots)),
        products[:-1],
        design.squares(weight) + design.ridge,
        current.fit.coef,
        products[-1],
    )


def predict_gains(model: QuadraticModel) -> PredictedGains:
    """Minimise the model over every support that is one addition or one exchange away."""
    root = inverse_factor(model.hessian, MODEL_JITTER)
    whitened = dot(root, model.cross)
    schur = model.diagonal - jnp.sum(whitened**2, axis=0)
    schur = jnp.maximum(schur, COLLINEAR * model.diagonal) + TINY
    # Dropping slot i frees the part of each feature that it explained.
    explained = dot(root.T, whitened)[1:]
    variance, coef = jnp.sum(root**2, axis=0)[1:, None], model.coef[1:, None]
    slope = model.slope[None, :] + explained * coef / variance
    regained = slope**2 / (schur[None, :] + explained**2 / variance)
    return PredictedGains(model.slope**2 / (2 * schur), (regained - coef**2 / variance) / 2)


def best_scores(
    score: Float[Array, " items"], scale: Float[Array, ""], count: int
) -> tuple[Int[Array, " count"], Int[Array, ""]]:
    """The positions of the `count` highest scores, and how many of them are above `-inf`.

    Scores are compared in float32, relative to `scale`. That is faster, and scores that differ by
    rounding alone then come in the order of their positions.
    """
    largest = float(np.finfo(np.float32).max)
    relative = jnp.nan_to_num(score / jnp.where(scale > 0, scale, 1.0)).clip(-largest, largest)
    relative = jnp.where(score == -jnp.inf, -jnp.inf, relative).astype(jnp.float32)
    relative = jnp.pad(relative, (0, max(0, count - len(score))), constant_values=-jnp.inf)
    values, positions = jax.lax.top_k(relative, count)
    return jnp.minimum(positions, len(score) - 1), jnp.sum(values > -jnp.inf, dtype=jnp.int32)


def additions(slots: Int[Array, " slots"], features: Int[Array, " list"]) -> Array:
    """`slots` with each of `features` in the first empty one."""
    vacancy = jnp.arange(len(slots)) == jnp.argmax(slots == EMPTY)
    return jnp.where(vacancy[None, :], features[:, None], slots[None, :])


class Shortlist(NamedTuple):
    """The most promising additions, with the predicted gain and the slope of every feature."""

    candidates: Candidates
    gain: Float[Array, " features"]
    slope: Float[Array, " features"]


@kernel()
def shortlist(design: Design, current: Incumbent, length: int) -> Shortlist:
    """The `length` features whose addition to `current` promises most."""
    model = local_model(design, current)
    gain = jnp.where(design.outside(current.slots), predict_gains(model).add, -jnp.inf)
    features, available = best_scores(gain, current.fit.objective, LIST_LENGTH)
    count = jnp.minimum(available, length).astype(jnp.int32)
    candidates = Candidates(additions(current.slots, features), features, count)
    return Shortlist(candidates, gain, model.slope)
