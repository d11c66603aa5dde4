"""What a mixed-integer back end is asked, and what it answers."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats

Stop = Literal["finished", "time_limit", "memory_limit", "interrupted", "other_limit", "failed"]

# Seconds between two calls of the progress callback; a solver offers thousands a second.
PROGRESS_INTERVAL = 0.1


class BackendUnavailableError(RuntimeError):
    """Gurobi cannot take the model: it is missing, unlicensed, or its licence is too small."""


class Outcome(NamedTuple):
    """How a search ended. `selectors` are the best point's; `bound` is in the program's units."""

    stopped: Stop
    selectors: Floats | None = None
    bound: float = -np.inf
    nodes: int = 0
    seconds: float = 0.0


@dataclass
class BackendRequest:
    """The settings of one search, and its link to the caller's progress callback.

    Attributes:
        deadline: When to stop, on the clock of `time.perf_counter`; infinite for never.
        on_progress: Called with the nodes searched and the bound.
        raised: Ctrl-C, or what `on_progress` raised, which cannot pass through a solver's own code.
    """

    deadline: float
    gap: float
    threads: int | None
    log: bool
    parameters: Mapping[str, Any]
    on_progress: Callable[[int, float], None]
    raised: BaseException | None = None
    next_progress: float = 0.0

    def seconds_left(self) -> float:
        """The time until the deadline, and 0 after it."""
        return max(self.deadline - time.perf_counter(), 0.0)

    def run(self, optimize: Callable[[], None], stop: Callable[[], None]) -> None:
        """Call `optimize` in a thread of its own, and `stop` at Ctrl-C.

        Left to handle Ctrl-C themselves, both solvers would print to standard output.
        """
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(optimize)
            while not running.done():
                try:
                    waited = wait([running], timeout=PROGRESS_INTERVAL)
                    # A solver that is only just starting may miss a stop, so it is repeated.
                    if waited.not_done and self.raised is not None:
                        stop()
                except KeyboardInterrupt as error:
                    self.raised = error
            running.result()

    def carry_on(self, nodes: int, bound: float) -> bool:
        """Pass on progress from inside a solver's callback; false if the solver must stop."""
        if self.raised is None and time.perf_counter() >= self.next_progress:
            self.next_progress = time.perf_counter() + PROGRESS_INTERVAL
            try:
                self.on_progress(nodes, bound)
            except BaseException as error:
                self.raised = error
        return self.raised is None
