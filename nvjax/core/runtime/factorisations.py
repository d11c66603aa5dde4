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


def call_in_parts(function: Callable[..., Any], operations: int, *matrices: Any) -> Any:
    """`function(*matrices)`, which takes at most so many `operations`. It has no gradient."""
    if not on_cpu():
        return function(*matrices)
    size = max(LARGEST_PART // max(operations, 1), 1)

    def batched(count: int, given: list[bool], *arrays: Any) -> list[Any]:
        pairs = zip(arrays, given, strict=True)
        return [a if each else jnp.broadcast_to(a, (count, *a.shape)) for a, each in pairs]

    @custom_vmap
    def on_stacks(*stacks: Any) -> Any:
        if len(stacks[0]) <= size:
            return jax.vmap(function)(*stacks)
        return jax.lax.map(lambda each: function(*each), stacks, batch_size=size)

    @on_stacks.def_vmap
    def on_stacks_of_stacks(count: int, given: list[bool], *stacks: Any) -> tuple[Any, Any]:
        flat = on_stacks(*(jax.lax.collapse(a, 0, 2) for a in batched(count, given, *stacks)))
        result = jax.tree.map(lambda a: a.reshape(count, len(a) // count, *a.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    @custom_vmap
    def single(*arrays: Any) -> Any:
        return function(*arrays)

    @single.def_vmap
    def on_batch(count: int, given: list[bool], *arrays: Any) -> tuple[Any, Any]:
        result = on_stacks(*batched(count, given, *arrays))
        return result, jax.tree.map(lambda _: True, result)

    return single(*matrices)
