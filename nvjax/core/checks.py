"""Checks on what users pass in. Traced values have only their shapes checked."""

import operator
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from nvjax.core.arrays import Floats, Indices
from nvjax.core.runtime.memory import COPIES_OF_X, require_memory
from nvjax.core.runtime.precision import is_traced
from nvjax.core.storage.access import columns_of
from nvjax.core.storage.base import Storage
from nvjax.core.storage.sharded import ShardedStorage, gathered, is_sharded
from nvjax.core.storage.traceable import TraceableSparse


def _numbers(name: str, values: Any, columns: Any = None) -> Floats:
    """`values` as float64, without a copy where they already are."""
    if scipy.sparse.issparse(values):
        values = values.toarray()
    if isinstance(values, jax.Array) and not is_traced(values):
        values = gathered(values)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must have the same number of values in every row.") from error
    if array.dtype.kind in "cmM":
        kind = "Complex data" if array.dtype.kind == "c" else "Dates and durations are"
        raise ValueError(f"{kind} not supported: {name} must hold real numbers, not {array.dtype}.")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        _refuse_first_non_number(name, array, values, columns)
        raise ValueError(f"{name} must hold numbers: {error}") from error


def numbers_or_traced(name: str, values: Any) -> Any:
    """`values` as one array: of float64, or JAX's if any of them is traced."""
    return jnp.asarray(values) if is_traced(values) else _numbers(name, values)


def _refuse_first_non_number(name: str, array: np.ndarray, source: Any, columns: Any) -> None:
    """Raise an error that names the first such cell of `array`, which was made from `source`."""
    for place, value in np.ndenumerate(array):
        try:
            float(value)
        except (TypeError, ValueError) as cause:
            found = f"{name} must hold numbers, but has {value!r}{_where(source, place, columns)}"
            if isinstance(value, Collection) and not isinstance(value, str | bytes):
                raise TypeError(f"{found}: {cause}") from None
            raise ValueError(f"{found}.") from None


def _where(source: Any, place: tuple[int, ...], columns: Any) -> str:
    """Name a cell. If `source` is some of a matrix's `columns`, it goes by their numbers."""
    match place:
        case (row, column):
            names = getattr(source, "columns", None)
            label = "" if names is None else f" ({names[column]!r})"
            number = column if columns is None else columns[column]
            return f" at row {row}, column {number}{label}"
        case (row, *_):
            return f" at row {row}"
    return ""


def _is_surely_finite(array: Floats) -> bool:
    """Whether a quick test finds no NaN or infinity. A sum that overflows fails it too."""
    with np.errstate(all="ignore"):
        # One product finds a NaN or an infinity faster than testing every entry.
        tested = np.ones(len(array)) @ array if array.ndim == 2 else array
        return bool(np.isfinite(tested).all())


def finite_array(name: str, values: Any, columns: Any = None) -> Floats:
    """`values` as a float64 array, or a `ValueError` that locates the first bad entry."""
    array = _numbers(name, values, columns)
    if _is_surely_finite(array):
        return array
    is_finite = np.isfinite(array)
    if is_finite.all():
        return array
    first = int(np.argmin(is_finite))
    place = tuple(map(int, np.unravel_index(first, is_finite.shape)))
    found = str(array.flat[first]).replace("nan", "NaN")
    raise ValueError(
        f"{name} contains {found}{_where(values, place, columns)}. Fill in or drop such values."
    )


def refuse_categories(X: Any) -> None:
    """Refuse a pandas or polars column of categories, whose codes would be fitted as numbers."""
    names = getattr(X, "columns", ())
    dtypes = getattr(X, "dtypes", ())
    for name, dtype in zip(names, dtypes, strict=False):
        if str(dtype).lower().startswith(("categor", "enum")):
            raise ValueError(
                f"The column {name!r} of X holds categories, which are not numbers. Make an "
                "indicator for each, for example with pandas.get_dummies."
            )


def used_columns(X: Any, used: Indices) -> Floats:
    """The columns `used` of the matrix `X`, which must be finite. The others may hold anything."""
    if scipy.sparse.issparse(X):
        part = scipy.sparse.csc_array(X)[:, used]
    elif is_sharded(X):
        part = columns_of(X, used)
    elif hasattr(X, "dtypes"):  # A table of pandas or polars keeps its names.
        part = getattr(X, "iloc", X)[:, used.tolist()]
    else:
        part = np.asanyarray(X)[:, used]
    return finite_array("X", part, used) if len(used) else np.zeros((X.shape[0], 0))


def as_matrix(X: Any) -> Any:
    """`X` with two dimensions and at least one row. Its values are not checked."""
    if not hasattr(X, "shape"):
        X = _numbers("X", X)
    if len(X.shape) != 2:
        raise ValueError(
            f"X must have two dimensions (rows, features), but its shape is {X.shape}. "
            "Reshape your data: X.reshape(-1, 1) is one feature, X.reshape(1, -1) one row."
        )
    if X.shape[0] == 0:
        raise ValueError("X has no rows.")
    return X


def feature_matrix(X: Any) -> Any:
    """`X` as a dense, finite matrix with at least one row."""
    X = as_matrix(X)
    if is_traced(X):
        return X
    rows, columns = X.shape
    what = f"X, with {rows:,} rows and {columns:,} columns held densely,"
    require_memory(COPIES_OF_X * rows * columns, what, on_host=True)
    return finite_array("X", X)


def _sparse_matrix(X: Any) -> Any:
    """`X` as a finite `csc_array` of float64 without repeated entries, uncopied if it is one."""
    matrix = scipy.sparse.csc_array(X)
    entries = _numbers("X", matrix.data)
    matrix = TraceableSparse((entries, matrix.indices, matrix.indptr), shape=matrix.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    is_finite = np.isfinite(matrix.data)
    if not is_finite.all():
        column = np.searchsorted(matrix.indptr, np.argmin(is_finite), side="right") - 1
        used_columns(matrix, np.array([column]))  # This raises the error that names the cell.
    return matrix


def _sharded_matrix(X: Any) -> Any:
    """`X` as it is, if it is finite."""
    sums = ShardedStorage.of(X).products(np.ones((len(X), 1)))
    for column in np.flatnonzero(~np.isfinite(sums)):
        used_columns(X, np.array([column]))  # This passes only if the sum has overflowed.
    return X


def kept_features(X: Any) -> Any:
    """`feature_matrix`, but a sparse matrix stays sparse, and a sharded one on its devices."""
    X = as_matrix(X)
    if isinstance(X, Storage):
        return X
    if scipy.sparse.issparse(X) and X.shape[1]:
        return _sparse_matrix(X)
    if is_sharded(X):
        return _sharded_matrix(X)
    return feature_matrix(X)


def row_vector(name: str, values: Any, rows: int, other: str = "X") -> Any:
    """`values` as one finite number for each of the `rows` rows of `other`."""
    if not is_traced(values):
        values = finite_array(name, values)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"{name} must have one value a row, but its shape is {values.shape}.")
    if len(values) != rows:
        raise ValueError(f"{name} has {len(values)} rows, but {other} has {rows}.")
    return values


def row_weights(values: Any, rows: int, other: str = "X") -> Any:
    """`sample_weight` as non-negative numbers that are not all zero."""
    weight = row_vector("sample_weight", values, rows, other)
    if not is_traced(weight):
        if (weight < 0).any():
            raise ValueError(f"sample_weight is negative at row {np.argmax(weight < 0)}.")
        if not weight.any():
            raise ValueError("sample_weight is zero in every row; one weight must be positive.")
    return weight


def positive_values(name: str, values: Any, *, allow_infinite: bool = False) -> Any:
    """`values`, of any shape, as positive float64 numbers."""
    if is_traced(values):
        return values
    array = _numbers(name, values)
    is_valid = array > 0
    if not allow_infinite:
        is_valid &= np.isfinite(array)
    if not is_valid.all():
        kind = "positive" if allow_infinite else "positive and finite"
        raise ValueError(f"{name} must be {kind}, but is {values!r}.")
    return array


def positive_number(name: str, value: Any, *, allow_infinite: bool = False) -> Any:
    """`value` as one positive float."""
    checked = positive_values(name, value, allow_infinite=allow_infinite)
    if checked.ndim != 0:
        raise ValueError(f"{name} must be one number, but its shape is {checked.shape}.")
    return checked if is_traced(checked) else float(checked)


def whole_number(name: str, value: Any, minimum: int = 0, maximum: float = np.inf) -> int:
    """`value` as an integer from `minimum` to `maximum`."""
    if is_traced(value):
        raise TypeError(
            f"{name} decides the shapes of arrays, so it cannot be traced by jit, vmap or grad. "
            "Pass a Python integer, and make it a static argument of your jit."
        )
    is_integer = hasattr(value, "__index__") and not isinstance(value, bool)
    if not is_integer or not minimum <= value <= maximum:
        allowed = f"{minimum} or more" if maximum == np.inf else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be a whole number, {allowed}, but is {value!r}.")
    return operator.index(value)


def optional_count(name: str, value: Any, maximum: float = np.inf) -> None:
    """Check a setting that is a positive integer, or `None` for its default."""
    if value is not None:
        whole_number(name, value, minimum=1, maximum=maximum)


def stopping_rules(time_limit: Any, gap: Any) -> None:
    """Check the time limit and the relative gap at which an exact solver stops."""
    if time_limit is not None:
        positive_number("time_limit", time_limit, allow_infinite=True)
    if not isinstance(gap, Real) or not 0 <= float(gap) < 1:
        raise ValueError(f"gap must be at least 0 and below 1, but is {gap!r}.")


def column_indices(name: str, values: Any, features: int) -> Indices:
    """Sorted, distinct column numbers from indices or a boolean mask."""
    if is_traced(values):
        raise TypeError(f"{name} cannot be traced by jit, vmap or grad. Pass it as a constant.")
    if isinstance(values, Iterable) and not hasattr(values, "shape"):
        values = list(values)
    array = np.atleast_1d(np.asarray(values))
    if array.dtype == bool and array.shape == (features,):
        return np.flatnonzero(array)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must be column numbers or a mask of length {features}, but is {values!r}."
        )
    outside = array[(array < 0) | (array >= features)]
    if outside.size:
        raise ValueError(
            f"{name} names column {outside[0]}, but X has columns 0 to {features - 1}."
        )
    return np.unique(array).astype(np.intp)


def support_indices(name: str, values: Any, features: int) -> Any:
    """`column_indices`, but an array may be padded with -1, and a traced one is left as it is."""
    if is_traced(values):
        values = jnp.asarray(values)
        if not jnp.issubdtype(values.dtype, jnp.integer) or values.ndim != 1:
            raise ValueError(f"A traced {name} must be a vector of column numbers, not a mask.")
        return values
    # In a list, -1 is more likely to be meant as the last column, and is refused.
    if isinstance(values, np.ndarray | jax.Array) and values.ndim == 1 and values.dtype.kind == "i":
        padded = np.asarray(values)
        values = padded[padded != -1]
    return column_indices(name, values, features)


def checked_budget(features: int, max_features: int, always_include: Any) -> tuple[int, Indices]:
    """`max_features` and the forced features, checked against each other."""
    max_features = whole_number("max_features", max_features)
    forced = column_indices("always_include", always_include, features)
    if len(forced) > max_features:
        raise ValueError(
            f"always_include has {len(forced)} features, but max_features is {max_features}; "
            "forced features count toward the budget."
        )
    return max_features, forced
