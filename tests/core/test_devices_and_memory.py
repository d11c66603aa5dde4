"""The memory limit of a container or an accelerator, and the choice of device."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import nvjax
from nvjax.core.runtime import memory

# Solving this takes 5 MB.
PROBLEM = nvjax.Problem(np.eye(2000, 100), np.arange(2000.0), 2, 1)


@pytest.mark.parametrize(
    ("listed", "files"),
    [
        ("0::/", {"memory.max": "2000000"}),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "2000000"}),
        ("5:cpu:/x\n4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "2000000"}),
    ],
)
def test_a_containers_limit_is_respected(listed, files, tmp_path, monkeypatch):
    for name, text in (files | {"listed": listed}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "listed")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_host_memory", memory._host_memory.__wrapped__)
    with pytest.raises(MemoryError, match=r"the limit is 0\.0016 GB"):
        nvjax.solve(PROBLEM, 2)


def test_a_devices_limit_is_respected(monkeypatch):
    gpu = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2_000_000})
    monkeypatch.setattr(memory, "devices_in_use", lambda: [gpu])
    with pytest.raises(MemoryError, match=r"the limit is 0\.002 GB"):
        nvjax.solve(PROBLEM, 2)
    assert memory.memory_limit(on_host=True) > 2_000_000


ON_THE_THIRD_DEVICE = """
import jax, numpy as np, nvjax
from nvjax.core.runtime.batching import choose_batching
from nvjax.core.fit.candidates import fit_slots

class Spy(nvjax.Solver):
    name = "spy"
    def select(self, task):
        # On a CPU the design is held in NumPy, and a fit on that would not tell where it ran.
        found = fit_slots(jax.device_put(task.design), task.first_slots, task.batching())
        print(sorted(device.id for device in found.fit.coef.devices()))
        return task.solution(found)

print(choose_batching(1, None, 64).devices)
with jax.default_device(jax.devices()[2]):
    nvjax.solve(nvjax.Problem(np.eye(9, 3), np.arange(9.0), 2, 1), 1, Spy())
"""


def test_the_default_device_is_the_only_one_used():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_THE_THIRD_DEVICE]
    assert subprocess.check_output(command, env=environment, text=True).split() == ["4", "[2]"]
