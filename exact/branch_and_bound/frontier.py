"""The nodes that are still open, lowest bound first."""

import heapq
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .iterates import IterateStore
from .nodes import States

# What Python spends on an entry beside its data.
ENTRY_BYTES = 250

# A node in the heap: its bound, ticket, state, stored iterate and visits. There can be millions, so
# it is a plain tuple, which Python's garbage collector learns to skip.
_Entry = tuple[float, int, bytes, int, int]


class Nodes(NamedTuple):
    """A batch of nodes. `warm` is each one's stored iterate, and `visits` counts the work on it."""

    bound: Float[Any, " nodes"]
    states: States
    warm: Int[Any, " nodes"]
    visits: Int[Any, " nodes"]

    def take(self, chosen: Bool[Any, " nodes"]) -> "Nodes":
        """Some of the nodes."""
        return Nodes._make(field[chosen] for field in self)


class Frontier:
    """A heap of nodes, whose states are held as bytes. Siblings share one iterate in `store`."""

    def __init__(self, store: IterateStore) -> None:
        self._heap: list[_Entry] = []
        self._store = store
        # Tickets count down, so among equal bounds the newest is first. That keeps the heap small.
        self._tickets = count(0, -1)

    def __len__(self) -> int:
        return len(self._heap)

    def lowest(self) -> float:
        """The lowest bound of an open node; infinite if there is none."""
        if not self._heap:
            return np.inf
        bound, _ticket, _state, _warm, _visits = self._heap[0]
        return bound

    def bytes_held(self) -> int:
        """At least the memory that the nodes take."""
        iterate_bytes = int(self._store.rows.nbytes)
        if not self._heap:
            return iterate_bytes
        _bound, _ticket, state, _warm, _visits = self._heap[0]
        return len(self) * (len(state) + ENTRY_BYTES) + iterate_bytes

    def push(self, nodes: Nodes) -> None:
        """Add nodes."""
        self._store.count_users(nodes.warm, 1)
        for bound, state, warm, visits in zip(
            nodes.bound.tolist(),
            np.asarray(nodes.states, np.int8),
            nodes.warm.tolist(),
            nodes.visits.tolist(),
            strict=True,
        ):
            entry = (bound, next(self._tickets), state.tobytes(), warm, visits)
            heapq.heappush(self._heap, entry)

    def pop(self, most: int, cutoff: float) -> Nodes:
        """Take up to `most` nodes with bounds below `cutoff`. There must be one."""
        entries: list[_Entry] = []
        while len(entries) < most and self.lowest() < cutoff:
            entries.append(heapq.heappop(self._heap))
        bounds, _tickets, states, warm, visits = zip(*entries, strict=True)
        nodes = Nodes(
            bound=np.array(bounds),
            states=np.frombuffer(b"".join(states), np.int8).reshape(len(entries), -1),
            warm=np.array(warm),
            visits=np.array(visits),
        )
        self._store.count_users(nodes.warm, -1)
        return nodes
