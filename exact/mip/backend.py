"""What a mixed-integer back end is asked, and what it answers."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats

Stop = Literal["finished", "time_limit", "memory_limit", "interrupted", "other_limit", "failed"]

# Seconds between two progress reports; a solver offers thousands a second.
REPORT_INTERVAL = 0.1


class BackendUnavailableError(RuntimeError):
    """Gurobi cannot take the model: it is missing, unlicensed, or its licence is too small."""


class Outcome(NamedTuple):
    """How a search ended. `s` holds the best selectors; `bound` is in the program's units."""

    stopped: Stop
    s: Floats | None = None
    bound: float = -np.inf
    nodes: int = 0
    seconds: float = 0.0


@dataclass
class BackendRequest:
    """The settings of one search, and its link to the caller's progress function.

    Attributes:
        deadline: When to stop, on the clock of `time.perf_counter`; infinite for never.
        report: Called with the nodes searched and the bound.
        raised: Ctrl-C, or what `report` raised, which cannot pass through a solver's own code.
    """

    deadline: float
    gap: float
    threads: int | None
    log: bool
    parameters: Mapping[str, Any]
    report: Callable[[int, float], None]
    raised: BaseException | None = None
    next_report: float = 0.0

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
                    # A solver that is only just starting may miss a stop, so it is repeated.
                    if wait([running], REPORT_INTERVAL).not_done and self.raised is not None:
                        stop()
                except KeyboardInterrupt as error:
                    self.raised = error
            running.result()

    def carry_on(self, nodes: int, bound: float) -> bool:
        """Report from inside a solver's callback; false if the solver must stop."""
        if self.raised is None and time.perf_counter() >= self.next_report:
            self.next_report = time.perf_counter() + REPORT_INTERVAL
            try:
                self.report(nodes, bound)
            except BaseException as error:
                self.raised = error
        return self.raised is None
