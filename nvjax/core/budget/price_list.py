"""`Sources` as the solvers read them, and what can be bought with them. NumPy or JAX.

A *basket* is a set of sources, as a mask. Each method takes a batch of baskets too.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array, rounded_up
from nvjax.core.budget.sources import Sources
from nvjax.core.design import EMPTY, padded
from nvjax.core.runtime.portable import until_unchanged
from nvjax.core.runtime.precision import array_module, dot, epsilon

# A sum of prices may pass the limit by this many machine epsilons of it: 0.1 + 0.2 is within 0.3.
SUM_ROUNDING = 16.0
# Sources and bundles are padded to a multiple of this, so that more problems share compiled code.
SOURCE_STEP = 8

Basket = Bool[Array, "*batch sources"]


class PriceList(NamedTuple):
    """What each feature needs, and what that costs. Padding is free, and nothing needs it.

    Attributes:
        needs: 1 where a feature needs a source, and otherwise 0.
        bundles: The distinct rows of `needs`. A source is worth buying only as part of one.
    """

    needs: Float[Array, "features sources"]
    bundles: Float[Array, "bundles sources"]
    prices: Float[Array, " sources"]
    limit: Float[Array, ""]

    @classmethod
    def of(cls, sources: Sources, features: int, xp: Any, dtype: Any) -> "PriceList":
        """The price list for a design that is `features` wide, in arrays of the module `xp`."""
        width = rounded_up(max(len(sources.names), 1), SOURCE_STEP)
        bundles = sources.needs.bundles

        def table(matrix: Any, length: int) -> Array:
            return xp.asarray(padded(padded(matrix, width, axis=1), length), dtype)

        return cls(
            needs=table(sources.needs.matrix, features),
            bundles=table(bundles, rounded_up(max(len(bundles), 1), SOURCE_STEP)),
            prices=padded(xp.asarray(sources.prices, dtype), width),
            limit=xp.asarray(sources.limit, dtype),
        )

    @property
    def most(self) -> Float[Array, ""]:
        """The limit, with its allowance for rounding."""
        return self.limit * (1 + SUM_ROUNDING * epsilon(self.prices))

    def prices_outside(self, basket: Basket) -> Float[Array, "*batch sources"]:
        """What each source would add to the price of `basket`."""
        xp = array_module(self.prices, basket)
        return xp.where(basket, 0.0, xp.broadcast_to(self.prices, basket.shape))

    def price(self, basket: Basket) -> Float[Array, " *batch"]:
        """What the sources in `basket` cost."""
        return self.prices_outside(~basket).sum(axis=-1)

    def money_left(self, basket: Basket) -> Float[Array, " *batch"]:
        """What may still be spent. It is negative if `basket` passes the limit."""
        return self.most - self.price(basket)

    def needed_by(self, features: Bool[Array, "*batch features"]) -> Basket:
        """The sources that any of the `features` needs."""
        return dot(features.astype(self.needs.dtype), self.needs) > 0

    def needs_of(self, slots: Int[Array, "*batch slots"]) -> Bool[Array, "*batch slots sources"]:
        """The sources that the feature in each slot needs."""
        needs = array_module(self.needs, slots).asarray(self.needs)
        return (needs[slots] > 0) & (slots != EMPTY)[..., None]

    def basket_of(self, slots: Int[Array, "*batch slots"]) -> Basket:
        """The sources that a support needs."""
        return self.needs_of(slots).any(axis=-2)

    def allows(self, slots: Int[Array, "*batch slots"]) -> Bool[Array, " *batch"]:
        """Whether a support keeps to the limit."""
        return self.money_left(self.basket_of(slots)) >= 0

    def extra_prices(self, basket: Basket) -> Float[Array, "*batch features"]:
        """What each feature would add to the price of `basket`."""
        return dot(self.prices_outside(basket), self.needs.T)

    def covered(self, basket: Basket) -> Bool[Array, "*batch features"]:
        """The features that need nothing but `basket` and the free sources."""
        return self.extra_prices(basket) == 0

    def affordable(self, basket: Basket) -> Bool[Array, "*batch features"]:
        """The features of which any one could be had beside `basket`."""
        return self.extra_prices(basket) <= self.money_left(basket)[..., None]

    def affordable_exchanges(self, slots: Int[Array, " slots"]) -> Bool[Array, "slots features"]:
        """Whether each feature could take the place of that in each slot."""
        needs = self.needs_of(slots).astype(np.int32)
        needed_by_others = needs.sum(axis=0, keepdims=True) > needs
        return self.affordable(needed_by_others)

    def filled(self, basket: Basket, appeal: Float[Array, "*batch bundles"]) -> Basket:
        """`basket`, and the bundles that the money is enough for, the most appealing first.

        A bundle whose `appeal` is `-inf` is not bought.
        """
        xp = array_module(self.prices, basket, appeal)
        bundles = xp.asarray(self.bundles)

        def on_offer(basket: Basket) -> Array:
            extra = dot(self.prices_outside(basket), bundles.T)
            is_open = (extra > 0) & (extra <= self.money_left(basket)[..., None])
            return xp.where(is_open, appeal, -np.inf)

        def buy(basket: Basket) -> Basket:
            offers = on_offer(basket)
            has_offer = offers.max(axis=-1, keepdims=True) > -np.inf
            return basket | (has_offer & (bundles[offers.argmax(axis=-1)] > 0))

        return until_unchanged(buy, basket, appeal)
