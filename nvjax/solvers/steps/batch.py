"""Run one solver step on several demand columns that share their features."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax

from nvjax.core.design import Design
from nvjax.core.fit.candidates import Incumbent
from nvjax.core.runtime.batching import Batching, choose_batching, stacked
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.memory import fit_numbers
from nvjax.solvers.task import Task


@kernel("step", "batching")
def _apply(
    step: Callable[..., Incumbent], batching: Batching, designs: Design, states: Any, settings: Any
) -> Incumbent:
    def one(ridge: Any, rows: Any, state: Any) -> Incumbent:
        return step(designs._replace(ridge=ridge, rows=rows), state, *settings, Batching())

    found: Incumbent = batching.map(one, designs.ridge, designs.rows, states)
    return found


class TaskBatch:
    """Tasks with one matrix of features, whose other arrays are stacked along a first axis."""

    def __init__(self, tasks: list[Task], batch_size: int | None) -> None:
        first = tasks[0]
        own = [(task.design.ridge, task.design.rows) for task in tasks]
        ridge, rows = jax.device_put(stacked(own))
        self.designs = first.design._replace(ridge=ridge, rows=rows)
        self.tasks = tasks
        numbers = fit_numbers(first.problem.n_rows, first.slots + 1)
        self.batching = choose_batching(numbers, batch_size, len(tasks))

    def apply(self, step: Callable[..., Incumbent], states: Any, *settings: Any) -> Incumbent:
        """`step(design, state, *settings, batching)` for every task."""
        return _apply(step, self.batching, self.designs, states, settings)

    def fit(self, support: Any) -> Incumbent:
        """Every task's best policy on `support`."""
        fits: Incumbent = stacked([task.fit(support, Batching()) for task in self.tasks])
        return fits

    def split(self, incumbents: Incumbent) -> list[Incumbent]:
        """One incumbent for each task."""
        on_host = jax.device_get(incumbents)
        return [jax.tree.map(itemgetter(number), on_host) for number in range(len(self.tasks))]
