"""Where the pieces of a fit run, and who hears of their progress."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from nvjax.core.runtime.progress import Progress, Reporter, no_report
from nvjax.tables.errors import TableError
from nvjax.tables.fitting.workers import FailedJob, run_all
from nvjax.tables.settings import RunOptions

T = TypeVar("T")
# A piece of work. It must be picklable, and is told where to send its progress.
Work = Callable[[Reporter], T]


def _in_job(work: Work[T], prepare: Callable[[], None] | None) -> T:
    if prepare is not None:
        prepare()
    return work(no_report)


@dataclass(frozen=True)
class Runner:
    """Runs pieces of work. `prepare` is called in a worker's process before it fits anything."""

    options: RunOptions
    progress: Reporter
    prepare: Callable[[], None] | None = None

    def run_each(self, works: Sequence[Work[T]]) -> list[T | FailedJob]:
        """A lone piece of work runs here and shows its progress. Others go to the workers."""
        if len(works) == 1 and self.options.scheduler is None:
            return [works[0](self.progress)]
        jobs = [partial(_in_job, work, self.prepare) for work in works]
        results: dict[int, T | FailedJob] = {}
        self.progress(Progress("fitting rules", 0, len(jobs)))
        for number, result in run_all(jobs, self.options.jobs, self.options.scheduler):
            results[number] = result
            self.progress(Progress("fitting rules", len(results), len(jobs)))
        return [results[number] for number in range(len(jobs))]

    def run(self, work: Work[T], what: str) -> T:
        """The result of a piece of work without which there is no policy."""
        (result,) = self.run_each([work])
        if isinstance(result, FailedJob):
            raise TableError(f"{what} could not be fitted: {result.reason}")
        return result
