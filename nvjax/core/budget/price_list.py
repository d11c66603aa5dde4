"""`Sources` as the solvers read them, and what can be bought with them. NumPy or JAX.

A *basket* is a set of sources, as a mask. Each method takes a batch of baskets too.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array, rounded_up
from nvjax.core.budget.sources import Sources
from nvjax.core.design import EMPTY, padded
from nvjax.core.runtime.portable import group_sums, until_unchanged
from nvjax.core.runtime.precision import array_module, dot, epsilon

# A sum of prices may pass the limit by this many machine epsilons of it: 0.1 + 0.2 is within 0.3.
SUM_ROUNDING = 16.0
# Sources and bundles are padded to a multiple of this, so that more problems share compiled code.
SOURCE_STEP = 8
# For the same reason, each feature lists at least this many sources.
FEWEST_LISTED = 2

Basket = Bool[Array, "*batch sources"]


def listed_needs(needs: Bool[Array, "features sources"]) -> Int[Array, "features listed"]:
    """`PriceList.listed`. Few sources are needed at once, so it is far smaller than `needs`."""
    length = max(needs.sum(axis=1).max(initial=0), FEWEST_LISTED)
    return np.argsort(~needs, axis=1, stable=True)[:, :length].astype(np.int32)


class PriceList(NamedTuple):
    """What each feature needs, and what that costs. Padding is free, and nothing needs it.

    Attributes:
        needs: 1 where a feature needs a source, and otherwise 0.
        listed: The sources that each feature needs, followed by others up to a common length.
        bundles: The distinct rows of `needs`. A source is worth buying only as part of one.
    """

    needs: Float[Array, "features sources"]
    listed: Int[Array, "features listed"]
    bundles: Float[Array, "bundles sources"]
    prices: Float[Array, " sources"]
    limit: Float[Array, ""]

    @classmethod
    def of(cls, sources: Sources, features: int, xp: Any, dtype: Any) -> "PriceList":
        """The price list for a design that is `features` wide, in arrays of the module `xp`."""
        width = rounded_up(max(len(sources.names), 1), SOURCE_STEP)
        bundles = sources.needs.bundles
        bundle_count = rounded_up(max(len(bundles), 1), SOURCE_STEP)
        needs = padded(padded(sources.needs.matrix, width, axis=1), features)
        return cls(
            needs=xp.asarray(needs, dtype),
            listed=xp.asarray(listed_needs(needs)),
            bundles=xp.asarray(padded(padded(bundles, width, axis=1), bundle_count), dtype),
            prices=padded(xp.asarray(sources.prices, dtype), width),
            limit=xp.asarray(sources.limit, dtype),
        )

    def of_features(self, chosen: Any) -> "PriceList":
        """The price list of some of the features."""
        return self._replace(needs=self.needs[chosen], listed=self.listed[chosen])

    def as_listed(self, values: Float[Array, "features sources"]) -> Array:
        """Each feature's `values` for its `listed` sources."""
        return array_module(values, self.listed).take_along_axis(values, self.listed, axis=1)

    def unpaid_needs(self, basket: Basket) -> Float[Array, "*batch features listed"]:
        """What each feature's `listed` sources would add to the price of `basket`."""
        prices = self.prices_outside(basket)[..., self.listed]
        xp = array_module(prices)
        return prices * xp.broadcast_to(self.as_listed(self.needs), prices.shape)

    def by_source(self, values: Float[Array, "*batch features listed"]) -> Array:
        """For each source, the sum of the `values` in whose place it is `listed`."""
        *batch, _, _ = values.shape
        rows = values.reshape(math.prod(batch), self.listed.size)
        return group_sums(rows, self.listed.ravel(), len(self.prices)).reshape(*batch, -1)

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
        return self.unpaid_needs(basket).sum(axis=-1)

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
