"""The nodes of the search: sets of supports, and what one vector of multipliers proves of them.

Multipliers give a number `linear` and a `gain` for each feature (see `core.bounds`), and every
support then has an objective of at least `linear` less its features' gains. That bounds a node,
each of its children, and each way to fix one feature or source, without another solve. All of this
is NumPy on a batch of nodes.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.budget.price_list import PriceList
from nvjax.core.budget.region import Region

# What a node says of each feature and then of each source: it is barred, still to be decided, or
# taken. A source that is taken is paid for, whether a feature needs it or not.
OUT = 0
FREE = 1
IN = 2
# A share this high means that taking the feature would leave the relaxation as it is.
SATURATED = 0.999

States = Int[Any, "nodes choices"]


class Assessment(NamedTuple):
    """What some work on the relaxations of a batch of nodes has found.

    Attributes:
        linear: With `gain`, a valid bound, however little work was done.
        estimate: A guess at each relaxation's optimum. It proves nothing.
        effect: How much each feature moves the relaxation's orders.
        saturated: Whether the relaxation selects each feature fully.
        warm: The stored iterate to resume from, for the node or for its children.
    """

    linear: Float[Any, " nodes"]
    gain: Float[Any, "nodes features"]
    estimate: Float[Any, " nodes"]
    effect: Float[Any, "nodes features"]
    saturated: Bool[Any, "nodes features"]
    warm: Int[Any, " nodes"]

    def take(self, chosen: Bool[Any, " nodes"] | slice) -> "Assessment":
        """The assessment of some of the nodes, in NumPy arrays."""
        return Assessment._make(np.asarray(field)[chosen] for field in self)


class NodeBounds(NamedTuple):
    """Each node's bound, and the bounds that it would have with one choice made.

    Attributes:
        lacks_money: Whether the limit on the sources is what holds the bound up.
    """

    value: Float[Any, " nodes"]
    if_taken: Float[Any, "nodes choices"]
    if_barred: Float[Any, "nodes choices"]
    lacks_money: Bool[Any, " nodes"]

    def fixed(self, states: States, cutoff: float) -> States:
        """Make each free choice whose alternative would lift the bound past `cutoff`.

        The result means nothing for a node whose own bound is already past the cutoff.
        """
        free = states == FREE
        states = np.where(free & (self.if_barred > cutoff), IN, states)
        return np.where(free & (self.if_taken > cutoff), OUT, states)


class NodeRules(NamedTuple):
    """The budget of the whole search: at most `budget` of so many `features`, and any sources.

    `counts` says whether the number of features can be what limits a support.
    """

    features: int
    budget: int
    price_list: PriceList | None = None
    counts: bool = True

    def of_features(self, states: States) -> States:
        """What the nodes say of the features."""
        return states[..., : self.features]

    def of_sources(self, states: States) -> States:
        """What the nodes say of the sources."""
        return states[..., self.features :]

    def free_slots(self, states: States) -> Int[Any, " nodes"]:
        """How many more features each node may take."""
        return self.budget - np.count_nonzero(self.of_features(states) == IN, axis=1)

    def region(self, states: States) -> Region:
        """The supports of each node."""
        features = self.of_features(states)
        paid = None if self.price_list is None else self.of_sources(states) == IN
        slots = self.free_slots(states)
        return Region(features == IN, features == FREE, slots, self.price_list, paid)

    def is_empty(self, states: States) -> Bool[Any, " nodes"]:
        """Which settled nodes have taken more than the budget allows."""
        is_over: Bool[Any, " nodes"] = self.free_slots(states) < 0
        if self.price_list is None:
            return is_over
        sources = self.of_sources(states)
        needed = self.price_list.needed_by(self.of_features(states) == IN)
        needs_barred = (needed & (sources == OUT)).any(axis=1)
        return is_over | needs_barred | (self.price_list.money_left(sources == IN) < 0)

    def _with_sources_settled(self, states: States) -> States:
        price_list = self.price_list
        assert price_list is not None
        features = self.of_features(states).copy()
        sources = self.of_sources(states).copy()
        is_owed = price_list.needed_by(features == IN) | (price_list.prices == 0)[None, :]
        sources[is_owed & (sources == FREE)] = IN
        is_possible = price_list.affordable(sources == IN) & price_list.covered(sources != OUT)
        is_possible &= (self.free_slots(states) > 0)[:, None]
        features[(features == FREE) & ~is_possible] = OUT
        sources[(sources == FREE) & ~price_list.needed_by(features == FREE)] = OUT
        affords_all = price_list.money_left(sources != OUT) >= 0
        sources[(sources == FREE) & affords_all[:, None]] = IN
        return np.concatenate([features, sources], axis=1)

    def settled(self, states: States) -> States:
        """`states` with every choice made that the budget leaves no room for, or no need."""
        if self.price_list is not None:
            states = self._with_sources_settled(states)
        free = states == FREE
        free_slots = self.free_slots(states)
        all_fit = np.count_nonzero(free, axis=1) <= free_slots
        all_fit &= ~self.of_sources(free).any(axis=1)
        decision = np.where(all_fit, IN, FREE).astype(states.dtype)
        decision[free_slots == 0] = OUT
        return np.where(free, decision[:, None], states)

    def bounds(
        self, states: States, linear: Float[Any, " nodes"], gain: Float[Any, "nodes features"]
    ) -> NodeBounds:
        """Bound each node by the support in it that has the largest gains."""
        region = self.region(states)
        total_gain, ranked = region.counted_gain(gain)
        nodes = np.arange(len(states))
        last_in = ranked[nodes, np.maximum(region.free_slots - 1, 0)]
        first_out = ranked[nodes, np.minimum(region.free_slots, self.features - 1)]
        first_out = np.where(region.free_slots < self.features, first_out, 0.0)
        value = linear - total_gain
        by_count = NodeBounds(
            value=value,
            if_taken=(value + last_in)[:, None] - gain,
            if_barred=(value - first_out)[:, None] + gain,
            lacks_money=np.zeros(len(states), bool),
        )
        if self.price_list is None:
            return by_count

        with np.errstate(all="ignore"):
            priced = region.priced_gain(gain)
        value = linear - priced.total
        prices = self.price_list.prices[None, :]
        # These are the knapsack's reduced costs.
        if_taken = value[:, None] + prices * priced.choice.last_in[:, None] - priced.values
        if_barred = value[:, None] - prices * priced.choice.first_out[:, None] + priced.values
        return NodeBounds(
            value=np.where(self.is_empty(states), np.inf, np.fmax(value, by_count.value)),
            if_taken=np.concatenate([by_count.if_taken, if_taken], axis=1),
            if_barred=np.concatenate([by_count.if_barred, if_barred], axis=1),
            lacks_money=(priced.choice.first_out > 0) | (not self.counts),
        )
