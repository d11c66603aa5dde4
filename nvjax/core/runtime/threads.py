"""Passes over a large NumPy matrix, in blocks that fit the cache and on all cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

# A block of this many numbers stays in the processor's cache while it is used.
BLOCK = 2**16
# Threads repay their start from this many numbers on.
THREADED_SIZE = 2**21
MOST_THREADS = 8


def for_blocks(
    work: Callable[[slice], None], count: int, numbers_each: int, least: int = 1
) -> None:
    """Call `work` on blocks of at least `least` among `count` items. It must write its own results.

    The blocks do not depend on the machine, and so neither does the rounding.
    """
    size = max(BLOCK // max(numbers_each, 1), least)
    firsts = np.arange(0, count, size)

    def work_on(some: np.ndarray) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for first in some.tolist():
                work(slice(first, first + size))

    if count * numbers_each < THREADED_SIZE:
        work_on(firsts)
        return
    workers = min(os.cpu_count() or 1, MOST_THREADS)
    with ThreadPoolExecutor(workers) as threads:
        list(threads.map(work_on, np.array_split(firsts, workers)))
