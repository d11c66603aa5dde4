"""The nodes of the search: sets of supports, and what one vector of multipliers proves of them.

Multipliers give a number `linear` and a `gain` for each feature (see `core.bounds`), and every
support then has an objective of at least `linear` less its features' gains. That bounds a node,
each of its children, and each way to fix one feature, without another solve. All of this is NumPy
on a batch of nodes.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.bounds import Region

# What a node says of each feature: it is barred, still to be decided, or taken.
OUT = 0
FREE = 1
IN = 2
# A share this high means that taking the feature would leave the relaxation as it is.
SATURATED = 0.999

States = Int[Any, "nodes features"]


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


def free_slots_in(states: States, budget: int) -> Int[Any, " nodes"]:
    """How many more features each node may take."""
    return budget - np.count_nonzero(states == IN, axis=1)


def settled(states: States, budget: int) -> States:
    """`states` with no feature left free in a node that has no choice to make."""
    free = states == FREE
    free_slots = free_slots_in(states, budget)
    all_fit = np.count_nonzero(free, axis=1) <= free_slots
    decision = np.where(all_fit, IN, FREE).astype(states.dtype)
    decision[free_slots == 0] = OUT
    return np.where(free, decision[:, None], states)


class NodeBounds(NamedTuple):
    """Each node's bound, the least gain that its bound counts, and the most that it leaves out."""

    value: Float[Any, " nodes"]
    last_in: Float[Any, " nodes"]
    first_out: Float[Any, " nodes"]


def bounds_of(
    states: States, budget: int, linear: Float[Any, " nodes"], gain: Float[Any, "nodes features"]
) -> NodeBounds:
    """Bound each node by the support in it that has the largest gains."""
    free_slots = free_slots_in(states, budget)
    region = Region(inside=states == IN, free=states == FREE, free_slots=free_slots)
    total_gain, ranked_gains = region.largest_gain(gain)
    nodes = np.arange(len(states))
    return NodeBounds(
        value=linear - total_gain,
        last_in=ranked_gains[nodes, np.maximum(free_slots - 1, 0)],
        first_out=ranked_gains[nodes, free_slots],
    )


def fixed(
    states: States, gain: Float[Any, "nodes features"], bounds: NodeBounds, cutoff: float
) -> States:
    """Fix each free feature whose other choice would lift the bound past `cutoff`.

    The result means nothing for a node whose own bound is already past the cutoff.
    """
    free = states == FREE
    slack = (cutoff - bounds.value)[:, None]
    rise_if_taken = bounds.last_in[:, None] - gain
    rise_if_barred = gain - bounds.first_out[:, None]
    states = np.where(free & (rise_if_barred > slack), IN, states)
    return np.where(free & (rise_if_taken > slack), OUT, states)


def _ranks(states: States, priority: Float[Any, "nodes features"]) -> Int[Any, "nodes features"]:
    """Each feature's place in its node, from 0: the free ones by priority, and then the others."""
    order = np.argsort(np.where(states == FREE, -priority, np.inf), axis=1)
    places = np.arange(order.shape[1])[None, :]
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, places, axis=1)
    return ranks


def children(
    states: States, priority: Float[Any, "nodes features"], depth: Int[Any, " nodes"]
) -> tuple[States, Int[Any, " children"]]:
    """Branch each node on its `depth` free features of highest priority; also give the parents.

    Child `k` takes the first `k` of them and bars the next. The last child takes them all.
    """
    parent = np.repeat(np.arange(len(states)), depth + 1)
    first_sibling = np.searchsorted(parent, parent)
    k = (np.arange(len(parent)) - first_sibling)[:, None]
    rank = _ranks(states, priority)[parent]
    is_last_child = k == depth[parent, None]
    child_states = np.where((rank == k) & ~is_last_child, OUT, states[parent])
    return np.where(rank < k, IN, child_states), parent
