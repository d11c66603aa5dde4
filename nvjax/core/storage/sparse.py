"""A sparse matrix that stays sparse when it is centred."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from jaxtyping import Float

from nvjax.core.arrays import Floats, Indices
from nvjax.core.runtime.memory import require_memory
from nvjax.core.storage.base import Extremes, Storage

# A column whose entries lie on at most this share of the weight has a mean no larger than its
# standard deviation. Taking the mean off afterwards then loses no digits. Others are filled in.
FILLED_SHARE = 0.5
# An entry and its row number take as much memory as this many numbers, at most.
NUMBERS_PER_ENTRY = 2
# A product adds its entries one by one, and each addition may round. Taking the mean off
# afterwards rounds about as much as this many more.
SHIFT_ROUNDINGS = 16


@dataclass(frozen=True, eq=False)
class SparseStorage(Storage):
    """`values` is a `csc_array` of float64 without repeated entries."""

    kind: ClassVar[str] = "sparse"

    @property
    def host_numbers(self) -> int:
        return int(NUMBERS_PER_ENTRY * self.values.nnz)

    @property
    def _counts(self) -> Indices:
        """The number of entries in each column."""
        return np.asarray(np.diff(self.values.indptr))

    @property
    def rounding(self) -> Floats:
        return np.asarray(self._counts + SHIFT_ROUNDINGS, np.float64)

    def _with_entries(self, entries: Floats) -> Any:
        """The transpose of `values`, with other numbers in the same places."""
        parts = (entries, self.values.indices, self.values.indptr)
        return scipy.sparse.csr_array(parts, shape=self.shape[::-1])

    def _shifted_by(self, mean: Floats, weight: Floats) -> Self:
        share = self._with_entries(np.ones(self.values.nnz)) @ weight
        is_filled = share > FILLED_SHARE
        if not is_filled.any():
            return replace(self, shift=mean)
        rows, _ = self.shape
        count = int(is_filled.sum())
        what = f"Centring {count:,} mostly nonzero columns of a sparse X"
        require_memory(self.host_numbers + 2 * NUMBERS_PER_ENTRY * rows * count, what, on_host=True)
        ones = scipy.sparse.csc_array(np.ones((rows, 1)))
        means = ones @ scipy.sparse.csc_array((mean * is_filled)[None, :])
        return replace(self, values=self.values - means, shift=mean * ~is_filled)

    def of_rows(self, chosen: Indices) -> Self:
        return replace(self, values=self.values[chosen, :])

    def write_columns(self, chosen: Indices, out: Float[Any, "chosen rows"]) -> None:
        values = self.values
        for column, feature in zip(out, chosen, strict=True):
            entries = slice(values.indptr[feature], values.indptr[feature + 1])
            shift = self.shift[feature]
            factor = self.factor[feature]
            column.fill((0.0 - shift) * factor)
            column[values.indices[entries]] = (values.data[entries] - shift) * factor

    def products(self, vectors: Float[Any, "rows vectors"]) -> Float[Any, "features vectors"]:
        # NumPy adds in pairs, which rounds less, only along an axis that is in order in memory.
        totals = np.ascontiguousarray(vectors.T).sum(axis=1)
        products = self.values.T @ vectors
        products -= np.outer(self.shift, totals)
        products *= self.factor[:, None]
        return products

    def _excess(self, power: int) -> Any:
        """How far each entry's `power` exceeds that of a zero in its column, transposed."""
        shift = np.repeat(self.shift, self._counts)
        factor = np.repeat(self.factor, self._counts)
        entries = ((self.values.data - shift) * factor) ** power
        entries -= (-shift * factor) ** power
        return self._with_entries(entries)

    @cached_property
    def _excess_squares(self) -> Any:
        """Each step of a search needs these."""
        return self._excess(2)

    def power_sums(self, weight: Floats, power: int) -> Floats:
        # The caller names a column that overflows.
        with np.errstate(over="ignore", invalid="ignore"):
            excess = self._excess_squares if power == 2 else self._excess(power)
            return np.asarray(excess @ weight + (-self.shift * self.factor) ** power * weight.sum())

    def extremes(self) -> Extremes:
        lowest = self.values.min(axis=0).toarray().ravel()
        highest = self.values.max(axis=0).toarray().ravel()
        return Extremes((lowest - self.shift) * self.factor, (highest - self.shift) * self.factor)
