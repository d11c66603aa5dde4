"""Running independent jobs in this process, in several, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any, TypeVar

from nvjax.core.runtime.devices import on_cpu
from nvjax.tables.errors import TableError, quote

T = TypeVar("T")

# A worker process imports and traces everything again, which costs as much as a few series do.
JOBS_A_PROCESS = 4
# Each process holds its own JAX, at over half a gigabyte; `--jobs` asks for more.
MOST_PROCESSES = 8
# How long to wait for a scheduler to answer, and then for its first worker.
CONNECT_SECONDS = 10
WORKER_SECONDS = 60


@dataclass(frozen=True)
class FailedJob:
    """Stands for the result of a job that raised an error or took its process with it."""

    reason: str


Results = Iterator[tuple[int, T | FailedJob]]


def _attempt(job: Callable[[], T], number: int) -> tuple[int, T | FailedJob]:
    try:
        return number, job()
    except Exception as error:
        # Whatever one job meets, the work of the others must survive it.
        expected = isinstance(error, ValueError | MemoryError)
        return number, FailedJob(str(error) if expected else f"{type(error).__name__}: {error}")


def _in_worker(job: Callable[[], T], number: int) -> tuple[int, T | FailedJob]:
    # By default, the first process to use a GPU reserves three quarters of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return _attempt(job, number)


def _in_processes(jobs: Sequence[Callable[[], T]], processes: int) -> Results[T]:
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    pool = partial(Parallel, processes, batch_size=1, max_nbytes=None, backend="loky")
    waiting = dict(enumerate(jobs))
    while waiting:
        calls = [delayed(_in_worker)(job, number) for number, job in waiting.items()]
        try:
            for number, result in pool(return_as="generator_unordered")(calls):
                del waiting[number]
                yield number, result
        except TerminatedWorkerError:
            # One of the jobs in hand killed the pool. Run alone, only that one does so again.
            for number in list(waiting)[:processes]:
                try:
                    yield pool()([delayed(_in_worker)(waiting.pop(number), number)])[0]
                except TerminatedWorkerError:
                    yield number, FailedJob("its process died, perhaps for lack of memory")


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise TableError("--scheduler needs Dask: pip install 'nvjax[dask]'") from error
    client: Any = Client
    try:
        return client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TableError(
            f"no Dask scheduler answers at {quote(address)}; start one with `dask scheduler`, "
            "and give the address that it prints"
        ) from error


def _checking_runner(wanted: str) -> Callable[[bytes], Any]:
    """A function that runs a pickled job, if the worker has the `wanted` version of nvjax.

    Dask hangs on a task that it cannot unpickle. This function is sent by value and names nothing
    of nvjax, so any scheduler or worker can load it, even one that joins later.
    """

    def run(job: bytes) -> Any:
        import pickle
        from importlib import metadata

        try:
            found = f"nvjax {metadata.version('nvjax')}"
        except metadata.PackageNotFoundError:
            found = "no nvjax"
        if found != f"nvjax {wanted}":
            raise RuntimeError(f"it has {found}; install nvjax {wanted} there, as on this machine")
        return pickle.loads(job)()

    return run


def _on_cluster(jobs: Sequence[Callable[[], T]], address: str) -> Results[T]:
    with _connect(address) as client:
        import cloudpickle
        from distributed import CancelledError, KilledWorker, as_completed

        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError as error:
            raise TableError(
                f"the scheduler has no workers; start some with `dask worker {address}`"
            ) from error
        run = _checking_runner(version("nvjax"))
        # Calling `int` does nothing, so this job only runs the check on each worker.
        for worker, answer in client.run(run, cloudpickle.dumps(int), on_error="return").items():
            if isinstance(answer, Exception):
                raise TableError(f"the Dask worker at {worker} cannot be used: {answer}")
        # A job carries its rows, so the scheduler can send it again when a worker is lost.
        # Scattered rows would be lost with the worker.
        packed = (cloudpickle.dumps(partial(_in_worker, job, n)) for n, job in enumerate(jobs))
        numbers = {client.submit(run, job, pure=False): n for n, job in enumerate(packed)}
        completed: Any = as_completed
        for future in completed(list(numbers), loop=client.loop):
            number = numbers.pop(future)
            try:
                result = future.result()
            except CancelledError:
                result = number, FailedJob("the scheduler was lost, or cancelled it")
            except KilledWorker:
                result = number, FailedJob("its workers died, perhaps for lack of memory")
            except Exception as error:
                reason = f"a worker could not run it ({type(error).__name__}: {error})"
                result = number, FailedJob(reason)
            future.release()
            yield result


def run_all(
    jobs: Sequence[Callable[[], T]], processes: int | None, scheduler: str | None
) -> Results[T]:
    """Each job's position and result, in the order in which they finish.

    The jobs must be picklable. They run on the Dask `scheduler` if there is one, and otherwise in
    `processes` local ones: by default one for each core, if there are enough jobs.
    """
    if scheduler is not None:
        return _on_cluster(jobs, scheduler)
    if processes is None:
        from joblib import cpu_count

        # Processes that share an accelerator would only wait for each other.
        cores = cpu_count() if on_cpu() else 1
        processes = min(cores, MOST_PROCESSES, len(jobs) // JOBS_A_PROCESS)
    if min(processes, len(jobs)) > 1:
        return _in_processes(jobs, min(processes, len(jobs)))
    return (_attempt(job, number) for number, job in enumerate(jobs))
