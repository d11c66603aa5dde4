"""A JAX array that stays spread over its devices, which may belong to several processes.

Each device works through its own share, a block of rows at a time, so it never copies that share.
Every result comes back to each process in full. All of them then take the same next step.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from nvjax.core.arrays import Floats, Indices, rounded_up
from nvjax.core.runtime.batching import padded_positions
from nvjax.core.runtime.precision import dot, in_float64, is_traced
from nvjax.core.storage.base import Extremes, Storage

# A block of a device's share has about this many numbers, which is enough to keep a GPU busy.
BLOCK_NUMBERS = 2**20
# It is at most this part of the share, so that its copy in float64 is small beside the share.
FEWEST_BLOCKS = 16
# Columns are read this many at a time, so that one kernel is compiled.
COLUMNS_AT_ONCE = 8
# For the same reason, several vectors are padded to a multiple of this.
VECTOR_STEP = 8
# The host keeps this many of the columns that it read last. Candidates share most of theirs.
RECENT_COLUMNS = 64


def is_sharded(X: Any) -> bool:
    """Whether `X` is a real matrix, not traced, of which a mesh's devices hold different parts."""
    if not isinstance(X, jax.Array) or is_traced(X) or X.ndim != 2 or jnp.iscomplexobj(X):
        return False
    return isinstance(X.sharding, NamedSharding) and not X.is_fully_replicated


@in_float64
def gathered(values: jax.Array) -> Any:
    """`values` on the host, also if other processes hold parts of it. They must call this too."""
    if values.is_fully_addressable or values.is_fully_replicated:
        return np.asarray(values)
    return multihost_utils.process_allgather(values, tiled=True)


class Placement(NamedTuple):
    """The `mesh`, and those of its axes over which the rows and the features are split."""

    mesh: Any
    rows: tuple[str, ...]
    features: tuple[str, ...]

    @classmethod
    def of(cls, X: Any) -> "Placement":
        """Where the sharded matrix `X` lies."""
        rows, features = [*X.sharding.spec, None, None][:2]
        return cls(X.sharding.mesh, rows=_axis_names(rows), features=_axis_names(features))

    def placed(self, values: Any, axes: tuple[str, ...]) -> jax.Array:
        """`values`, which every process has, with its first axis split over `axes`."""
        sharding = NamedSharding(self.mesh, PartitionSpec(axes))
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    def on_each_share(self, function: Callable[..., Any], *others: tuple[str, ...]) -> Any:
        """`function` of a share of the matrix, and of vectors split over the `others` axes."""
        in_specs = (PartitionSpec(self.rows, self.features), *map(PartitionSpec, others))
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=in_specs, out_specs=PartitionSpec(), check_vma=False
        )


def _axis_names(entry: Any) -> tuple[str, ...]:
    if entry is None:
        return ()
    return entry if isinstance(entry, tuple) else (entry,)


def _joined(part: Array, axes: tuple[str, ...], axis: int = 0) -> Array:
    """Every device's `part`, one after the other."""
    whole: Array = jax.lax.all_gather(part, axes, axis=axis, tiled=True) if axes else part
    return whole


def _over_blocks(
    add: Callable[[Any, Array, Array], Any], total: Any, share: Array, vectors: Array
) -> Any:
    """`add(total, block, its vectors)` for each block of rows. A row counts once in `vectors`."""
    rows, features = share.shape
    height = max(min(BLOCK_NUMBERS // features, rows // FEWEST_BLOCKS), 1)

    def step(number: Array, total: Any) -> Any:
        # The last block overlaps the one before it.
        first = jnp.minimum(number * height, rows - height)
        is_new = first + jnp.arange(height) >= number * height
        block = jax.lax.dynamic_slice_in_dim(share, first, height).astype(vectors.dtype)
        own = jax.lax.dynamic_slice_in_dim(vectors, first, height)
        return add(total, block, jnp.where(is_new[:, None], own, 0.0))

    return jax.lax.fori_loop(0, rounded_up(rows, height) // height, step, total)


@partial(jax.jit, static_argnames=("power", "placement"))
def power_products(
    X: Float[Array, "rows features"],
    shift: Float[Array, " features"],
    factor: Float[Array, " features"],
    vectors: Float[Array, "rows vectors"],
    power: int,
    placement: Placement,
) -> Float[Array, "features vectors"]:
    """Each column of `((X - shift) * factor) ** power` times each of the `vectors`."""

    def on_share(share: Array, shift: Array, factor: Array, vectors: Array) -> Array:
        def add(total: Array, block: Array, own: Array) -> Array:
            return total + dot(own.T, ((block - shift[None, :]) * factor[None, :]) ** power)

        zeros = jnp.zeros((vectors.shape[1], len(shift)), vectors.dtype)
        total = jax.lax.psum(_over_blocks(add, zeros, share, vectors), placement.rows)
        return _joined(total.T, placement.features)

    split = (placement.features, placement.features, placement.rows)
    products: Array = placement.on_each_share(on_share, *split)(X, shift, factor, vectors)
    return products


@partial(jax.jit, static_argnames="placement")
def column_ranges(
    X: Float[Array, "rows features"], counts: Float[Array, "rows 1"], placement: Placement
) -> Extremes:
    """The range of each column over the rows with a positive count."""

    def on_share(share: Array, counts: Array) -> Any:
        def add(so_far: Array, block: Array, own: Array) -> Array:
            negated_lowest = jnp.where(own > 0, -block, -np.inf).max(axis=0)
            highest = jnp.where(own > 0, block, -np.inf).max(axis=0)
            return jnp.maximum(so_far, jnp.stack([negated_lowest, highest]))

        first = jnp.full((2, share.shape[1]), -np.inf, counts.dtype)
        found = jax.lax.pmax(_over_blocks(add, first, share, counts), placement.rows)
        negated_lowest, highest = _joined(found, placement.features, axis=1)
        return Extremes._make([-negated_lowest, highest])

    ranges: Extremes = placement.on_each_share(on_share, placement.rows)(X, counts)
    return ranges


@partial(jax.jit, static_argnames="placement")
def chosen_columns(
    X: Float[Array, "rows features"], chosen: Int[Array, " chosen"], placement: Placement
) -> Float[Array, "chosen rows"]:
    """The `chosen` columns in float64. Each comes from the devices that hold it."""

    def on_share(share: Array, chosen: Array) -> Array:
        width = share.shape[1]
        if placement.features:
            chosen -= width * jax.lax.axis_index(placement.features)
        is_own = (chosen >= 0) & (chosen < width)
        taken = share[:, jnp.clip(chosen, 0, width - 1)].T.astype(np.float64)
        columns = jax.lax.psum(jnp.where(is_own[:, None], taken, 0.0), placement.features)
        return _joined(columns, placement.rows, axis=1)

    columns: Array = placement.on_each_share(on_share, ())(X, chosen)
    return columns


@dataclass(frozen=True, eq=False)
class ShardedStorage(Storage):
    """`values` is an array that `is_sharded`.

    Attributes:
        row_numbers: The rows of `values` that the matrix has, or `None` for all of them.
        recent: The columns of `values` that were read last, by their numbers.
    """

    kind: ClassVar[str] = "sharded"
    row_numbers: Indices | None = None
    recent: OrderedDict[int, Floats] = field(default_factory=OrderedDict)

    @property
    def shape(self) -> tuple[int, int]:
        rows, features = self.values.shape
        return (rows if self.row_numbers is None else len(self.row_numbers)), features

    @property
    def host_numbers(self) -> int:
        rows, features = self.values.shape
        return int(rows * min(features, RECENT_COLUMNS))

    @property
    def rounding(self) -> Floats:
        # The order in which a device adds is not known, so each row may round.
        rows, features = self.values.shape
        return np.full(features, float(rows))

    def of_rows(self, chosen: Indices) -> Self:
        numbers = chosen if self.row_numbers is None else self.row_numbers[chosen]
        return replace(self, row_numbers=numbers)

    def _on_all_rows(self, vectors: Floats, width: int) -> jax.Array:
        """`vectors` on the rows of `values`, filled up to `width` with zeros, on the devices."""
        spread = np.zeros((self.values.shape[0], width))
        used = spread[:, : vectors.shape[1]]
        if self.row_numbers is None:
            used[:] = vectors
        else:
            np.add.at(used, self.row_numbers, vectors)
        placement = Placement.of(self.values)
        return placement.placed(spread, placement.rows)

    @in_float64
    def _power_products(self, vectors: Floats, power: int) -> Floats:
        placement = Placement.of(self.values)
        count = vectors.shape[1]
        products = power_products(
            self.values,
            placement.placed(self.shift, placement.features),
            placement.placed(self.factor, placement.features),
            self._on_all_rows(vectors, 1 if count == 1 else rounded_up(count, VECTOR_STEP)),
            power=power,
            placement=placement,
        )
        return np.asarray(products)[:, :count]

    def products(self, vectors: Float[Any, "rows vectors"]) -> Float[Any, "features vectors"]:
        return self._power_products(vectors, power=1)

    def power_sums(self, weight: Floats, power: int) -> Floats:
        return self._power_products(weight[:, None], power)[:, 0]

    @in_float64
    def extremes(self) -> Extremes:
        counts = self._on_all_rows(np.ones((self.shape[0], 1)), width=1)
        ranges = column_ranges(self.values, counts, placement=Placement.of(self.values))
        return Extremes._make((np.asarray(end) - self.shift) * self.factor for end in ranges)

    @in_float64
    def _remember(self, features: list[int]) -> None:
        """Make `features`, of which there are at most `COLUMNS_AT_ONCE`, the most recent."""
        missing = [feature for feature in features if feature not in self.recent]
        if missing:
            placement = Placement.of(self.values)
            chosen = np.array(missing)[padded_positions(len(missing), COLUMNS_AT_ONCE)]
            columns = chosen_columns(self.values, placement.placed(chosen, ()), placement=placement)
            for feature, column in zip(missing, np.asarray(columns), strict=False):
                self.recent[feature] = column.copy()
        for feature in features:
            self.recent.move_to_end(feature)
        while len(self.recent) > RECENT_COLUMNS:
            self.recent.popitem(last=False)

    def write_columns(self, chosen: Indices, out: Float[Any, "chosen rows"]) -> None:
        rows = slice(None) if self.row_numbers is None else self.row_numbers
        for first in range(0, len(chosen), COLUMNS_AT_ONCE):
            features = chosen[first : first + COLUMNS_AT_ONCE].tolist()
            self._remember(features)
            for place, feature in enumerate(features, start=first):
                out[place] = (self.recent[feature][rows] - self.shift[feature]) * self.factor[
                    feature
                ]
