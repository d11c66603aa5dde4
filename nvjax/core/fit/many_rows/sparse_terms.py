"""Products with terms of which many are rare indicators, such as the categories of a column.

Such a term is its usual value, plus a step on a few rows. Keeping those rows in a sparse matrix
makes a Gram matrix of a hundred categories about as cheap as one of a few columns. This is for
NumPy alone: compiled code has fixed shapes, and an accelerator does better on dense products.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from nvjax.core.arrays import Array, Flags, Floats
from nvjax.core.design import EMPTY, Design
from nvjax.core.runtime.precision import array_module

# An indicator is rare if its less usual value has at most this share of the weight.
RARE_SHARE = 0.1
# With fewer rare indicators than this, dense products are as fast.
FEWEST_RARE = 16


def _is_rare(design: Design, slots: Int[Array, " slots"]) -> Flags:
    nearer = np.minimum(design.highest, -design.lowest)
    is_lopsided = nearer <= RARE_SHARE * (design.highest - design.lowest)
    is_rare: Flags = (design.is_indicator & is_lopsided)[slots] & (slots != EMPTY)
    return is_rare


def has_many_rare(design: Design, slots: Int[Array, " slots"]) -> bool:
    """Whether the terms in `slots` are NumPy's, and `SparseTerms` is the faster form for them."""
    if len(slots) < FEWEST_RARE or array_module(design.columns, slots) is not np:
        return False
    return bool(_is_rare(design, slots).sum() >= FEWEST_RARE)


class SparseTerms:
    """The terms `design.terms(slots)`, with the products of `SharedTerms`.

    Rows without weight may have other values here.
    """

    def __init__(self, design: Design, slots: Int[Array, " slots"]) -> None:
        is_rare = _is_rare(design, slots)
        self.count = len(slots) + 1
        self.rare_places = np.flatnonzero(is_rare) + 1
        self.dense_places = np.append(0, np.flatnonzero(~is_rare) + 1)
        self.dense = design.terms(slots[~is_rare])

        rare = slots[is_rare]
        rises = design.highest[rare] > -design.lowest[rare]
        self.usual = np.where(rises, design.lowest[rare], design.highest[rare])
        self.step = np.where(rises, design.highest[rare], design.lowest[rare]) - self.usual
        # The columns are centred, so the two values have opposite signs.
        unusual_rows = [
            np.flatnonzero(design.columns[feature] > 0 if up else design.columns[feature] < 0)
            for feature, up in zip(rare, rises, strict=True)
        ]
        lengths = [len(rows) for rows in unusual_rows]
        entries = (
            np.repeat(self.step, lengths),
            np.concatenate(unusual_rows),
            np.cumsum([0, *lengths]),
        )
        self.steps = scipy.sparse.csr_array(entries, shape=(len(rare), self.dense.shape[1]))
        self.steps_by_row = self.steps.T.tocsr()

    def orders(self, t: Float[Array, "group terms"]) -> Float[Array, "group rows"]:
        """`A' t` for each member."""
        on_rare = t[:, self.rare_places]
        orders = t[:, self.dense_places] @ self.dense
        orders += (on_rare @ self.usual)[:, None]
        orders += (self.steps_by_row @ on_rare.T).T
        return orders

    def times(self, values: Float[Array, "group rows"]) -> Float[Array, "group terms"]:
        """`A values` for each member."""
        products = np.empty((len(values), self.count))
        products[:, self.dense_places] = values @ self.dense.T
        products[:, self.rare_places] = (self.steps @ values.T).T + products[:, :1] * self.usual
        return products

    def squares(self, factor: Float[Array, " terms"]) -> Float[Array, " rows"]:
        """On each row, the sum of the terms' squares, each times its `factor`."""
        on_rare = factor[self.rare_places]
        total = factor[self.dense_places] @ self.dense**2 + on_rare @ self.usual**2
        return total + self.steps_by_row @ (on_rare * (self.step + 2 * self.usual))

    def gram(self, weight: Floats) -> Float[Array, "terms terms"]:
        """`A diag(weight) A'`."""
        weighted = self.dense * weight
        among_dense = weighted @ self.dense.T
        steps_by_dense = self.steps @ weighted.T
        across = steps_by_dense + np.outer(self.usual, among_dense[0])

        weighted_steps = self.steps.copy()
        weighted_steps.data *= weight[weighted_steps.indices]
        among_rare = (weighted_steps @ self.steps_by_row).toarray()
        among_rare += np.outer(steps_by_dense[:, 0], self.usual) + np.outer(
            self.usual, across[:, 0]
        )

        in_blocks = np.block([[among_dense, across.T], [across, among_rare]])
        order = np.argsort(np.append(self.dense_places, self.rare_places))
        return in_blocks[np.ix_(order, order)]

    def grams(self, weight: Float[Array, "group rows"]) -> Float[Array, "group terms terms"]:
        """`gram` for each member of a group."""
        return np.stack([self.gram(each) for each in weight])
