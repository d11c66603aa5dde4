"""The first solve in a new process, with and without a cache of compiled code."""

import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.common import row, table

TURNS = 5
FIRST_SOLVE = """
import time
from nvjax import Problem, solve
from nvjax.datasets import make_synthetic

data = make_synthetic(500, 100, 10, snr=10)
started = time.perf_counter()
solve(Problem(data.X, data.y, 2, 1, 50), 10)
print(time.perf_counter() - started)
"""


def seconds(environment):
    command = [sys.executable, "-c", FIRST_SOLVE]
    return float(subprocess.check_output(command, env=os.environ | environment))


def run():
    with tempfile.TemporaryDirectory() as folder:
        caches = {"none": {}, "filled": {"JAX_COMPILATION_CACHE_DIR": folder}}
        seconds(caches["filled"])
        turns = [{name: seconds(each) for name, each in caches.items()} for _ in range(TURNS)]
    table(f"Medians of {TURNS} turns, without the imports.", "cache", "seconds")
    for name in caches:
        row(name, np.median([turn[name] for turn in turns]))
