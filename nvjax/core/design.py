"""A problem as the kernels read it: centred, padded to one of a few shapes, and on the device.

On a CPU, "on the device" means in NumPy arrays; see `runtime.compiling`. A design whose `X`
is a `Storage` is in NumPy on any device, and only the columns that a step picks become dense.

Padding rows have weight zero and padding columns are zero, so neither changes any result. Problems
of about the same size then share compiled code.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from nvjax.core.arrays import Floats, Indices, rounded_up
from nvjax.core.box import Box, of_terms, some_of
from nvjax.core.losses import pinball
from nvjax.core.problem import Problem, costs_of, weights_of
from nvjax.core.runtime.devices import on_device
from nvjax.core.runtime.memory import BYTES_PER_NUMBER
from nvjax.core.runtime.portable import prepend, put
from nvjax.core.runtime.precision import array_module, dot, epsilon
from nvjax.core.runtime.threads import for_blocks
from nvjax.core.scaling import centred_demand, centred_spread, spread_from
from nvjax.core.storage.access import storage_of
from nvjax.core.storage.base import Storage
from nvjax.core.storage.columns import StoredColumns

# Marks a slot of a support that holds no feature.
EMPTY = -1
# Large sizes are rounded up to one of this many steps per doubling, wasting at most 12.5%.
STEPS_PER_DOUBLING = 8
# Rows are padded to a multiple of this.
ROW_STEP = 64
# Up to this many rows, compiling costs far more than coarse padding of the columns does.
FEW_ROWS = 4096
# On so few rows, features are padded to a multiple of this.
COARSE_FEATURE_STEP = 32
# On more rows each column of padding costs time, so they are padded to a multiple of this.
FINE_FEATURE_STEP = 4
# The terms of a fit are padded to a multiple of this.
TERM_STEP = 4
# Small budgets all get this many terms, and so share their kernels.
FEWEST_TERMS = 8
# A coarse padding of the terms doubles up to this many, and then goes in steps of at least that.
COARSE_TERM_STEP = 16
# It has this many steps per doubling.
COARSE_STEPS_PER_DOUBLING = 4
# XLA reads host memory in place only if it starts on a multiple of this many bytes.
ALIGNMENT = 64
# A cost below this many machine epsilons of the featureless cost is rounding error.
ZERO_COST = 8.0
# No row's barrier is weaker than that of a row with this share of the mean weight.
LEAST_BARRIER = 0.05
# A feature has just two values if its variance is the most that its range allows, to within the
# machine epsilon to this power.
TWO_VALUES_POWER = 0.6
# `X` is transposed in tiles, which stay in the processor's cache. A tile has at least this height.
TILE_ROWS = 1024
# A tile has this width.
TILE_COLUMNS = 64


class Rows(NamedTuple):
    """Each row's demand and weight, and the two costs. The weights sum to one."""

    demand: Float[Array, " rows"]
    weight: Float[Array, " rows"]
    shortage: Float[Array, ""]
    holding: Float[Array, ""]

    def cost(self, residual: Float[Array, " rows"]) -> Float[Array, ""]:
        """The weighted mean newsvendor cost of `residual`, demand minus order."""
        return dot(self.weight, pinball(residual, self.shortage, self.holding))

    def cost_ratio(self) -> Any:
        """The higher of the two costs over the lower."""
        ratio = self.shortage / self.holding
        return array_module(ratio).maximum(ratio, 1 / ratio)

    def barrier_factor(self) -> Float[Array, " rows"]:
        """How much stronger than its weight each row's barrier is in an interior point method.

        A row of almost no weight would otherwise hug its boundary, and shorten every step.
        """
        xp = array_module(self.weight)
        has_weight = self.weight > 0
        least = LEAST_BARRIER / has_weight.sum(dtype=self.weight.dtype)
        factor: Array = xp.where(has_weight, xp.maximum(least / self.weight, 1.0), 1.0)
        return factor

    def roundoff(self) -> Float[Array, ""]:
        """The cost below which a policy fits exactly, to working precision."""
        spread = dot(self.weight, abs(self.demand))
        return ZERO_COST * epsilon(spread) * (self.shortage + self.holding) * spread


class ColumnSummary(NamedTuple):
    """Each column's mean, its variance, which is 0 for a constant, and its range once centred."""

    mean: Float[Any, " features"]
    variance: Float[Any, " features"]
    lowest: Float[Any, " features"]
    highest: Float[Any, " features"]


class Design(NamedTuple):
    """Centred features, with a ridge penalty for each and a mask of those that vary.

    Each feature is a row of `columns`, so that picking some reads memory in order, which is 15
    times faster. `mean` is what centring took off, and tells how precise the columns are.
    `lowest` and `highest` are the range of each centred feature. `box` limits the coefficients.
    """

    columns: Float[Array, "features rows"]
    ridge: Float[Array, " features"]
    usable: Bool[Array, " features"]
    rows: Rows
    variance: Float[Array, " features"]
    mean: Float[Array, " features"]
    lowest: Float[Array, " features"]
    highest: Float[Array, " features"]
    box: Box | None

    @classmethod
    def of(
        cls, columns: Any, summary: ColumnSummary, ridge: Any, rows: Rows, box: Box | None
    ) -> "Design":
        """The design of centred `columns` that all have the same `ridge`."""
        usable = summary.variance > 0
        if box is not None:
            usable &= box.has_room
        return cls(
            columns=columns,
            ridge=ridge + 0 * summary.variance,
            usable=usable,
            rows=rows,
            variance=summary.variance,
            mean=summary.mean,
            lowest=summary.lowest,
            highest=summary.highest,
            box=box,
        )

    @property
    def is_indicator(self) -> Bool[Array, " features"]:
        """Which features take just two values."""
        largest_variance = -self.lowest * self.highest
        tolerance = epsilon(largest_variance) ** TWO_VALUES_POWER
        has_two_values: Array = self.variance >= (1 - tolerance) * largest_variance
        return self.usable & has_two_values

    @property
    def is_stored(self) -> bool:
        """Whether the columns are `StoredColumns`, which no kernel can take."""
        return isinstance(self.columns, StoredColumns)

    @property
    def slope_sizes(self) -> Float[Array, " features"]:
        """The size of each feature, as it counts for the rounding error of its slope."""
        size: Array = array_module(self.variance).sqrt(self.variance)
        columns: Any = self.columns
        return size * columns.rounding if self.is_stored else size

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of features, padding included."""
        features, rows = self.columns.shape
        return rows, features

    def of_features(self, chosen: Any) -> "Design":
        """The design of some of the features."""
        return Design(
            columns=self.columns[chosen],
            ridge=self.ridge[chosen],
            usable=self.usable[chosen],
            rows=self.rows,
            variance=self.variance[chosen],
            mean=self.mean[chosen],
            lowest=self.lowest[chosen],
            highest=self.highest[chosen],
            box=some_of(self.box, chosen),
        )

    def slopes(self, a: Float[Array, "*batch rows"]) -> Float[Array, "*batch features"]:
        """The rate at which the loss falls with each coefficient, under the multipliers `a`."""
        weight = array_module(a).broadcast_to(self.rows.weight, a.shape)
        # With the operands the other way round, XLA would copy the matrix to transpose it.
        return dot(self.columns, (weight * a).T).T

    def squares(self, weight: Float[Array, " rows"]) -> Float[Array, " features"]:
        """The weighted sum of squares of each feature."""
        columns: Any = self.columns
        squares: Array = (
            columns.squares(weight) if self.is_stored else weighted_squares(columns, weight)
        )
        return squares

    def terms(self, slots: Int[Array, " slots"]) -> Float[Array, "terms rows"]:
        """The intercept's ones, then the column in each slot; zeros for an empty slot."""
        absent = prepend(False, (slots == EMPTY) | ~self.usable[slots])
        terms = self.columns[prepend(0, slots)]
        if isinstance(terms, np.ndarray):  # This saves two copies of the columns.
            terms[0] = 1.0
            terms[absent] = 0.0
            return terms
        return jnp.where(absent[:, None], 0.0, terms.at[0].set(1.0))

    def sizes(self, slots: Int[Array, " slots"]) -> Float[Array, " terms"]:
        """The root mean square of each of `terms(slots)`."""
        present = (slots != EMPTY) & self.usable[slots]
        size: Array = prepend(1.0, array_module(present).sqrt(self.variance[slots]) * present)
        return size

    def penalties(self, slots: Int[Array, " slots"]) -> Float[Array, " terms"]:
        """The ridge penalty on each of `terms(slots)`."""
        ridge: Array = prepend(0.0, self.ridge[slots])
        return ridge

    def limits(self, slots: Int[Array, " slots"]) -> Box | None:
        """The limits on the coefficient of each of `terms(slots)`."""
        return of_terms(some_of(self.box, slots))

    def outside(self, slots: Int[Array, " slots"]) -> Bool[Array, " features"]:
        """The usable features that are in no slot."""
        held: Array = membership(slots, len(self.usable))
        return self.usable & ~held


def membership(slots: Int[Any, " slots"], features: int) -> Bool[Any, " features"]:
    """Which of the features are in a slot."""
    # An empty slot marks a spare entry at the end.
    return put(np.zeros(features + 1, bool), slots, True)[:features]


def weighted_squares(A: Float[Array, "terms rows"], weight: Float[Array, " rows"]) -> Array:
    """The weighted sum of squares of each row of `A`, without a copy of `A`."""
    if array_module(A, weight) is jnp:
        return jnp.sum(A * A * weight[None, :], axis=1)
    sums: Array = np.einsum("ij,ij,j->i", A, A, weight)
    return sums


def bucket(size: int, step: int) -> int:
    """`size` rounded up to a multiple of `step`, or of a coarser step when it is large."""
    next_power_of_two = 2 ** max(size, 1).bit_length()
    step = max(step, next_power_of_two // (2 * STEPS_PER_DOUBLING))
    return step * max(1, math.ceil(size / step))


def padded_length(rows: int) -> int:
    """The number of rows that the kernels are compiled for."""
    return bucket(rows, ROW_STEP)


def padded_shape(rows: int, features: int) -> tuple[int, int]:
    """The shape that the kernels are compiled for."""
    feature_step = COARSE_FEATURE_STEP if rows <= FEW_ROWS else FINE_FEATURE_STEP
    return padded_length(rows), bucket(features, feature_step)


def slot_count(features: int) -> int:
    """The number of slots that hold a support of up to `features` features."""
    terms = max(FEWEST_TERMS, bucket(features + 1, TERM_STEP))
    return terms - 1  # The intercept needs no slot.


def coarse_slot_count(features: int) -> int:
    """`slot_count` for supports of very different sizes, which must share a few compiled fits."""
    power_of_two: int = max(FEWEST_TERMS, 2 ** features.bit_length())
    step = min(power_of_two, max(COARSE_TERM_STEP, power_of_two // (2 * COARSE_STEPS_PER_DOUBLING)))
    return rounded_up(features + 1, step) - 1


def to_slots(support: Any, count: int) -> NDArray[np.int32]:
    """`support` followed by empty slots."""
    slots = np.full(count, EMPTY, np.int32)
    slots[: len(support)] = support
    return slots


def slots_in_use(slots: Int[Array, " slots"]) -> int:
    """How many of the first slots hold all the features.

    Leaving out the others saves NumPy their zeros. Compiled code has fixed shapes, and needs all.
    """
    if array_module(slots) is jnp:
        return len(slots)
    last_filled = np.flatnonzero(slots != EMPTY).max(initial=-1)
    return int(last_filled) + 1


def to_support(slots: Any) -> Indices:
    """The features in `slots`, in their order."""
    held = np.asarray(slots, np.intp)
    return np.extract(held != EMPTY, held)


def padded(values: Any, length: int, fill: Any = 0, axis: int = 0) -> Any:
    """`values`, followed along one axis by `fill`. NumPy or JAX."""
    xp = array_module(values)
    shape = list(values.shape)
    shape[axis] = length - shape[axis]
    return xp.concatenate([values, xp.full(shape, fill, values.dtype)], axis)


def raw_rows(problem: Problem) -> Rows:
    """The demand, weights and costs of `problem`, on the host."""
    weight: Any = weights_of(problem)
    shortage, holding = np.array(costs_of(problem))  # Unlike Python's floats, these have a dtype.
    return Rows(demand=problem.y, weight=weight, shortage=shortage, holding=holding)


def padded_rows(problem: Problem, length: int) -> Rows:
    """`raw_rows` with the demand centred, on `length` rows."""
    rows = raw_rows(problem)
    demand = centred_demand(rows.demand, rows.weight)
    return rows._replace(demand=padded(demand, length), weight=padded(rows.weight, length))


def _transpose(X: Floats, columns: Floats) -> None:
    """Write `X.T` to `columns`."""

    def copy(rows: slice) -> None:
        for first in range(0, len(columns), TILE_COLUMNS):
            some = slice(first, first + TILE_COLUMNS)
            columns[some, rows] = X[rows, some].T

    for_blocks(copy, count=len(X), numbers_each=len(columns), least=TILE_ROWS)


def _centre(columns: Floats, weight: Floats) -> ColumnSummary:
    """Take each column's weighted mean off it, in place."""
    features, rows = columns.shape
    mean = np.zeros(features)
    first_moment = np.zeros(features)
    second_moment = np.zeros(features)
    lowest = np.zeros(features)
    highest = np.zeros(features)

    def centre(some: slice) -> None:
        block = columns[some]
        # BLAS would start threads of its own, which compete with ours.
        mean[some] = np.einsum("ij,j->i", block, weight)
        block -= mean[some, None]
        weighted = block * weight
        first_moment[some] = weighted.sum(axis=1)
        second_moment[some] = np.einsum("ij,ij->i", block, weighted)
        lowest[some] = block.min(axis=1)
        highest[some] = block.max(axis=1)

    for_blocks(centre, count=features, numbers_each=rows)
    variance = spread_from(mean, first_moment, second_moment) ** 2
    return ColumnSummary(mean=mean, variance=variance, lowest=lowest, highest=highest)


def _aligned_empty(size: int) -> Floats:
    """`np.empty(size)`, in memory that starts on a multiple of `ALIGNMENT`."""
    raw = np.empty(size + ALIGNMENT // BYTES_PER_NUMBER)
    bytes_to_skip = -raw.ctypes.data % ALIGNMENT
    first = bytes_to_skip // BYTES_PER_NUMBER
    return raw[first : first + size]


def centred_columns(X: Floats, weight: Floats, length: int = 0) -> tuple[Floats, ColumnSummary]:
    """`Design.columns` on at least `length` rows, in memory that XLA on a CPU need not copy."""
    rows, features = X.shape
    length, width = padded_shape(max(rows, length), features)
    buffer = _aligned_empty(length * width).reshape(width, length)
    _transpose(X, buffer[:features, :rows])
    summary = _centre(buffer[:features, :rows], weight)
    buffer[features:] = 0.0
    buffer[:features, rows:] = 0.0
    return buffer, ColumnSummary._make(padded(part, width) for part in summary)


def _stored_columns(storage: Storage, weight: Floats) -> tuple[StoredColumns, ColumnSummary]:
    """`centred_columns` for features that stay as they are stored."""
    length, width = padded_shape(*storage.shape)
    centred, mean = storage.centred(weight)
    lowest, highest = centred.extremes()
    variance = centred_spread(centred, mean, weight) ** 2
    summary = ColumnSummary(mean=mean, variance=variance, lowest=lowest, highest=highest)
    columns = StoredColumns(centred, width, length)
    return columns, ColumnSummary._make(padded(part, width) for part in summary)


def padded_box(problem: Problem, width: int) -> Box | None:
    """The limits on the coefficients of `problem`, for a design that is `width` wide."""
    box: Box | None = problem.coef_bounds
    return None if box is None else box.padded(width)


def with_demand(design: Design, problem: Problem) -> Design:
    """`design` with the demand, costs and gamma of a problem with the same features and limits."""
    length, width = design.shape
    ridge: Any = np.full(width, 1 / problem.gamma)
    rows = padded_rows(problem, length)
    if not design.is_stored:
        ridge = on_device(ridge)
        rows = on_device(rows)
    return design._replace(ridge=ridge, rows=rows)


def prepare(problem: Problem) -> Design:
    """Put `problem` on the device. Call it with 64-bit arrays enabled."""
    storage = storage_of(problem.X)
    columns: Floats | StoredColumns
    if storage is None:
        columns, summary = centred_columns(problem.X, weights_of(problem))
    else:
        columns, summary = _stored_columns(storage, weights_of(problem))
    rows = padded_rows(problem, columns.shape[1])
    box = padded_box(problem, len(columns))
    design = Design.of(columns, summary, 1 / problem.gamma, rows, box)
    if storage is None:
        design = on_device(design)
    return design
