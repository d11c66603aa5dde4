"""What a running solver tells its caller, and a progress bar that shows it on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """One report from a running solver.

    Attributes:
        stage: What the solver is doing, in a few words.
        done: The steps finished in this stage.
        total: The steps that the stage takes, if that is known.
        objective: The best objective so far, if there is one.
        lower_bound: The best lower bound so far, if there is one.
    """

    stage: str
    done: int
    total: int | None = None
    objective: float | None = None
    lower_bound: float | None = None


Reporter = Callable[[Progress], None]


def no_report(_: Progress) -> None:
    """Ignore a report."""


def _figures(report: Progress) -> str:
    if report.objective is None:
        return ""
    text = f"objective {report.objective:.6g}"
    if report.lower_bound is not None:
        gap = 1 - report.lower_bound / report.objective if report.objective else 0.0
        text += f"  bound {report.lower_bound:.6g}  gap {gap:.2%}"
    return text


@contextmanager
def reporter(progress: bool | Reporter) -> Iterator[Reporter]:
    """The function to call with each report: the caller's own, a progress bar, or nothing."""
    if callable(progress) or not progress:
        yield progress if callable(progress) else no_report
        return
    import rich.console
    import rich.progress

    bars = rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(bar_width=16),
        rich.progress.MofNCompleteColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.fields[figures]}", markup=False),
        console=rich.console.Console(stderr=True),
        redirect_stdout=False,
    )
    lines: dict[str, rich.progress.TaskID] = {}

    def draw(now: Progress) -> None:
        if now.stage not in lines:
            lines[now.stage] = bars.add_task(now.stage, total=now.total, figures="")
        bars.update(lines[now.stage], completed=now.done, total=now.total, figures=_figures(now))

    with bars:
        yield draw
