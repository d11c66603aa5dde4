"""Parts of a `Problem`'s features, however those are held."""

from typing import Any

import numpy as np
import scipy.sparse

from nvjax.core.arrays import Floats, Indices
from nvjax.core.runtime.memory import require_memory
from nvjax.core.storage.base import Storage
from nvjax.core.storage.sharded import ShardedStorage, is_sharded
from nvjax.core.storage.sparse import SparseStorage


def storage_of(X: Any) -> Storage | None:
    """Checked features as a `Storage`, or `None` if they are one dense array."""
    if isinstance(X, Storage):
        return X
    if scipy.sparse.issparse(X):
        return SparseStorage.of(X)
    if is_sharded(X):
        return ShardedStorage.of(X)
    return None


def columns_of(X: Any, chosen: Indices) -> Floats:
    """`X[:, chosen]` as a dense array."""
    storage = storage_of(X)
    if storage is None:
        return np.asarray(X[:, chosen])
    rows, _ = storage.shape
    what = f"Reading {len(chosen):,} columns of a {storage.kind} X with {rows:,} rows"
    require_memory(rows * len(chosen), what, on_host=True)
    columns = np.empty((len(chosen), rows))
    storage.write_columns(chosen, columns)
    return columns.T


def rows_of(X: Any, chosen: Indices) -> Any:
    """`X[chosen]`, held as `X` is."""
    storage = storage_of(X)
    return X[chosen] if storage is None else storage.of_rows(chosen)


def block_of(X: Any, rows: Indices, columns: Indices) -> Floats:
    """Some `columns` on some `rows`, as a dense array."""
    if storage_of(X) is None:
        return np.asarray(X[np.ix_(rows, columns)])
    return columns_of(X, columns)[rows]
