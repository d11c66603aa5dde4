"""What a running solver tells its caller, and a progress bar that shows it on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """How far a running solver has come.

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
    """The progress callback that does nothing."""


def _figures(progress: Progress) -> str:
    if progress.objective is None:
        return ""
    text = f"objective {progress.objective:.6g}"
    if progress.lower_bound is not None:
        gap = 1 - progress.lower_bound / progress.objective if progress.objective else 0.0
        text += f"  bound {progress.lower_bound:.6g}  gap {gap:.2%}"
    return text


@contextmanager
def reporter(progress: bool | Reporter) -> Iterator[Reporter]:
    """The function to call with each `Progress`: the caller's own, a progress bar, or nothing."""
    if callable(progress):
        yield progress
    elif progress:
        with _progress_bars() as draw:
            yield draw
    else:
        yield no_report


@contextmanager
def _progress_bars() -> Iterator[Reporter]:
    """A callback that draws one bar for each stage."""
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
