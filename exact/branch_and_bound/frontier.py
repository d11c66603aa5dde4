"""The nodes that are still open, lowest bound first."""

import heapq
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .nodes import States

# What Python spends on an entry beside its data.
ENTRY_BYTES = 250


class Nodes(NamedTuple):
    """A batch of nodes. `visits` counts the times that each has been worked on."""

    bound: Float[Any, " nodes"]
    states: States
    warm: Float[Any, "nodes numbers"]
    visits: Int[Any, " nodes"]


class Frontier:
    """A heap of nodes. Arrays are held as bytes, and siblings share one warm start."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, bytes, bytes, int]] = []
        self._tickets = count(0, -1)

    def __len__(self) -> int:
        return len(self._heap)

    def lowest(self) -> float:
        """The lowest bound of an open node; infinite if there is none."""
        return self._heap[0][0] if self._heap else np.inf

    def bytes_held(self) -> int:
        """At least the memory that the nodes take."""
        first = self._heap[:1]
        return sum(len(self) * (len(entry[2]) + len(entry[3]) + ENTRY_BYTES) for entry in first)

    def push(self, nodes: Nodes, parent: Int[Any, " nodes"]) -> None:
        """Add nodes, of which number `k` resumes from `nodes.warm[parent[k]]`."""
        warm = [row.tobytes() for row in np.asarray(nodes.warm, np.float32)]
        states = np.asarray(nodes.states, np.int8)
        parts = nodes.bound.tolist(), states, parent.tolist(), nodes.visits.tolist()
        for bound, state, source, visits in zip(*parts, strict=True):
            # Among equal bounds the newest comes first, which keeps the heap small.
            entry = bound, next(self._tickets), state.tobytes(), warm[source], visits
            heapq.heappush(self._heap, entry)

    def pop(self, most: int, cutoff: float) -> Nodes:
        """Take up to `most` nodes with bounds below `cutoff`. There must be one."""
        entries: list[tuple[float, int, bytes, bytes, int]] = []
        while len(entries) < most and self.lowest() < cutoff:
            entries.append(heapq.heappop(self._heap))
        bound, _, states, warm, visits = zip(*entries, strict=True)
        return Nodes(
            np.array(bound),
            np.frombuffer(b"".join(states), np.int8).reshape(len(entries), -1),
            np.frombuffer(b"".join(warm), np.float32).reshape(len(entries), -1),
            np.array(visits),
        )
