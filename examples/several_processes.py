"""Select features from a matrix of which each process holds only its own rows.

`python examples/several_processes.py` starts two processes on this machine. On a cluster, run
`python examples/several_processes.py HOST:PORT PROCESSES NUMBER` on each machine instead, with the
address of process 0.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import nvjax

ROWS_EACH = 128
FEATURES = 32


def own_rows(number):
    """This process's rows. A real program would read them from its own file."""
    rng = np.random.default_rng(number)
    X = rng.standard_normal((ROWS_EACH, FEATURES), np.float32)
    y = 20 + 3 * X[:, 4] - 2 * X[:, 11] + X[:, 30] + rng.standard_normal(ROWS_EACH, np.float32)
    return X, y


def work(address, processes, number):
    """Every process makes the same calls, and gets the same results."""
    jax.distributed.initialize(
        address,
        processes,
        number,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    by_rows = NamedSharding(mesh, PartitionSpec("rows"))
    X, y = jax.make_array_from_process_local_data(by_rows, own_rows(number))

    with jax.set_mesh(mesh):
        problem = nvjax.Problem(X, y, shortage_cost=2, holding_cost=1, gamma=50)
        solution = nvjax.solve(problem, 3)
        swept = nvjax.sweep(problem, max_features=4, cv=2)
        frequency = nvjax.selection_frequency(problem, 3, draws=4)

    # One write, so that the processes' lines do not run into each other.
    sys.stdout.write(
        f"process {number}: features {solution.support.tolist()}, "
        f"objective {solution.objective:.6f}, held-out cost {swept.best.cost:.6f}, "
        f"always chosen {np.flatnonzero(frequency == 1).tolist()}\n"
    )
    jax.distributed.shutdown()


def start_two():
    """Run two processes that meet on a free port of the loopback address."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, address, "2"]
    workers = [subprocess.Popen([*command, str(number)]) for number in range(2)]
    codes = [worker.wait() for worker in workers]
    return int(any(codes))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(start_two())
    work(sys.argv[1], processes=int(sys.argv[2]), number=int(sys.argv[3]))
