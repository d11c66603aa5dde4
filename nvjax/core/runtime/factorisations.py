"""Factorisations that cannot deadlock under `vmap` on a CPU.

jaxlib spreads a large batch of LAPACK calls over its thread pool, and waits for them in one of that
pool's own threads. If as many such batches run at once as there are cores, all wait for ever. So
a batch is cut into parts that are too small for jaxlib to spread.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from nvjax.core.runtime.devices import on_cpu

# jaxlib spreads a batch from 200,000 floating-point operations on.
LARGEST_PART = 150_000


def _all_batched(count: int, is_batched: list[bool], arrays: tuple[Any, ...]) -> list[Any]:
    """`arrays`, with a first axis of length `count` added to those that lack it."""
    return [
        array if has_axis else jnp.broadcast_to(array, (count, *array.shape))
        for array, has_axis in zip(arrays, is_batched, strict=True)
    ]


def _marked_as_batched(result: Any) -> tuple[Any, Any]:
    """What a rule for `vmap` returns: its result, and which of the leaves have a batch axis."""
    return result, jax.tree.map(lambda _: True, result)


def call_in_parts(function: Callable[..., Any], operations: int, *matrices: Any) -> Any:
    """`function(*matrices)`, which takes at most so many `operations`. It has no gradient."""
    if not on_cpu():
        return function(*matrices)
    part_size = max(LARGEST_PART // max(operations, 1), 1)

    @custom_vmap
    def on_stacks(*stacks: Any) -> Any:
        if len(stacks[0]) <= part_size:
            return jax.vmap(function)(*stacks)
        return jax.lax.map(lambda each: function(*each), stacks, batch_size=part_size)

    @on_stacks.def_vmap
    def on_stacks_of_stacks(count: int, is_batched: list[bool], *stacks: Any) -> tuple[Any, Any]:
        def split_first_axis(leaf: Any) -> Any:
            return leaf.reshape(count, len(leaf) // count, *leaf.shape[1:])

        nested = _all_batched(count, is_batched, stacks)
        flat = [jax.lax.collapse(stack, 0, 2) for stack in nested]
        return _marked_as_batched(jax.tree.map(split_first_axis, on_stacks(*flat)))

    @custom_vmap
    def single(*arrays: Any) -> Any:
        return function(*arrays)

    @single.def_vmap
    def on_batch(count: int, is_batched: list[bool], *arrays: Any) -> tuple[Any, Any]:
        stacks = _all_batched(count, is_batched, arrays)
        return _marked_as_batched(on_stacks(*stacks))

    return single(*matrices)
