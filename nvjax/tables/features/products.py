"""Dropping terms that repeat others, and finding the products of terms that are worth making."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.columns import TypedColumns
from nvjax.tables.errors import TableError
from nvjax.tables.features.recipe import check_cells
from nvjax.tables.features.sources import MIN_ROWS, FeatureOptions
from nvjax.tables.features.terms import Term
from nvjax.tables.features.terms.base import TermInputs


def check_feature_count(count: int, limit: int) -> None:
    """Refuse more features than the limit before they are made."""
    if count > limit:
        raise TableError(
            f"the table would give up to {count:,} features, above the limit of {limit:,}; "
            "use --no-products or --drop, or raise --max-generated"
        )


class DistinctTerms:
    """The `terms` that are neither constant nor repeats, found by their fingerprints.

    Each value becomes a 64-bit code (0 and 1 stay themselves), and a column's fingerprint is a
    randomly weighted sum of its codes. So one integer matrix product gives the fingerprints of
    all products, exactly.
    """

    def __init__(self, rows: TypedColumns, terms: list[Term]) -> None:
        random = np.random.default_rng(0)
        row_count = len(rows.table)
        self._weights = random.integers(2**64, size=row_count, dtype=np.uint64)
        all_zeros = 0
        all_ones = int(self._weights.sum())
        self._seen = {all_zeros, all_ones}
        self.terms: list[Term] = []
        kept_codes = []
        for term in terms:
            codes = _as_codes(term.values(TermInputs(rows)))
            if self._is_new(int(codes @ self._weights)):
                self.terms.append(term)
                kept_codes.append(codes)
        self._codes = np.array(kept_codes, dtype=np.uint64).reshape(len(kept_codes), row_count)

    def products(self, options: FeatureOptions) -> list[tuple[int, ...]]:
        """List the pairs from different columns whose product is new and often enough nonzero."""
        pairs = self._useful_pairs()
        feature_count = len(self.terms) + len(pairs)
        check_feature_count(feature_count, options.max_generated)
        check_cells(len(self._weights), feature_count, options.max_cells)
        weighted_codes = self._codes * self._weights
        fingerprints = (weighted_codes @ self._codes.T).tolist()
        new_pairs: list[tuple[int, ...]] = []
        for first, second in pairs:
            if self._is_new(fingerprints[first][second]):
                new_pairs.append((first, second))
        return new_pairs

    def _useful_pairs(self) -> list[list[int]]:
        """Each pair of terms from different columns that are often enough nonzero together."""
        nonzero = (self._codes != 0).astype(np.float32)
        often_nonzero = nonzero @ nonzero.T >= MIN_ROWS
        origins = np.array([_origin(term, index) for index, term in enumerate(self.terms)])
        from_different_columns = origins[:, None] != origins
        useful = often_nonzero & from_different_columns
        pairs: list[list[int]] = np.argwhere(np.triu(useful, k=1)).tolist()
        return pairs

    def _is_new(self, fingerprint: int) -> bool:
        """Whether a fingerprint is met for the first time. It is remembered from now on."""
        is_new = fingerprint not in self._seen
        self._seen.add(fingerprint)
        return is_new


def _as_codes(values: Floats | Flags) -> NDArray[np.uint64]:
    """A 64-bit code for each value. 0 and 1 stay themselves."""
    codes: NDArray[np.uint64] = (values == 1).astype(np.uint64)
    is_other = (values != 0) & (values != 1)
    # A product of odd codes never wraps round to 0.
    codes[is_other] = pd.util.hash_array(values[is_other]) | np.uint64(1)
    return codes


def _origin(term: Term, index: int) -> str:
    """The column that a term reads. A term without one gets a name that no other term has."""
    return f"\0{index}" if term.source is None else term.source
