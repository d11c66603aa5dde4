"""How a node is split: on sources while their limit holds its bound up, and else on features."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .nodes import FREE, IN, OUT, Assessment, NodeRules, States


class Offspring(NamedTuple):
    """Some nodes' children, and the position of each one's parent."""

    states: States
    parent: Int[Any, " children"]


class _Choices(NamedTuple):
    """What a node may branch on: each choice's `priority`, or -1; and on how many at `most`."""

    priority: Float[Any, "nodes choices"]
    saturated: Bool[Any, "nodes choices"]
    most: Int[Any, " nodes"]


def _ranks(states: States, priority: Float[Any, "nodes choices"]) -> Int[Any, "nodes choices"]:
    """Each choice's place in its node, from 0: the free ones by priority, and then the others."""
    order = np.argsort(np.where(states == FREE, -priority, np.inf), axis=1)
    places = np.arange(order.shape[1])[None, :]
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, places, axis=1)
    return ranks


def children(
    states: States, priority: Float[Any, "nodes choices"], depth: Int[Any, " nodes"]
) -> Offspring:
    """Branch each node on its `depth` free choices of highest priority.

    Child `k` takes the first `k` of them and bars the next. The last child takes them all.
    """
    parent = np.repeat(np.arange(len(states)), depth + 1)
    first_sibling = np.searchsorted(parent, parent)
    k = (np.arange(len(parent)) - first_sibling)[:, None]
    rank = _ranks(states, priority)[parent]
    is_last_child = k == depth[parent, None]
    child_states = np.where((rank == k) & ~is_last_child, OUT, states[parent])
    return Offspring(states=np.where(rank < k, IN, child_states), parent=parent)


def _choices(
    rules: NodeRules, states: States, found: Assessment, lacks_money: Bool[Any, " nodes"]
) -> _Choices:
    free = rules.of_features(states) == FREE
    most = np.minimum(np.maximum(rules.free_slots(states) - 1, 1), free.sum(axis=1))
    features = _Choices(priority=found.effect, saturated=found.saturated & free, most=most)
    if rules.price_list is None:
        return features

    free_sources = rules.of_sources(states) == FREE
    on_sources = lacks_money & free_sources.any(axis=1)
    is_open = free_sources & on_sources[:, None]
    is_closed = on_sources[:, None]
    source_effect = np.sqrt(np.where(free, found.effect, 0.0) ** 2 @ rules.price_list.needs)
    saturated_sources = rules.price_list.needed_by(features.saturated) & is_open
    return _Choices(
        priority=np.hstack(
            [np.where(is_closed, -1.0, found.effect), np.where(is_open, source_effect, -1.0)]
        ),
        saturated=np.hstack([features.saturated & ~is_closed, saturated_sources]),
        most=np.where(on_sources, free_sources.sum(axis=1), most),
    )


def branch(
    rules: NodeRules,
    states: States,
    found: Assessment,
    lacks_money: Bool[Any, " nodes"],
    children_each: int,
) -> Offspring:
    """The nodes' settled children, of which some may be empty. Each has about `children_each`."""
    choices = _choices(rules, states, found, lacks_money)
    # Taking what is saturated leaves the relaxation as it is, so go one past that.
    past_saturated = np.count_nonzero(choices.saturated, axis=1) + 1
    depth = np.minimum(np.maximum(past_saturated, children_each - 1), choices.most)
    offspring = children(states, choices.priority, depth)
    return offspring._replace(states=rules.settled(offspring.states))
