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

# What a node says of each feature.
OUT, FREE, IN = 0, 1, 2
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


def free_slots_in(states: States, budget: int) -> Int[Any, " nodes"]:
    """How many more features each node may take."""
    return budget - np.count_nonzero(states == IN, axis=1)


def settled(states: States, budget: int) -> States:
    """`states` with no feature left free in a node that has no choice to make."""
    free, free_slots = states == FREE, free_slots_in(states, budget)
    all_fit = np.count_nonzero(free, axis=1) <= free_slots
    forced = np.where(free_slots == 0, OUT, np.where(all_fit, IN, FREE))
    return np.where(free, forced.astype(states.dtype)[:, None], states)


class NodeBounds(NamedTuple):
    """Each node's bound, the least gain that its bound counts, and the most that it leaves out."""

    value: Float[Any, " nodes"]
    last_in: Float[Any, " nodes"]
    first_out: Float[Any, " nodes"]


def bounds_of(
    states: States, budget: int, linear: Float[Any, " nodes"], gain: Float[Any, "nodes features"]
) -> NodeBounds:
    """Bound each node by the support in it that has the largest gains."""
    nodes, free_slots = np.arange(len(states)), free_slots_in(states, budget)
    total, ranked = Region(states == IN, states == FREE, free_slots).largest_gain(gain)
    last_in, first_out = ranked[nodes, np.maximum(free_slots - 1, 0)], ranked[nodes, free_slots]
    return NodeBounds(linear - total, last_in, first_out)


def fixed(
    states: States, gain: Float[Any, "nodes features"], bounds: NodeBounds, cutoff: float
) -> States:
    """Fix each free feature whose other choice would lift the bound past `cutoff`.

    The result means nothing for a node whose own bound is already past the cutoff.
    """
    slack, free = (cutoff - bounds.value)[:, None], states == FREE
    needless: Bool[Any, "nodes features"] = free & (bounds.last_in[:, None] - gain > slack)
    needed = free & (gain - bounds.first_out[:, None] > slack)
    return np.where(needless, OUT, np.where(needed, IN, states))


def children(
    states: States, priority: Float[Any, "nodes features"], depth: Int[Any, " nodes"]
) -> tuple[States, Int[Any, " children"]]:
    """Split each node on its `depth` free features of highest priority; also give the parents.

    Child `k` takes the first `k` of them and bars the next. The last child takes them all.
    """
    order = np.argsort(np.where(states == FREE, -priority, np.inf), axis=1)
    rank = np.empty_like(order)
    np.put_along_axis(rank, order, np.arange(order.shape[1])[None, :], axis=1)
    parent = np.repeat(np.arange(len(states)), depth + 1)
    taken = np.arange(len(parent)) - np.searchsorted(parent, parent)
    rank, taken = rank[parent], taken[:, None]
    barred = (rank == taken) & (taken < depth[parent, None])
    return np.where(rank < taken, IN, np.where(barred, OUT, states[parent])), parent
