"""A problem as the kernels read it: centred, padded to one of a few shapes, and on the device.

Padding rows have weight zero and padding columns are zero, so neither changes any result. Problems
of about the same size then share compiled code.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from nvjax.core.interior_point import Rows
from nvjax.core.problem import Problem, shares
from nvjax.core.validation import Floats, Indices

# Marks a slot of a support that holds no feature.
EMPTY = -1
# Large sizes are rounded up to one of this many steps per doubling, wasting at most 12.5%.
STEPS_PER_DOUBLING = 8
# Up to this many rows, compiling costs far more than coarse padding of the columns does.
FEW_ROWS = 4096
# XLA reads host memory in place only if it starts on a multiple of this many bytes.
ALIGNMENT = 64
# Numbers in a block of rows that stays in the processor's cache while it is worked on.
BLOCK = 2**15
# A column whose spread is below this share of its mean varies by rounding alone.
CONSTANT_SPREAD = 1e-15
# The same for a variance, as a share of the second moment that it is subtracted from.
CONSTANT_VARIANCE = 1e-9


class Design(NamedTuple):
    """Centred features, with a ridge penalty for each and a mask of those that vary."""

    X: Float[Array, "rows features"]
    ridge: Float[Array, " features"]
    usable: Bool[Array, " features"]
    rows: Rows

    def terms(self, slots: Int[Array, " slots"]) -> Float[Array, "terms rows"]:
        """The intercept's ones, then the column in each slot; zeros for an empty slot."""
        present = (slots != EMPTY) & self.usable[slots]
        columns = jnp.where(present[:, None], self.X[:, slots].T, 0.0)
        return jnp.concatenate([jnp.ones_like(self.rows.demand)[None], columns])

    def penalties(self, slots: Int[Array, " slots"]) -> Float[Array, " terms"]:
        """The ridge penalty on each of `terms(slots)`."""
        return jnp.pad(self.ridge[slots], (1, 0))

    def outside(self, slots: Int[Array, " slots"]) -> Bool[Array, " features"]:
        """The usable features that are in no slot."""
        return self.usable.at[jnp.where(slots == EMPTY, len(self.usable), slots)].set(
            False, mode="drop"
        )


class Moments(NamedTuple):
    """Weighted means and standard deviations of columns; 0 for a constant column's deviation."""

    mean: Floats
    spread: Floats


def bucket(size: int, step: int) -> int:
    """`size` rounded up to a multiple of `step`, or of a coarser step when it is large."""
    step = max(step, 2 ** max(size, 1).bit_length() // (2 * STEPS_PER_DOUBLING))
    return step * max(1, math.ceil(size / step))


def padded_shape(rows: int, features: int) -> tuple[int, int]:
    """The shape that the kernels are compiled for."""
    return bucket(rows, 64), bucket(features, 32 if rows <= FEW_ROWS else 4)


def slot_count(features: int) -> int:
    """The number of slots that hold a support of up to `features` features."""
    return max(8, bucket(features + 1, 4)) - 1


def to_slots(support: Any, count: int) -> NDArray[np.int32]:
    """`support` followed by empty slots."""
    slots = np.full(count, EMPTY, np.int32)
    slots[: len(support)] = support
    return slots


def to_support(slots: Any) -> Indices:
    """The features in `slots`, in their order."""
    held = np.asarray(slots, np.intp)
    return np.extract(held != EMPTY, held)


def padded(values: NDArray[Any], length: int) -> NDArray[Any]:
    """A vector followed by zeros."""
    result = np.zeros(length, values.dtype)
    result[: len(values)] = values
    return result


def column_moments(X: Floats, weight: Floats, centred: Floats | None = None) -> Moments:
    """The moments of `X` under weights that sum to one, writing `X - mean` to `centred`."""
    mean = weight @ X
    first, second = np.zeros_like(mean), np.zeros_like(mean)
    step = max(8, BLOCK // max(X.shape[1], 1))
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, len(X), step):
            rows = slice(start, start + step)
            block = np.subtract(X[rows], mean, out=None if centred is None else centred[rows])
            first += weight[rows] @ block
            second += weight[rows] @ np.square(block)
    if not np.isfinite(second).all():
        raise ValueError(
            f"X has values too large to square in column {np.argmin(np.isfinite(second))}. "
            "Rescale that column."
        )
    # The mean is off by rounding, which `first` measures.
    variance = second - first**2
    spread = np.sqrt(np.maximum(variance, 0.0))
    varies = (variance > CONSTANT_VARIANCE * second) & (spread > CONSTANT_SPREAD * np.abs(mean))
    return Moments(mean, np.where(varies, spread, 0.0))


def centred_demand(y: Any, weight: Any) -> Any:
    """Demand less its weighted mean, and exactly zero if it is constant. NumPy or JAX."""
    shifted = y - y[weight.argmax()]
    return shifted - (weight * shifted).sum()


def padded_rows(problem: Problem, length: int) -> Rows:
    """The centred demand, weights and costs of `problem` on `length` rows, still on the host."""
    weight = shares(problem.sample_weight, problem.n_rows)
    parts: list[Any] = [padded(centred_demand(problem.y, weight), length), padded(weight, length)]
    return Rows(*parts, *np.array([problem.shortage_cost, problem.holding_cost]))


def centred_features(X: Floats, weight: Floats, length: int = 0) -> tuple[Floats, Moments]:
    """`X` centred and padded to at least `length` rows, where XLA on a CPU needs no copy of it."""
    rows, features = X.shape
    shape = padded_shape(max(rows, length), features)
    raw = np.empty(math.prod(shape) + ALIGNMENT // 8)
    offset = -raw.ctypes.data % ALIGNMENT // 8
    buffer = raw[offset : offset + math.prod(shape)].reshape(shape)
    buffer[rows:], buffer[:rows, features:] = 0.0, 0.0
    return buffer, column_moments(X, weight, buffer[:rows, :features])


def with_demand(design: Design, problem: Problem) -> Design:
    """`design` with the demand, costs and gamma of a problem that has the same features."""
    length, width = design.X.shape
    ridge, rows = jax.device_put((np.full(width, 1 / problem.gamma), padded_rows(problem, length)))
    return design._replace(ridge=ridge, rows=rows)


def prepare(problem: Problem) -> Design:
    """Put `problem` on the device. Call it with 64-bit arrays enabled."""
    weight = shares(problem.sample_weight, problem.n_rows)
    X, moments = centred_features(problem.X, weight)
    length, width = X.shape
    rows = padded_rows(problem, length)
    parts = (X, np.full(width, 1 / problem.gamma), padded(moments.spread > 0, width), rows)
    return Design(*jax.device_put(parts))
