"""Problems, clocks and tables that the suites share."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import nvjax

SHORTAGE, HOLDING = 2.0, 1.0
QUANTILE = SHORTAGE / (SHORTAGE + HOLDING)
# A call is repeated until it has had this many seconds or runs, and its best time counts.
SECONDS, MOST_RUNS = 4.0, 15


class Case(NamedTuple):
    """A problem from the paper's generator. `noise` is like `snr 10` or `sigma 1`."""

    rows: int
    features: int
    budget: int
    noise: str = "snr 10"
    gamma: float = 50
    seed: int = 0

    def problem(self):
        kind, level = self.noise.split()
        data = nvjax.datasets.make_synthetic(*self[:3], seed=self.seed, **{kind: float(level)})
        return nvjax.Problem(data.X, data.y, SHORTAGE, HOLDING, self.gamma)

    def __str__(self):
        text = f"{self.rows}, {self.features}, {self.budget}, {self.noise}"
        return text if self.gamma == 50 else f"{text}, gamma {self.gamma:g}"


class Timing(NamedTuple):
    """The result of a call, its best time, and what its first run took beyond that."""

    result: Any
    seconds: float
    compiling: float


def once(call):
    started = time.perf_counter()
    result = call()
    return result, time.perf_counter() - started


def timed(call, seconds=SECONDS):
    result, first = once(call)
    times = []
    while len(times) < MOST_RUNS and sum(times) < seconds:
        times.append(once(call)[1])
    return Timing(result, min(first, *times), max(first - min(times), 0.0))


def isolated(function, *arguments):
    """Call `function` in a fresh process, so that its memory and its settings are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def peak_gigabytes():
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():
        # On Linux the figure of getrusage starts from the parent's.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


@contextmanager
def compilations():
    """A list that gains the name of each kernel that JAX compiles."""
    import jax

    names = []

    def listen(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def row(*cells):
    texts = [f"{cell:.3g}" if isinstance(cell, float) and cell < 999 else cell for cell in cells]
    print("|", " | ".join(f"{t:,.0f}" if isinstance(t, float) else str(t) for t in texts), "|")
    sys.stdout.flush()


def table(title, *headings):
    print(f"\n{title}\n")
    row(*headings)
    print("|" + "---|" * len(headings))
