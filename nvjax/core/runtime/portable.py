"""The few operations that NumPy and JAX spell differently, so that one step can serve both.

A function that is written with these and with `array_module` runs on NumPy arrays as plain Python,
and on JAX's under `jit`, `vmap` and `shard_map`.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from nvjax.core.runtime.precision import array_module, is_traced

T = TypeVar("T")

# Linux's allocator hands freed memory back to the system, so each temporary array would be paged in
# anew. Once it has seen a block of this size freed, it keeps smaller ones. That saves a fifth.
np.empty(30 * 2**20, np.uint8)


def put(array: Any, index: Any, value: Any, *, copy: bool = True) -> Any:
    """`array` with `value` at `index`. Without `copy`, a NumPy array is itself changed."""
    if array_module(array, index, value) is jnp:
        return jnp.asarray(array).at[index].set(value)
    result = np.array(array) if copy else array
    result[index] = value
    return result


def prepend(first: Any, vector: Any) -> Any:
    """`vector` with one more entry in front, which is usually the intercept's."""
    xp = array_module(first, vector)
    return xp.concatenate([xp.asarray(first, vector.dtype)[None], vector])


def row_products(left: Any, right: Any) -> Any:
    """The inner product of each row of `left` with that of `right`, as a column."""
    if array_module(left, right) is jnp:
        return jnp.sum(left * right, axis=1, keepdims=True)
    return np.einsum("ij,ij->i", left, right)[:, None]


def group_sums(values: Any, groups: Any, count: int, weight: Any = 1.0) -> Any:
    """For each row of `values`, the weighted sum of its entries in each of `count` groups."""
    if array_module(values, groups) is jnp:
        weighted = values * jnp.broadcast_to(weight, values.shape)
        return jax.ops.segment_sum(weighted.T, groups, count).T
    groups = groups.astype(np.intp)
    return np.stack([np.bincount(groups, row * weight, count) for row in values])


def highest(values: Any, count: int, *, ordered: bool = True) -> Any:
    """The positions of the `count` highest values; if `ordered`, best first and ties in order."""
    if array_module(values) is jnp:
        _, positions = jax.lax.top_k(values, count)
        return positions
    chosen = np.argpartition(-values, count - 1)[:count]
    if ordered:
        # The partition breaks ties arbitrarily, so all that tie with its last value are sorted.
        contenders = np.flatnonzero(values >= values[chosen[-1]])
        best_first = np.argsort(-values[contenders], kind="stable")
        chosen = contenders[best_first[:count]]
    return chosen.astype(np.int32)


def ranks(values: Any) -> Any:
    """The place of each value when the last axis is sorted, lowest first and ties in order."""
    xp = array_module(values)
    return xp.argsort(xp.argsort(values, stable=True))


def batch_positions(first: Any, size: int, count: Any) -> Any:
    """`size` positions from `first` on, below `count`. Compiled code repeats the last one."""
    if is_traced((first, count)):
        return jnp.minimum(first + np.arange(size), count - 1)
    return np.arange(first, min(first + size, count))


def pick(condition: Any, if_true: T, if_false: T) -> T:
    """One of two pytrees of the same structure."""
    if array_module(condition) is np:
        return if_true if condition else if_false
    chosen: T = jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
    return chosen


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_alike(tree: T, *others: Any) -> T:
    """`tree`, with every leaf typed as differing between shards if any leaf or other value is.

    `shard_map` requires that of a loop's state, where constants stand beside data. The compiler
    removes the selections that do it.
    """
    if not _in_shard_map():
        return tree
    flags = [jnp.any(leaf) for leaf in jax.tree.leaves((tree, others))]
    depends_on_all = reduce(jnp.logical_or, flags)
    return pick(depends_on_all, tree, tree)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Call one of two functions. Under `vmap` and `shard_map` both run."""
    if not is_traced(condition):
        return if_true() if condition else if_false()
    if _in_shard_map():  # There, JAX fails to vmap a `cond` whose branches use a constant.
        return pick(condition, if_true(), if_false())
    result: T = jax.lax.cond(condition, if_true, if_false)
    return result


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Repeat `step`: in Python, or inside the compiled code if `state` is traced.

    So a loop over traced data must hold some of that data in its state.
    """
    if not is_traced(state):
        while unfinished(state):
            state = step(state)
        return state

    def same_types(old: T) -> T:
        new: T = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), step(old), old)
        return varying_alike(new, old)

    return jax.lax.while_loop(unfinished, same_types, varying_alike(state))


class _CountedLoop(NamedTuple):
    """The state of a `for_loop`. It holds the `total`, so that a traced one makes it traced."""

    done: Any
    total: Any
    state: Any


def for_loop(count: Any, step: Callable[[Any, T], T], state: T) -> T:
    """`step(k, state)` for each `k` below `count`."""

    def counted(loop: _CountedLoop) -> _CountedLoop:
        return _CountedLoop(done=loop.done + 1, total=count, state=step(loop.done, loop.state))

    first = _CountedLoop(done=np.int32(0), total=count, state=state)
    last: T = while_loop(lambda loop: loop.done < count, counted, first).state
    return last


class _RepeatedStep(NamedTuple):
    """The state of `until_unchanged`. It holds the step's `data`, which may make it traced."""

    value: Any
    has_changed: Any
    data: Any


def until_unchanged(step: Callable[[Any], Any], value: Any, data: Any) -> Any:
    """Apply `step` to the array `value` until that changes nothing. `step` reads `data`."""

    def repeat(old: _RepeatedStep) -> _RepeatedStep:
        new = step(old.value)
        return _RepeatedStep(new, has_changed=(new != old.value).any(), data=data)

    first = _RepeatedStep(value, has_changed=np.True_, data=data)
    return while_loop(lambda state: state.has_changed, repeat, first).value
