"""What a running solver tells its caller."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module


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


Report = Callable[[Progress], None]


@contextmanager
def reporter(progress: bool | Report) -> Iterator[Report]:
    """The function to call with each report: the caller's own, a progress bar, or nothing."""
    if callable(progress):
        yield progress
    elif progress:
        # Only the command line's package prints, and it is loaded only when a bar is asked for.
        with import_module("nvjax.cli.progress").progress_bar() as report:
            yield report
    else:
        yield lambda _: None
