"""The best set of changes to a knapsack, by dynamic programming (Nemhauser and Ullmann, 1969).

SciPy's integer solver would do, but it sometimes prints to standard output, where the orders go.
"""

from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.policy.pack_sizes import PACK_DECIMALS

# At most this many partial sets are kept. Unlike a time limit, that gives the same on every run.
MOST_STATES = 4000


class _Step(NamedTuple):
    """For each set after one change was considered: its earlier self, and whether it has that."""

    parents: Integers
    has_change: Flags


def _undominated(weights: Floats, gains: Floats) -> Integers:
    """The sets that gain more than all which weigh no more."""
    order = np.lexsort((-gains, weights))
    best_before = np.maximum.accumulate(np.append(-np.inf, gains[order][:-1]))
    return np.asarray(order[gains[order] > best_before])


def _traced_back(steps: list[_Step], state: int, count: int) -> Flags:
    chosen = np.zeros(count, bool)
    for change in reversed(range(len(steps))):
        chosen[change] = steps[change].has_change[state]
        state = steps[change].parents[state]
    return chosen


def best_changes(weights: Floats, gains: Floats, room: float, price: float, known: float) -> Flags:
    """The changes with the most gain whose weights sum to at most `room`.

    Args:
        weights: What each change adds to the weight. It may take some away.
        gains: What each gains, which is at most `price` times its weight.
        room: The weight that can still be added.
        price: That of a unit of weight. It bounds what a partial set can still come to.
        known: A gain that can be had already. If no set has more, none is chosen.
    """
    total_weights = np.zeros(1)
    total_gains = np.zeros(1)
    steps: list[_Step] = []
    chosen = np.zeros(len(weights), bool)
    for weight, gain in zip(weights, gains, strict=True):
        earlier = len(total_weights)
        total_weights = np.round(np.append(total_weights, total_weights + weight), PACK_DECIMALS)
        total_gains = np.append(total_gains, total_gains + gain)
        slack = np.round(room - total_weights, PACK_DECIMALS)
        kept = _undominated(total_weights, total_gains)
        kept = kept[total_gains[kept] + price * slack[kept] > known]
        if len(kept) > MOST_STATES:
            promise = total_gains[kept] + price * (slack[kept] - np.abs(slack[kept]))
            kept = kept[np.argsort(-promise, kind="stable")[:MOST_STATES]]
        if not len(kept):
            break
        steps.append(_Step(parents=kept % earlier, has_change=kept >= earlier))
        total_weights = total_weights[kept]
        total_gains = total_gains[kept]
        fitting_gains = np.where(slack[kept] >= 0, total_gains, -np.inf)
        if fitting_gains.max() > known:
            known = fitting_gains.max()
            chosen = _traced_back(steps, int(fitting_gains.argmax()), len(weights))
    return chosen
