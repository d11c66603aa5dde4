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
# A scheduler that is running answers at once, so a wrong address need not cost a long wait.
CONNECT_SECONDS = 10
# Its first worker may still be starting, so that gets longer.
WORKER_SECONDS = 60


@dataclass(frozen=True)
class FailedJob:
    """Stands for the result of a job that raised an error or took its process with it."""

    reason: str


# A job's position among the jobs, and its result.
NumberedResult = tuple[int, T | FailedJob]
Results = Iterator[NumberedResult[T]]


def _attempt(job: Callable[[], T], number: int) -> NumberedResult[T]:
    """Run a job. An error becomes its result, so that the work of the other jobs survives."""
    try:
        return number, job()
    except (ValueError, MemoryError) as error:
        return number, FailedJob(str(error))
    except Exception as error:
        # The message of an unexpected error may say little without its type.
        return number, FailedJob(f"{type(error).__name__}: {error}")


def _in_worker(job: Callable[[], T], number: int) -> NumberedResult[T]:
    """`_attempt` a job in a process that may share a GPU with others."""
    # By default, the first process to use a GPU reserves three quarters of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return _attempt(job, number)


def _in_processes(jobs: Sequence[Callable[[], T]], processes: int) -> Results[T]:
    """Run the jobs in a pool of local processes, which starts again if one of them dies."""
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    new_pool = partial(Parallel, n_jobs=processes, batch_size=1, max_nbytes=None, backend="loky")

    def run_alone(job: Callable[[], T], number: int) -> NumberedResult[T]:
        pool = new_pool()
        try:
            results: list[NumberedResult[T]] = pool([delayed(_in_worker)(job, number)])
        except TerminatedWorkerError:
            return number, FailedJob("its process died, perhaps for lack of memory")
        return results[0]

    waiting = dict(enumerate(jobs))
    while waiting:
        pool = new_pool(return_as="generator_unordered")
        calls = [delayed(_in_worker)(job, number) for number, job in waiting.items()]
        try:
            for number, result in pool(calls):
                del waiting[number]
                yield number, result
        except TerminatedWorkerError:
            # One of the jobs in hand killed the pool. Run alone, only that one does so again.
            in_hand = list(waiting)[:processes]
            for number in in_hand:
                yield run_alone(waiting.pop(number), number)


def _connect(address: str) -> Any:
    """A Dask client of the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError as error:
        raise TableError("--scheduler needs Dask: pip install 'nvjax[dask]'") from error
    # Dask has no annotations here, and mypy refuses to call such a class.
    new_client: Any = Client
    try:
        return new_client(address, timeout=CONNECT_SECONDS, set_as_default=False)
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


def _check_workers(client: Any, address: str, run: Callable[[bytes], Any]) -> None:
    """Wait for the cluster's first worker, and refuse a cluster with one that cannot `run` jobs."""
    import cloudpickle

    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError as error:
        raise TableError(
            f"the scheduler has no workers; start some with `dask worker {address}`"
        ) from error
    # Calling `int` does nothing, so this job only runs the check on each worker.
    empty_job = cloudpickle.dumps(int)
    answers = client.run(run, empty_job, on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, Exception):
            raise TableError(f"the Dask worker at {worker} cannot be used: {answer}")


def _result_of(future: Any, number: int) -> NumberedResult[Any]:
    """The result of the job that a finished Dask future ran, or the reason why there is none."""
    from distributed import CancelledError, KilledWorker

    try:
        result: NumberedResult[Any] = future.result()
    except CancelledError:
        return number, FailedJob("the scheduler was lost, or cancelled it")
    except KilledWorker:
        return number, FailedJob("its workers died, perhaps for lack of memory")
    except Exception as error:
        return number, FailedJob(f"a worker could not run it ({type(error).__name__}: {error})")
    return result


def _on_cluster(jobs: Sequence[Callable[[], T]], address: str) -> Results[T]:
    """Run the jobs on the workers of the Dask scheduler at this address."""
    with _connect(address) as client:
        import cloudpickle
        from distributed import as_completed

        run = _checking_runner(version("nvjax"))
        _check_workers(client, address, run)
        number_of_future = {}
        for number, job in enumerate(jobs):
            # A job carries its rows, so the scheduler can send it again when a worker is lost.
            # Scattered rows would be lost with the worker.
            pickled = cloudpickle.dumps(partial(_in_worker, job, number))
            future = client.submit(run, pickled, pure=False)
            number_of_future[future] = number
        in_finishing_order: Any = as_completed
        for future in in_finishing_order(list(number_of_future), loop=client.loop):
            result = _result_of(future, number_of_future.pop(future))
            future.release()
            yield result


def _default_processes(job_count: int) -> int:
    """One process for each core, as far as there are enough jobs for them."""
    from joblib import cpu_count

    # Processes that share an accelerator would only wait for each other.
    cores: int = cpu_count() if on_cpu() else 1
    return min(cores, MOST_PROCESSES, job_count // JOBS_A_PROCESS)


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
        processes = _default_processes(len(jobs))
    processes = min(processes, len(jobs))
    if processes > 1:
        return _in_processes(jobs, processes)
    return (_attempt(job, number) for number, job in enumerate(jobs))
