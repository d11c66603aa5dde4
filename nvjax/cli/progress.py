"""A progress bar on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

import rich.progress
from rich.console import Console

from nvjax.core.progress import Progress, Report


def _figures(report: Progress) -> str:
    if report.objective is None:
        return ""
    text = f"objective {report.objective:.6g}"
    if report.lower_bound is not None:
        gap = 1 - report.lower_bound / report.objective if report.objective else 0.0
        text += f"  bound {report.lower_bound:.6g}  gap {gap:.2%}"
    return text


@contextmanager
def progress_bar() -> Iterator[Report]:
    """A function that draws each report, with one line for each stage."""
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(bar_width=16),
        rich.progress.MofNCompleteColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.fields[figures]}", markup=False),
    )
    tasks: dict[str, rich.progress.TaskID] = {}
    console = Console(stderr=True)
    with rich.progress.Progress(*columns, console=console, redirect_stdout=False) as bar:

        def draw(report: Progress) -> None:
            if report.stage not in tasks:
                tasks[report.stage] = bar.add_task(report.stage, total=report.total, figures="")
            bar.update(
                tasks[report.stage],
                completed=report.done,
                total=report.total,
                figures=_figures(report),
            )

        yield draw
