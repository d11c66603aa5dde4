"""The first solve in a new process, beside that of the first release, which git must have."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import row, table

RELEASE, TURNS = "413e739", 5
ROOT = Path(__file__).parents[1]
FIRST_SOLVE = """
import time
from nvjax import Problem, solve
from nvjax.datasets import make_synthetic

data = make_synthetic(500, 100, 10, snr=10)
started = time.perf_counter()
solve(Problem(data.X, data.y, 2, 1, 50), 10)
print(time.perf_counter() - started)
"""


def unpack_release(folder):
    """The release's source, laid out as it is installed."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "nvjax", "exact"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (folder / "exact").rename(folder / "nvjax" / "exact")


def seconds(folder, environment):
    command = [sys.executable, "-c", FIRST_SOLVE]
    return float(subprocess.check_output(command, cwd=folder, env=os.environ | environment))


def run():
    with tempfile.TemporaryDirectory() as name:
        unpack_release(folder := Path(name))
        runs = {
            f"the release {RELEASE}": (folder, {}),
            "this code": (ROOT, {}),
            "this code, with a filled cache": (
                ROOT,
                {"JAX_COMPILATION_CACHE_DIR": f"{name}/cache"},
            ),
        }
        # The first turn fills the cache, and is not counted.
        times = np.array([[seconds(*each) for each in runs.values()] for _ in range(TURNS + 1)])[1:]
    table(f"Medians of {TURNS} turns, without the imports.", "code", "seconds", "of the release's")
    for label, own in zip(runs, times.T, strict=True):
        row(label, np.median(own), np.median(own / times[:, 0]))
