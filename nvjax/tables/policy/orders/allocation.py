"""The cheapest orders that fit a limit together: the newsvendor with many products.

A unit of capacity gets a price, and each row orders as if that were part of its costs. Bisection
finds the price at which a group's orders just fit. Whole packs make it a knapsack problem, which
that price nearly solves: only the packs that are worth about their price are left to an exact
solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.policy.ladder import Ladder, log_odds, share_of
from nvjax.tables.policy.orders.knapsack import best_changes
from nvjax.tables.policy.pack_sizes import PACK_DECIMALS

# The range of prices is halved this often, which is all that a float can tell apart.
BISECTIONS = 55
# Orders that are not in packs stay this share below the limit, so that no way of summing passes it.
MARGIN = 1e-12
# Packs whose cost is within this share of the lower bound are not worth an exact solve.
GOOD_ENOUGH = 1e-4
# The exact solve may add or take away this many packs of one row.
MOST_CHANGES = 200
# It decides on this many packs, which are those whose worth is nearest to their price.
MOST_UNDECIDED = 1000


class Claims(NamedTuple):
    """What each row's order is to cover, the log-odds that it aims at, and its shortage cost."""

    demand: Ladder
    log_odds: Floats
    shortage: Floats

    def where(self, rows: Any) -> "Claims":
        """Those of some of the rows."""
        return Claims(self.demand.where(rows), self.log_odds[rows], self.shortage[rows])

    @property
    def holding(self) -> Floats:
        """The holding cost at which the aim is the cheapest order."""
        return np.asarray(self.shortage * np.exp(-self.log_odds))

    def cost(self, orders: Floats) -> Floats:
        """The expected cost of each row's order."""
        shortfall = self.demand.shortfall(orders)
        left_over = orders - self.demand.mean() + shortfall
        return self.shortage * shortfall + self.holding * left_over

    def saving(self, orders: Floats, more: Floats) -> Floats:
        """How much less each row is expected to cost if it orders so much `more`."""
        sold = self.demand.shortfall(orders) - self.demand.shortfall(orders + more)
        return self.shortage * sold - self.holding * (more - sold)

    def orders_at(self, charge: Floats) -> Floats:
        """The cheapest orders if each unit costs a `charge` on top."""
        shares = share_of(self.log_odds) * (1 - charge / self.shortage)
        is_worthwhile = shares > 0
        wanted = log_odds(np.where(is_worthwhile, shares, 0.5))
        return np.where(is_worthwhile, self.demand.quantile(wanted), 0.0)


class Allocation(NamedTuple):
    """The order of each row, and the price of each group's capacity."""

    orders: Floats
    prices: Floats


class _PriceRange(NamedTuple):
    """For each group, the lowest price whose orders fit, and one just below it."""

    fitting: Floats
    below: Floats


def _bisect(taken_at: Callable[[Floats], Floats], highest: Floats, limits: Floats) -> _PriceRange:
    """`taken_at` gives the capacity that each group takes at its price; none at the `highest`."""
    low = np.zeros(len(limits))
    high = np.where(taken_at(low) <= limits, 0.0, highest)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        fits = taken_at(middle) <= limits
        high = np.where(fits, middle, high)
        low = np.where(fits, low, middle)
    return _PriceRange(fitting=high, below=low)


def _highest_prices(claims: Claims, uses: Floats, groups: Integers) -> Floats:
    """Prices at which nothing is worth ordering."""
    prices = np.zeros(groups.max() + 1)
    np.maximum.at(prices, groups, 2 * claims.shortage / uses)
    return prices


def _in_any_amounts(claims: Claims, uses: Floats, groups: Integers, limits: Floats) -> Allocation:
    def orders_at(prices: Floats) -> Floats:
        return claims.orders_at(prices[groups] * uses)

    def taken(orders: Floats) -> Floats:
        return np.asarray(np.bincount(groups, uses * orders))

    limits = limits * (1 - MARGIN)
    highest = _highest_prices(claims, uses, groups)
    prices = _bisect(lambda prices: taken(orders_at(prices)), highest, limits)
    # An order jumps where its demand is certain. Any amount within the jump is as good.
    fitting = orders_at(prices.fitting)
    jump = np.maximum(orders_at(prices.below) - fitting, 0.0)
    room = limits - taken(fitting)
    filled = np.divide(room, taken(jump), out=np.zeros(len(room)), where=taken(jump) > 0)
    return Allocation(fitting + jump * filled.clip(0, 1)[groups], prices.fitting)


class _PackedRows(NamedTuple):
    """Rows that order whole packs of `sizes`, each of which takes its `weights` of the capacity."""

    claims: Claims
    sizes: Floats
    weights: Floats

    def where(self, rows: Any) -> "_PackedRows":
        return _PackedRows(self.claims.where(rows), self.sizes[rows], self.weights[rows])

    def worth_of_next(self, counts: Floats) -> Floats:
        """What one more pack saves in each row, after so many."""
        return self.claims.saving(counts * self.sizes, self.sizes)

    def counts_at(self, prices: Floats) -> Floats:
        """The cheapest numbers of packs, if each row pays its price for the capacity."""
        charges = prices * self.weights
        counts = self.claims.orders_at(charges / self.sizes) // self.sizes
        return np.asarray(counts + (self.worth_of_next(counts) > charges))

    def fits(self, counts: Floats, limit: float) -> bool:
        return bool(np.round(self.weights @ counts, PACK_DECIMALS) <= limit)


def _topped_up(packs: _PackedRows, counts: Floats, limit: float) -> Floats:
    """`counts` with more packs while any fit, first those that save most for their weight."""
    counts = counts.copy()
    while True:
        room = limit - packs.weights @ counts
        rates = packs.worth_of_next(counts) / packs.weights
        rates[np.round(packs.weights - room, PACK_DECIMALS) > 0] = 0.0
        if rates.max() <= 0:
            return counts
        row = int(rates.argmax())
        # Where demand is certain, many packs are worth the same, so take them by halves.
        more = max(room / packs.weights[row] // 2, 1.0)
        one_row = packs.where([row])
        next_best = np.delete(rates, row).max(initial=0.0)
        while more > 1:
            last_rate = one_row.worth_of_next(counts[[row]] + more - 1)[0] / packs.weights[row]
            if last_rate > 0 and last_rate >= next_best * (1 - GOOD_ENOUGH):
                break
            more = max(more // 2, 1.0)
        counts[row] += more


class _Changes(NamedTuple):
    """Packs to add, whose `signs` are 1, and packs to take away.

    Attributes:
        losses: At the price of capacity, what each loses with those of its row that come before it.
    """

    rows: Integers
    signs: Floats
    worth: Floats
    losses: Floats


def _changes(packs: _PackedRows, counts: Floats, price: float) -> _Changes:
    """The packs of any worth on either side of the `counts` that are cheapest at `price`."""
    reach = int(min(2 * packs.weights.max() / packs.weights.min() + 1, MOST_CHANGES))
    rows, side, step = np.indices((len(counts), 2, reach))
    signs = np.where(side == 0, 1.0, -1.0)
    places = counts[rows] + np.where(side == 0, step, -1 - step)
    exists = places >= 0
    worth = np.zeros(rows.shape)
    worth[exists] = packs.where(rows[exists]).worth_of_next(places[exists])
    losses = np.cumsum(np.abs(worth - price * packs.weights[rows]), axis=-1)
    useful = worth > 0
    return _Changes(rows[useful], signs[useful], worth[useful], losses[useful])


def _improved(
    packs: _PackedRows, counts: Floats, price: float, room: float, known: float
) -> Floats:
    """The best change to the `counts` that are cheapest at `price`, if it saves more than `known`.

    A pack that loses too much at that price is in no such change. A row's packs are worth less and
    less, so only their number matters.
    """
    changes = _changes(packs, counts, price)
    nearest = np.argsort(changes.losses, kind="stable")[:MOST_UNDECIDED]
    undecided = nearest[changes.losses[nearest] <= price * room - known]
    rows = changes.rows[undecided]
    signs = changes.signs[undecided]
    gains = signs * changes.worth[undecided]
    chosen = best_changes(signs * packs.weights[rows], gains, room, price, known)
    return counts + np.bincount(rows, signs * chosen, len(counts))


def _with_tied(packs: _PackedRows, counts: Floats, tied: Floats, limit: float) -> Floats:
    """`counts` with a like share of the `tied` packs, which are all worth just their price."""
    if not tied.any():
        return counts
    share = np.clip((limit - packs.weights @ counts) / (packs.weights @ tied), 0.0, 1.0)
    more = np.floor(share * tied)
    # Rounding down leaves room for a further pack in some of the rows.
    has_more = more < tied
    room = limit - packs.weights @ (counts + more)
    more += has_more & (np.cumsum(packs.weights * has_more) <= room)
    return np.asarray(counts + more)


def _best_counts(packs: _PackedRows, counts: Floats, price: float, limit: float) -> Floats:
    """The packs of one group, from the `counts` that are cheapest at a `price` and that fit."""

    def cost(counts: Floats) -> float:
        return float(packs.claims.cost(counts * packs.sizes).sum())

    room = float(limit - packs.weights @ counts)
    greedy = _topped_up(packs, counts, limit)
    greedy_cost = cost(greedy)
    saved = cost(counts) - greedy_cost
    if price * room - saved <= GOOD_ENOUGH * greedy_cost:
        return greedy
    improved = _improved(packs, counts, price, room, saved)
    return improved if packs.fits(improved, limit) and cost(improved) < greedy_cost else greedy


def allocate(
    claims: Claims, uses: Floats, sizes: Floats | None, groups: Integers, limits: Floats
) -> Allocation:
    """The orders of least expected cost that take no more than each group's limit.

    Args:
        claims: What each row wants.
        uses: What one unit of each takes of the capacity; more than zero.
        sizes: The size of each row's packs; None if any amount can be ordered.
        groups: The number of each row's group. Each group has a row.
        limits: The capacity of each group.
    """
    if sizes is None:
        return _in_any_amounts(claims, uses, groups, limits)
    packs = _PackedRows(claims, sizes, weights=uses * sizes)

    def taken_at(prices: Floats) -> Floats:
        taken = np.bincount(groups, packs.weights * packs.counts_at(prices[groups]))
        return np.asarray(np.round(taken, PACK_DECIMALS))

    price_range = _bisect(taken_at, _highest_prices(claims, uses, groups), limits)
    prices = price_range.fitting
    counts = packs.counts_at(prices[groups])
    tied = np.maximum(packs.counts_at(price_range.below[groups]) - counts, 0.0)
    by_group = np.argsort(groups, kind="stable")
    members = np.split(by_group, np.cumsum(np.bincount(groups))[:-1])
    for rows, price, limit in zip(members, prices, limits, strict=True):
        own = packs.where(rows)
        start = _with_tied(own, counts[rows], tied[rows], limit)
        counts[rows] = _best_counts(own, start, price, limit)
    return Allocation(np.round(counts * sizes, PACK_DECIMALS), prices)
