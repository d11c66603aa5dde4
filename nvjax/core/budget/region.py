"""The supports that a budget allows, and the most that any of them can gain.

Every solver reads its budget from a `Region`. A number of features is the simplest one. With
sources, a support in the region gains at most

    slot_price * free_slots + the fractional knapsack over the sources,

where each feature's gain above `slot_price` is shared out among its sources. That holds for any
`GainSplit`, since a feature can be chosen only with all of its sources.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.budget.knapsack import Knapsack, knapsack
from nvjax.core.budget.price_list import Basket, PriceList
from nvjax.core.runtime.portable import while_loop
from nvjax.core.runtime.precision import array_module

# The price of a slot is found by this many halvings.
BISECTIONS = 14


class GainSplit(NamedTuple):
    """How gains are charged: `slot_price` to the slots, and the rest to sources in these `shares`.

    A feature has shares only in the `listed` sources that it needs. What they leave of 1 is free.
    """

    slot_price: Float[Array, " *batch"]
    shares: Float[Array, "*batch features listed"]


class CountedGain(NamedTuple):
    """The most that a support gains, sources apart; and the free features' gains, largest first."""

    total: Float[Any, " *batch"]
    ranked: Float[Any, "*batch features"]


class PricedGain(NamedTuple):
    """The most that a support gains under some `GainSplit`.

    Attributes:
        values: The gains that are charged to each source.
        choice: The knapsack over those.
        slots_used: How many slots the features of that choice would take.
    """

    total: Float[Array, " *batch"]
    values: Float[Array, "*batch sources"]
    choice: Knapsack
    slots_used: Float[Array, " *batch"]


class _SlotPriceSearch(NamedTuple):
    """The best price of a slot lies from `low` to `high`."""

    low: Float[Array, " *batch"]
    high: Float[Array, " *batch"]
    halvings: Any


class Region(NamedTuple):
    """The supports that hold all of `inside` and at most `free_slots` of `free`.

    With a `price_list`, their sources and those that are `paid` for also keep to its limit.
    """

    inside: Bool[Any, "*batch features"]
    free: Bool[Any, "*batch features"]
    free_slots: Int[Any, " *batch"]
    price_list: PriceList | None = None
    paid: Basket = None

    @classmethod
    def of(cls, inside: Any, free: Any, free_slots: Any, price_list: PriceList | None) -> "Region":
        """The region that has paid for `inside`. What it cannot afford beside that is not free."""
        if price_list is None:
            return cls(inside, free, free_slots)
        paid = price_list.needed_by(inside)
        return cls(inside, free & price_list.affordable(paid), free_slots, price_list, paid)

    def counted_gain(self, gain: Float[Any, "*batch features"]) -> CountedGain:
        """The most that any of the supports would gain if all sources were free."""
        xp = array_module(gain)
        ranked = -xp.sort(-xp.where(self.free, gain, 0.0), axis=-1)
        is_chosen = xp.arange(gain.shape[-1]) < xp.asarray(self.free_slots)[..., None]
        from_inside = xp.where(self.inside, gain, 0.0).sum(-1)
        from_free = xp.where(is_chosen, ranked, 0.0).sum(-1)
        return CountedGain(total=from_inside + from_free, ranked=ranked)

    def dearest_shares(self) -> Float[Array, "*batch features listed"]:
        """The shares that charge each feature to the dearest of its unpaid sources."""
        assert self.price_list is not None
        unpaid = self.price_list.unpaid_needs(self.paid)
        xp = array_module(unpaid)
        positions = xp.broadcast_to(xp.arange(unpaid.shape[-1]), unpaid.shape)
        is_dearest = positions == unpaid.argmax(axis=-1, keepdims=True)
        return (is_dearest & (unpaid > 0)).astype(unpaid.dtype)

    def _under(self, split: GainSplit, gain: Array) -> PricedGain:
        assert self.price_list is not None
        xp = array_module(gain)
        rest = xp.where(self.free, xp.maximum(gain - split.slot_price[..., None], 0.0), 0.0)
        parts = xp.stack([rest, (rest > 0).astype(rest.dtype)], axis=-2)
        by_source = self.price_list.by_source(parts[..., None] * split.shares[..., None, :, :])
        unshared = xp.maximum(1 - split.shares.sum(axis=-1), 0.0)
        unpriced = (unshared[..., None, :] * parts).sum(axis=-1)

        money = xp.maximum(self.price_list.money_left(self.paid), 0.0)
        choice = knapsack(by_source[..., 0, :], self.price_list.prices_outside(self.paid), money)
        from_inside = xp.where(self.inside, gain, 0.0).sum(axis=-1)
        from_slots = split.slot_price * self.free_slots
        return PricedGain(
            total=from_inside + from_slots + unpriced[..., 0] + choice.total,
            values=by_source[..., 0, :],
            choice=choice,
            slots_used=unpriced[..., 1] + (choice.taken * by_source[..., 1, :]).sum(axis=-1),
        )

    def _good_split(self, gain: Array) -> GainSplit:
        """`dearest_shares`, with about the best price of a slot. The bound is convex in that."""
        xp = array_module(gain)
        shares = self.dearest_shares()
        highest = xp.where(self.free, gain, 0.0).max(axis=-1)
        zero = xp.zeros_like(highest)

        def lacks_slots(slot_price: Array) -> Array:
            return self._under(GainSplit(slot_price, shares), gain).slots_used > self.free_slots

        def halve(old: _SlotPriceSearch) -> _SlotPriceSearch:
            # Gains span many orders of magnitude, so the search is in their roots.
            middle = ((old.low**0.5 + old.high**0.5) / 2) ** 2
            is_low = lacks_slots(middle)
            return _SlotPriceSearch(
                low=xp.where(is_low, middle, old.low),
                high=xp.where(is_low, old.high, middle),
                halvings=old.halvings + 1,
            )

        def unfinished(now: _SlotPriceSearch) -> Any:
            return (now.high > 0).any() & (now.halvings < BISECTIONS)

        first = _SlotPriceSearch(zero, xp.where(lacks_slots(zero), highest, zero), np.int32(0))
        return GainSplit(slot_price=while_loop(unfinished, halve, first).high, shares=shares)

    def priced_gain(self, gain: Array, split: GainSplit | None = None) -> PricedGain:
        """The most that any of the supports gains under `split`, or under a good one."""
        xp = array_module(gain)
        is_finite = xp.isfinite(gain)
        finite_gain = xp.where(is_finite, gain, 0.0)
        found = self._under(self._good_split(finite_gain) if split is None else split, finite_gain)
        is_unbounded = (~is_finite & (self.inside | self.free)).any(axis=-1)
        return found._replace(total=xp.where(is_unbounded, np.inf, found.total))

    def largest_gain(self, gain: Array, split: GainSplit | None = None) -> Float[Array, " *batch"]:
        """At least the most that any of the supports gains, given each feature's `gain`."""
        counted = self.counted_gain(gain).total
        if self.price_list is None:
            return counted
        return array_module(gain).minimum(counted, self.priced_gain(gain, split).total)
