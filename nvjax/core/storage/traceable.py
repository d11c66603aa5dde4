"""A sparse matrix that can be an argument of `jit` or `vmap`, inside which it is dense."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from nvjax.core.runtime.memory import COPIES_OF_X, require_memory
from nvjax.core.runtime.precision import is_traced


def _dense(shape: tuple[int, int], entries: Any, rows: Any, starts: Any) -> Any:
    row_count, features = shape
    require_memory(
        COPIES_OF_X * row_count * features,
        f"A traced call makes a sparse X dense. "
        f"With {row_count:,} rows and {features:,} columns that",
        remedy="Call solve eagerly with LocalSearch or Greedy, which keep X sparse",
    )
    columns = jnp.repeat(jnp.arange(features), jnp.diff(starts), total_repeat_length=len(rows))
    return jnp.zeros(shape, entries.dtype).at[rows, columns].set(entries)


@jax.tree_util.register_pytree_node_class
class TraceableSparse(scipy.sparse.csc_array):  # type: ignore[misc]
    """A `csc_array` whose three arrays are the leaves of a pytree."""

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[int, int]]:
        """Its entries, their rows and each column's start; and its shape."""
        return (self.data, self.indices, self.indptr), self.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, int], leaves: tuple[Any, ...]) -> Any:
        """Undo `tree_flatten`, unless the leaves are traced."""
        entries, rows, starts = leaves
        if is_traced(entries):
            return _dense(shape, entries, rows, starts)
        if isinstance(entries, jax.Array):
            entries = np.asarray(entries, np.float64)
            rows = np.asarray(rows)
            starts = np.asarray(starts)
        # JAX also puts placeholders into a tree, which the constructor would refuse.
        matrix = cls(shape)
        matrix.data = entries
        matrix.indices = rows
        matrix.indptr = starts
        return matrix
