"""Which sources each feature needs, read from labels or from a matrix."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from nvjax.core.arrays import Flags
from nvjax.core.runtime.precision import is_traced


class Needs:
    """A fixed boolean matrix of features by sources, and the sources' names.

    It can be hashed, so that it is a static part of a pytree.
    """

    def __init__(self, matrix: Flags, names: tuple[Hashable, ...]) -> None:
        self.matrix = np.array(matrix, bool)
        self.matrix.flags.writeable = False
        self.names = names

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.matrix, dtype, copy=copy)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Needs):
            return NotImplemented
        return self.names == other.names and np.array_equal(self.matrix, other.matrix)

    def __hash__(self) -> int:
        return hash((self.names, self.matrix.tobytes()))

    def __repr__(self) -> str:
        return f"<{len(self.matrix)} features of {len(self.names)} sources>"

    @cached_property
    def bundles(self) -> Flags:
        """Each set of sources that some feature needs, once."""
        return np.unique(self.matrix[self.matrix.any(axis=1)], axis=0)


def _from_labels(labels: list[Any]) -> Needs:
    for feature, label in enumerate(labels):
        if not isinstance(label, Hashable) or isinstance(label, frozenset):
            raise ValueError(
                f"needs has {label!r} for feature {feature}, which is not one label. If a feature "
                "needs several sources, give a boolean matrix of features by sources."
            )
        if isinstance(label, float) and np.isnan(label):
            raise ValueError(
                f"needs has NaN for feature {feature}. Use None for a feature that needs no source."
            )
    try:
        names = tuple(sorted({label for label in labels if label is not None}))
    except TypeError:
        raise ValueError("The labels in needs must be all text, or all numbers.") from None
    position_of = {name: position for position, name in enumerate(names)}
    positions = np.array([position_of.get(label, -1) for label in labels], np.intp)
    return Needs(positions[:, None] == np.arange(len(names)), names)


def _from_matrix(values: Any, column_names: Any) -> Needs:
    is_yes_or_no = (values == 0) | (values == 1)
    if not is_yes_or_no.all():
        feature, source = np.argwhere(~is_yes_or_no)[0]
        raise ValueError(
            "A matrix of needs must hold only True and False, but has "
            f"{values[feature, source]!r} at row {feature}, column {source}."
        )
    names = tuple(range(values.shape[1]) if column_names is None else column_names)
    if len(set(names)) < len(names):
        raise ValueError("Two columns of needs have the same name. Each source must have its own.")
    return Needs(values == 1, names)


def read_needs(given: Any) -> Needs:
    """The caller's `needs`, checked."""
    if isinstance(given, Needs):
        return given
    if is_traced(given):
        raise TypeError(
            "needs decides the shapes of arrays, so it cannot be traced by jit, vmap or grad. "
            "Pass it as a constant; the prices and the limit can be traced."
        )
    dense = given.toarray() if scipy.sparse.issparse(given) else given
    # As objects, a list of labels keeps its numbers and its texts apart.
    values = np.asarray(dense, None if hasattr(dense, "shape") else object)
    if values.ndim == 1:
        labels = [each.item() if isinstance(each, np.generic) else each for each in values]
        return _from_labels(labels)
    if values.ndim == 2:
        return _from_matrix(values, getattr(given, "columns", None))
    raise ValueError(
        "needs must be a label for each feature, or a boolean matrix of features by sources, "
        f"but its shape is {values.shape}."
    )
