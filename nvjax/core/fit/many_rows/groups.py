"""Products with a group of supports that differ only in their last term.

The symbols are those of `interior_point`, and the smoothing is that of `bracketing`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.fit.many_rows.sparse_terms import SparseTerms
from nvjax.core.runtime.portable import row_products
from nvjax.core.runtime.precision import array_module, dot

# A squared value of a new feature, in standard deviations, widens its row by this factor.
STRETCH = 2.0


class SharedTerms(NamedTuple):
    """The terms that all supports of a group have.

    Attributes:
        pairs: The product of each pair of terms. With them, one matrix product gives the Gram
            matrices of a whole group. They are `None` where making them would not pay.
    """

    A: Float[Array, "shared rows"]
    pairs: Float[Array, "pairs rows"] | None = None

    def with_pairs(self) -> "SharedTerms":
        """The same terms, ready for a large group."""
        pairs = [self.A[: term + 1] * self.A[term][None, :] for term in range(len(self.A))]
        return self._replace(pairs=array_module(self.A).concatenate(pairs))

    def orders(self, t: Float[Array, "group shared"]) -> Float[Array, "group rows"]:
        """`A' t` for each member of a group."""
        return dot(t, self.A)

    def times(self, values: Float[Array, "group rows"]) -> Float[Array, "group shared"]:
        """`A values` for each member of a group."""
        return dot(values, self.A.T)

    def squares(self, factor: Float[Array, " shared"]) -> Float[Array, " rows"]:
        """On each row, the sum of the terms' squares, each times its `factor`."""
        return dot(factor, self.A * self.A)

    def grams(self, weight: Float[Array, "group rows"]) -> Float[Array, "group shared shared"]:
        """`A diag(weight) A'` for each member of a group."""
        if self.pairs is None:
            scaled = self.A[None] * array_module(weight).sqrt(weight)[:, None, :]
            return dot(scaled, scaled.mT)
        terms = np.arange(len(self.A))
        later = np.maximum.outer(terms, terms)
        earlier = np.minimum.outer(terms, terms)
        place_in_pairs = later * (later + 1) // 2 + earlier
        return dot(weight, self.pairs.T)[:, place_in_pairs]


class Supports(NamedTuple):
    """A group of supports: the shared terms, followed by one term of each member's own.

    Attributes:
        size: The root mean square of each member's terms.
        stretch: The squared width of the smoothing on each row, relative to its mean.
    """

    shared: SharedTerms | SparseTerms
    own: Float[Array, "group rows"]
    size: Float[Array, "group terms"]
    ridge: Float[Array, "group terms"]
    stretch: Float[Array, "group rows"]

    @classmethod
    def of(
        cls,
        shared: SharedTerms | SparseTerms,
        shared_size: Float[Array, " shared"],
        own: Float[Array, "group rows"],
        own_size: Float[Array, " group"],
        ridge: Float[Array, "group terms"],
        leverage: Float[Array, "group rows"],
        weight: Float[Array, " rows"],
    ) -> "Supports":
        """`leverage` is the mean square of the new features on each row, in standard deviations."""
        xp = array_module(own)
        shared_size = xp.broadcast_to(shared_size, (len(own), len(shared_size)))
        size = xp.concatenate([shared_size, own_size[:, None]], axis=1)
        stretch = leverage * (STRETCH / (1 + STRETCH))
        # An infinite width keeps a row without weight in the middle of its interval.
        stretch += xp.where(weight > 0, 1 / (1 + STRETCH), np.inf).astype(own.dtype)[None, :]
        return cls(shared=shared, own=own, size=size, ridge=ridge, stretch=stretch)

    def orders(self, t: Float[Array, "group terms"]) -> Float[Array, "group rows"]:
        """`A' t` for each member."""
        orders = self.shared.orders(t[:, :-1])
        orders += t[:, -1:] * self.own
        return orders

    def times(self, values: Float[Array, "group rows"]) -> Float[Array, "group terms"]:
        """`A values` for each member."""
        with_shared = self.shared.times(values)
        with_own = row_products(values, self.own)
        return array_module(values).concatenate([with_shared, with_own], axis=1)

    def imbalance(self, weighted_multipliers: Array, t: Array) -> Float[Array, "group terms"]:
        """`A (p a) - ridge t` for each member."""
        return self.times(weighted_multipliers) - self.ridge * t

    def hessians(self, weight: Float[Array, "group rows"]) -> Float[Array, "group terms terms"]:
        """`A diag(weight) A'` plus the ridge, for each member."""
        xp = array_module(weight)
        border = self.times(weight * self.own)
        upper = xp.concatenate([self.shared.grams(weight), border[:, :-1, None]], axis=2)
        identity = xp.eye(border.shape[1], dtype=border.dtype)
        grams = xp.concatenate([upper, border[:, None, :]], axis=1)
        return grams + self.ridge[:, :, None] * identity[None]
