"""A `Storage` in the place of a design's dense columns."""

from typing import Any

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Floats
from nvjax.core.storage.base import Storage


class StoredColumns:
    """Centred features that act like the padded NumPy array `Design.columns`.

    It can be multiplied from the right, and indexed by feature numbers, which gives dense rows.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, storage: Storage, width: int, length: int) -> None:
        self.storage = storage
        self.shape = (width, length)
        self.row_count, self.feature_count = storage.shape
        self.rounding = self._widened(storage.rounding)

    def _widened(self, values: Floats) -> Floats:
        """`values`, followed by zeros for the features that are padding."""
        wide = np.zeros((len(self), *values.shape[1:]))
        wide[: self.feature_count] = values
        return wide

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, features: Any) -> Float[Any, "*chosen rows"]:
        # As in NumPy, the -1 of an empty slot is the last feature.
        chosen = np.atleast_1d(features) % len(self)
        is_padding = chosen >= self.feature_count
        columns = np.zeros((len(chosen), self.shape[1]))
        if not is_padding.all():
            real = np.where(is_padding, 0, chosen)
            self.storage.write_columns(real, columns[:, : self.row_count])
            columns[is_padding] = 0.0
        return columns if np.ndim(features) else columns[0]

    def __matmul__(self, vectors: Float[Any, "rows *vectors"]) -> Float[Any, "features *vectors"]:
        matrix = vectors[: self.row_count].reshape(self.row_count, -1)
        products = self._widened(self.storage.products(matrix))
        return products.reshape(len(self), *vectors.shape[1:])

    def squares(self, weight: Floats) -> Floats:
        """The weighted sum of squares of each feature."""
        return self._widened(self.storage.power_sums(weight[: self.row_count], 2))
