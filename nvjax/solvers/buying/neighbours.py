"""The supports that a round of buying should solve next.

A neighbour of a basket drops at most one source, and buys at most one bundle. If it then passes the
limit, it drops the sources that lose least for their price. Any money that is left goes to the
bundles that gain most for theirs. The quadratic model ranks the neighbours, and exact fits decide.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.budget.price_list import Basket
from nvjax.core.budget.region import Region
from nvjax.core.design import EMPTY, Design, membership, padded
from nvjax.core.fit.candidates import LAST_KEY, LIST_LENGTH, Candidates, Incumbent
from nvjax.core.runtime.portable import batch_positions, for_loop, prepend, put, until_unchanged
from nvjax.core.runtime.precision import array_module, dot, tiny
from nvjax.solvers.buying.model import Savings, SourceModel
from nvjax.solvers.steps.moves import REGAINED
from nvjax.solvers.steps.ranking import OPTIMISM, best_scores, comparable

# The model judges at most this many neighbours: those whose purchase gains most beyond their drop.
MOST_NEIGHBOURS = 1024
# Forward selection takes as many baskets at once as have this many numbers in their factors.
BATCH_NUMBERS = 2**21


def _is_first_of_its_kind(masks: Bool[Array, "list items"], is_real: Array) -> Bool[Array, " list"]:
    """Which of the real `masks` repeat no earlier one. They are compared by a 32-bit hash."""
    xp = array_module(masks)
    codes = np.random.default_rng(0).integers(2**31, size=(1, masks.shape[1]), dtype=np.int32)
    hashes = xp.where(masks, codes, 0).sum(axis=1, dtype=np.int32)
    order = xp.lexsort([hashes, ~is_real])
    ranked = hashes[order]
    is_new = prepend(True, ranked[1:] != ranked[:-1])
    return put(xp.zeros_like(is_real), order, is_new) & is_real


class _Baskets(NamedTuple):
    """A list of baskets, of which only some are real."""

    sources: Bool[Array, "list sources"]
    is_real: Bool[Array, " list"]


class _SingleChanges(NamedTuple):
    """What buying each bundle would gain, and dropping each source would lose."""

    gain: Float[Array, " bundles"]
    loss: Float[Array, " sources"]


class _Market:
    """The baskets near that of `current`, and what the model says of them.

    `count` is the most features in a support, or `None` if only their sources limit them.
    """

    def __init__(
        self, design: Design, current: Incumbent, region: Region, barred: Basket, count: int | None
    ) -> None:
        assert region.price_list is not None
        self.xp = array_module(design.columns)
        self.design = design
        self.current = current
        self.count = count
        self.inside = region.inside
        self.price_list = region.price_list
        self.kept = region.paid
        self.basket = self.price_list.basket_of(current.slots)
        self.may_drop = self.basket & ~self.kept & (self.price_list.prices > 0)
        self.bundles = self.price_list.bundles > 0
        self.extra_price = self.price_list.price(self.bundles & ~self.basket[None, :])
        is_within_reach = self.price_list.money_left(self.bundles | self.kept[None, :]) >= 0
        self.is_on_sale = is_within_reach & ~(self.bundles & barred[None, :]).any(axis=1)
        self.model = SourceModel.around(design, current, region.inside | region.free, region.inside)

    def savings(self, baskets: _Baskets) -> Savings:
        """What the model says of each real basket."""
        xp = self.xp
        model = self.model
        offered = self.price_list.of_features(model.features).covered(baskets.sources)
        real_first = xp.argsort(~baskets.is_real, stable=True)
        real_count = baskets.is_real.sum()
        size = 1
        if self.count is not None:
            size = min(max(BATCH_NUMBERS // (self.count * len(model.pull)), 1), len(offered))

        def judge(number: Any, old: Savings) -> Savings:
            places = real_first[batch_positions(number * size, size, real_count)]
            if self.count is None:
                new = model.with_all(offered[places[0]])
            else:
                new = model.with_best(offered[places], self.count)
            # If the model's matrix is too near singular to factorise, it predicts no change.
            saved = xp.where(xp.isfinite(new.saved), new.saved, model.saved_now)
            return Savings(
                saved=put(old.saved, places, saved, copy=False),
                chosen=put(old.chosen, places, new.chosen, copy=False),
            )

        none = Savings(xp.zeros(len(offered), model.pull.dtype), xp.zeros_like(offered))
        return for_loop((real_count + size - 1) // size, judge, none)

    def single_changes(self) -> _SingleChanges:
        """What the model says of each purchase and of each drop, whatever the limit."""
        xp = self.xp
        now = self.basket[None, :]
        is_new = self.is_on_sale & (self.extra_price > 0)
        without_each = now & ~np.eye(len(self.basket), dtype=bool)
        baskets = _Baskets(
            sources=xp.concatenate([now, now | self.bundles, without_each]),
            is_real=prepend(True, xp.concatenate([is_new, self.may_drop])),
        )
        saved = self.savings(baskets).saved
        with_each, without = xp.split(saved[1:] - saved[0], [len(is_new)])
        return _SingleChanges(
            gain=xp.where(is_new, xp.maximum(with_each, 0.0), 0.0),
            loss=xp.where(self.may_drop, xp.maximum(-without, 0.0), 0.0),
        )

    def _within_limit(self, baskets: Basket, bought: Basket, changes: _SingleChanges) -> Basket:
        """`baskets` less the sources that serve no feature, and those that they cannot afford."""
        xp = self.xp
        prices = self.price_list.prices
        loss_for_price = (changes.loss / (prices + tiny(prices)))[None, :]
        sources = xp.arange(len(prices))[None, :]

        def drop_one(baskets: Basket) -> Basket:
            baskets = baskets & self.price_list.needed_by(self.price_list.covered(baskets))
            may_go = baskets & ~bought & self.may_drop[None, :]
            cheapest = xp.where(may_go, loss_for_price, np.inf).argmin(axis=1, keepdims=True)
            is_over = self.price_list.money_left(baskets)[:, None] < 0
            return baskets & ~(is_over & may_go & (sources == cheapest))

        return until_unchanged(drop_one, baskets, changes)

    def neighbours(self, changes: _SingleChanges) -> _Baskets:
        """The baskets that are one drop and one purchase away, brought to the limit."""
        xp = self.xp
        # The first drop and the first purchase are those of nothing.
        drops = np.eye(len(self.basket) + 1, len(self.basket), k=-1, dtype=bool)
        purchases = xp.concatenate([xp.zeros_like(self.bundles[:1]), self.bundles])
        may_drop = prepend(True, self.may_drop)
        may_buy = prepend(True, self.is_on_sale & (self.extra_price > 0))
        buys_it_back = xp.pad(purchases.T, ((1, 0), (0, 0)))
        is_legal = may_drop[:, None] & may_buy[None, :] & ~buys_it_back
        promise = prepend(0.0, changes.gain)[None, :] - prepend(0.0, changes.loss)[:, None]
        promise = xp.where(is_legal, promise, -np.inf).ravel()
        pairs, legal = best_scores(promise, self.current.fit.objective, MOST_NEIGHBOURS)
        if xp is np:  # Compiled code has fixed shapes, and keeps the others too.
            pairs = pairs[:legal]
        drop, purchase = xp.divmod(pairs, len(purchases))

        dropped = xp.asarray(drops)[drop]
        bought = purchases[purchase]
        baskets = self._within_limit((self.basket[None, :] & ~dropped) | bought, bought, changes)
        appeal = changes.gain / (self.extra_price + tiny(changes.gain))
        undoes_drop = dot(dropped.astype(appeal.dtype), self.price_list.bundles.T) > 0
        appeal = xp.where(self.is_on_sale[None, :] & ~undoes_drop, appeal[None, :], -np.inf)
        baskets = self.price_list.filled(baskets, appeal)
        is_real = (xp.arange(len(pairs)) < legal) & (self.price_list.money_left(baskets) >= 0)
        return _Baskets(baskets, _is_first_of_its_kind(baskets, is_real))

    def features(self, baskets: Basket, savings: Savings) -> Bool[Array, "list features"]:
        """The support of each basket. Without a count, it has the features outside the pool too."""
        outside_pool = self.price_list.covered(baskets) & self.design.usable[None, :]
        outside_pool &= self.count is None
        chosen = put(outside_pool, (slice(None), self.model.features), savings.chosen)
        return chosen | self.inside[None, :]

    def in_slots(self, features: Bool[Array, "list features"]) -> Int[Array, "list slots"]:
        """Supports as slots, with the forced features first."""
        xp = self.xp
        slots = len(self.current.slots)
        rank = xp.where(self.inside[None, :], 0, xp.where(features, 1, 2))
        first = xp.argsort(rank, axis=1, stable=True)[:, :slots]
        held = xp.where(xp.take_along_axis(features, first, axis=1), first, EMPTY)
        return padded(held, slots, EMPTY, axis=1)


def purchases(
    design: Design,
    current: Incumbent,
    region: Region,
    *,
    barred: Basket,
    count: int | None,
    least: Any,
    most: Any,
) -> Candidates:
    """The best supports on the neighbouring baskets: at `least` so many, then others that may win.

    None needs a `barred` source. `count` is as for `_Market`.
    """
    xp = array_module(design.columns)
    objective = current.fit.objective
    market = _Market(design, current, region, barred, count)
    changes = market.single_changes()
    baskets = market.neighbours(changes)
    savings = market.savings(baskets)
    features = market.features(baskets.sources, savings)
    is_held = membership(current.slots, features.shape[1])
    brings_news = (features & ~is_held[None, :]).any(axis=1)
    is_real = _is_first_of_its_kind(features, baskets.is_real & brings_news)

    gain = savings.saved - market.model.saved_now
    given_up = dot((market.basket[None, :] & ~baskets.sources).astype(gain.dtype), changes.loss)
    reach = objective - xp.maximum(gain, OPTIMISM * gain) - (1 - REGAINED) * given_up
    best, available = best_scores(xp.where(is_real, gain, -np.inf), objective, LIST_LENGTH)
    place = xp.arange(len(best))
    hopes = xp.where(place < least, -np.inf, reach[best])
    hopes = xp.where(place < available, hopes, np.inf)
    order = xp.argsort(comparable(hopes, objective), stable=True)
    supports = market.in_slots(features[best[order]])
    return Candidates.of(supports, LAST_KEY, length=xp.minimum(available, most), hopes=hopes[order])
