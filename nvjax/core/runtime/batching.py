"""How independent pieces of work are batched, and spread over the devices that JAX has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nvjax.core.arrays import rounded_up
from nvjax.core.runtime.devices import devices_in_use, on_cpu
from nvjax.core.runtime.memory import BYTES_PER_NUMBER, memory_limit

# How many pieces of work an accelerator runs at once. A CPU takes one at a time: a batch gains it
# nothing, and makes it wait for the slowest piece.
ACCELERATOR_BATCH = 32
# The share of memory that one batch may take.
BATCH_MEMORY_SHARE = 0.25


def padded_positions(count: int, size: int) -> Any:
    """The positions of `count` items, the last repeated up to `size`, so one shape is compiled."""
    return np.minimum(np.arange(size), count - 1)


def stacked(trees: Sequence[Any]) -> Any:
    """One pytree from several of the same shape, with a new first axis. One alone is not copied."""

    def stack(*leaves: Any) -> Any:
        return np.stack(leaves) if len(leaves) > 1 else leaves[0][None]

    return jax.tree.map(stack, *trees)


def taken_from(batch: Any, index: Any) -> Any:
    """The part of a `stacked` pytree at `index` on its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


@dataclass(frozen=True)
class Batching:
    """A batch of `size` pieces, split evenly over the first `devices` devices."""

    size: int = 1
    devices: int = 1

    def vmap(self, function: Callable[..., Any], *batch: Any) -> Any:
        """Apply `function` to one batch, inside a jitted kernel."""
        if self.size == 1:
            # XLA compiles a product with a batch axis of length one to slower code.
            result = function(*taken_from(batch, 0))
            return jax.tree.map(lambda leaf: leaf[None], result)
        if self.devices == 1:
            return jax.vmap(function)(*batch)
        mesh = Mesh(np.array(devices_in_use()[: self.devices]), ("batching",))
        split = PartitionSpec("batching")
        inner = Batching(self.size // self.devices)
        # Under shard_map each device runs its own loops, and none waits for another's iterations.
        result = jax.shard_map(
            lambda *part: inner.vmap(function, *part),
            mesh=mesh,
            in_specs=split,
            out_specs=split,
            check_vma=False,
        )(*batch)
        return jax.lax.with_sharding_constraint(result, NamedSharding(mesh, PartitionSpec()))

    def map(self, function: Callable[..., Any], *pieces: Any) -> Any:
        """Apply `function` to any number of pieces, one batch at a time, inside a jitted kernel."""
        count = len(jax.tree.leaves(pieces)[0])
        padded_count = rounded_up(count, self.size)
        batches = padded_positions(count, padded_count).reshape(-1, self.size)

        def on_batch(positions: Any) -> Any:
            return self.vmap(function, *taken_from(pieces, positions))

        def unbatched(leaf: Any) -> Any:
            return leaf.reshape(padded_count, *leaf.shape[2:])[:count]

        return jax.tree.map(unbatched, jax.lax.map(on_batch, batches))


def choose_batching(
    numbers_each: float, batch_size: int | None, pieces: int, usual: int | None = None
) -> Batching:
    """How to batch `pieces` pieces, each of `numbers_each` float64 values, within the memory limit.

    Without a `batch_size` each device takes `usual` pieces, or as many as suit its kind.
    """
    devices = devices_in_use()
    if batch_size is None:
        if not usual:
            usual = 1 if on_cpu() else ACCELERATOR_BATCH
        affordable = int(BATCH_MEMORY_SHARE * memory_limit() / (BYTES_PER_NUMBER * numbers_each))
        batch_size = max(1, min(usual * len(devices), affordable))
    batch_size = min(batch_size, pieces)
    device_count = min(len(devices), batch_size)
    per_device = batch_size // device_count
    return Batching(size=per_device * device_count, devices=device_count)
