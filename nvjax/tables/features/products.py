"""Dropping terms that repeat others, and finding the products of terms that are worth making."""

import numpy as np
import pandas as pd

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
        count = len(rows.table)
        self._weights = random.integers(2**64, size=count, dtype=np.uint64)
        self._seen = {0, int(self._weights.sum())}
        self.terms: list[Term] = []
        kept = []
        for term in terms:
            values = term.values(TermInputs(rows))
            codes = (values == 1).astype(np.uint64)
            other = (values != 0) & (values != 1)
            codes[other] = pd.util.hash_array(values[other]) | np.uint64(1)
            if self._is_new(int(codes @ self._weights)):
                self.terms.append(term)
                kept.append(codes)
        self._codes = np.array(kept, dtype=np.uint64).reshape(len(kept), count)

    def products(self, options: FeatureOptions) -> list[tuple[int, ...]]:
        """List the pairs from different columns whose product is new and often enough nonzero."""
        terms, nonzero = self.terms, (self._codes != 0).astype(np.float32)
        # Terms without a source column each count as a column of their own.
        origin = np.array([f"\0{i}" if t.source is None else t.source for i, t in enumerate(terms)])
        useful = (nonzero @ nonzero.T >= MIN_ROWS) & (origin[:, None] != origin)
        pairs = np.argwhere(np.triu(useful, 1)).tolist()
        count = len(self.terms) + len(pairs)
        check_feature_count(count, options.max_generated)
        check_cells(nonzero.shape[1], count, options.max_cells)
        prints = ((self._codes * self._weights) @ self._codes.T).tolist()
        return [(first, second) for first, second in pairs if self._is_new(prints[first][second])]

    def _is_new(self, fingerprint: int) -> bool:
        new = fingerprint not in self._seen
        self._seen.add(fingerprint)
        return new
