"""The nodes that are still open, lowest bound first."""

import heapq
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .iterates import IterateStore
from .nodes import States

# What Python spends on an entry beside its data.
ENTRY_BYTES = 250


class Nodes(NamedTuple):
    """A batch of nodes. `warm` is each one's stored iterate, and `visits` counts the work on it."""

    bound: Float[Any, " nodes"]
    states: States
    warm: Int[Any, " nodes"]
    visits: Int[Any, " nodes"]


class Frontier:
    """A heap of nodes, whose states are held as bytes. Siblings share one iterate in `store`."""

    def __init__(self, store: IterateStore) -> None:
        self._heap: list[tuple[float, int, bytes, int, int]] = []
        self._store = store
        self._tickets = count(0, -1)

    def __len__(self) -> int:
        return len(self._heap)

    def lowest(self) -> float:
        """The lowest bound of an open node; infinite if there is none."""
        return self._heap[0][0] if self._heap else np.inf

    def bytes_held(self) -> int:
        """At least the memory that the nodes take."""
        each = sum(len(entry[2]) + ENTRY_BYTES for entry in self._heap[:1])
        return int(len(self) * each + self._store.rows.nbytes)

    def push(self, nodes: Nodes) -> None:
        """Add nodes."""
        self._store.count_users(nodes.warm, 1)
        states = np.asarray(nodes.states, np.int8)
        parts = nodes.bound.tolist(), states, nodes.warm.tolist(), nodes.visits.tolist()
        for bound, state, warm, visits in zip(*parts, strict=True):
            # Among equal bounds the newest comes first, which keeps the heap small.
            heapq.heappush(self._heap, (bound, next(self._tickets), state.tobytes(), warm, visits))

    def pop(self, most: int, cutoff: float) -> Nodes:
        """Take up to `most` nodes with bounds below `cutoff`. There must be one."""
        entries: list[tuple[float, int, bytes, int, int]] = []
        while len(entries) < most and self.lowest() < cutoff:
            entries.append(heapq.heappop(self._heap))
        bound, _, states, warm, visits = zip(*entries, strict=True)
        self._store.count_users(np.array(warm), -1)
        decisions = np.frombuffer(b"".join(states), np.int8).reshape(len(entries), -1)
        return Nodes(np.array(bound), decisions, np.array(warm), np.array(visits))
