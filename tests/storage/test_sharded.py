"""Under a mesh, and with a sharded X, results are those of one device.

JAX fixes its devices when it starts, so the tests on four of them run in a process of their own.
"""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np

import nvjax

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "several_processes.py"


def output_of(*arguments, devices):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, *arguments]
    done = subprocess.run(
        command, cwd=ROOT, env=environment, text=True, capture_output=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_four_devices():
    checks = "tests/storage/on_four_devices.py"
    assert " passed" in output_of("-m", "pytest", "-q", "-p", "no:cacheprovider", checks, devices=4)


def test_two_processes_choose_the_features_of_one_device():
    own_rows = runpy.run_path(str(EXAMPLE))["own_rows"]
    X, y = map(np.concatenate, zip(own_rows(0), own_rows(1), strict=True))
    problem = nvjax.Problem(X, y, 2, 1, 50)
    solution = nvjax.solve(problem, 3)
    held_out_cost = nvjax.sweep(problem, max_features=4, cv=2).best.cost
    assert solution.support.tolist() == [4, 11, 30]
    printed = output_of(str(EXAMPLE), devices=1)
    for number in range(2):
        assert (
            f"process {number}: features [4, 11, 30], objective {solution.objective:.6f}, "
            f"held-out cost {held_out_cost:.6f}, always chosen [4, 11, 30]"
        ) in printed
