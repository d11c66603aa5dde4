"""A sharded X on four host devices and on two processes: the features, and each device's memory.

Host devices share the machine's cores, so their times say nothing of a cluster, and are left out.
"""

import multiprocessing
import socket
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from unittest.mock import patch

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import nvjax
from benchmarks.common import HOLDING, SHORTAGE, isolated, row, table
from nvjax.core.storage import sharded

ROWS = 16_384
FEATURES = 4096
BUDGET = 10
GAMMA = 50.0
SPLITS = {"rows": PartitionSpec("devices"), "features": PartitionSpec(None, "devices")}
# Every program that an eager solve runs on the sharded matrix.
KERNELS = ("power_products", "column_ranges", "chosen_columns")


def make_data():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((ROWS, FEATURES), np.float32)
    true = rng.choice(FEATURES, BUDGET, replace=False)
    y = 20 + X[:, true] @ rng.uniform(0.3, 1, BUDGET) + rng.standard_normal(ROWS)
    return X, y.astype(np.float32)


def select(X, y):
    return nvjax.solve(nvjax.Problem(X, y, SHORTAGE, HOLDING, GAMMA), BUDGET)


def megabytes(program):
    """A device's arguments, and all else that it holds while it runs the compiled `program`."""
    memory = program.memory_analysis()
    further = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return memory.argument_size_in_bytes / 1e6, further / 1e6


def eager(X, y):
    """The solution, and the memory of the largest program that it ran on `X`."""
    sizes = []

    def recording(kernel):
        def call(*arguments, **static):
            sizes.append(megabytes(kernel.lower(*arguments, **static).compile()))
            return kernel(*arguments, **static)

        return call

    with ExitStack() as stack:
        for name in KERNELS:
            stack.enter_context(patch.object(sharded, name, recording(getattr(sharded, name))))
        solution = select(X, y)
    return solution, max(sizes, key=sum)


def traced(X, y):
    program = jax.jit(select).lower(X, y).compile()
    return program(X, y), megabytes(program)


def on_all_devices():
    """For each split and kind of call: its support and its memory."""
    X, y = make_data()
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    results = []
    for split, spec in SPLITS.items():
        placed = jax.make_array_from_callback(X.shape, NamedSharding(mesh, spec), X.__getitem__)
        for call in (eager, traced):
            with jax.set_mesh(mesh):
                solution, memory = call(placed, y)
            results.append((split, call.__name__, np.asarray(solution.support), memory))
    return results


def on_one_device():
    jax.config.update("jax_platforms", "cpu")
    X, y = make_data()
    return select(X, y).support, traced(X, y)


def on_four_devices():
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    return on_all_devices()


def as_one_of_two(address, number):
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        address, 2, number, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    results = on_all_devices()
    jax.distributed.shutdown()
    return results


def on_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        return list(processes.map(as_one_of_two, [address] * 2, range(2)))


def run():
    table(
        f"{BUDGET} of {FEATURES:,} features on {ROWS:,} rows. "
        f"X takes {ROWS * FEATURES * 4 / 1e6:.0f} MB in float32.",
        *("devices", "split by", "call", "the features of one device"),
        *("arguments on each, MB", "working memory on each, MB"),
    )
    expected, (solution, memory) = isolated(on_one_device)
    row("one", "", "traced", np.array_equal(solution.support, expected), *memory)
    runs = {"four": isolated(on_four_devices)}
    for number, results in enumerate(on_two_processes()):
        runs[f"process {number} of two"] = results
    for devices, results in runs.items():
        for split, call, support, memory in results:
            row(devices, split, call, np.array_equal(support, expected), *memory)
