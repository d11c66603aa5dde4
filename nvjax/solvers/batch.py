"""Run one solver step on several demand columns that share their features."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from nvjax.core.candidates import Incumbent
from nvjax.core.compiling import kernel
from nvjax.core.design import Design
from nvjax.core.devices import Lanes, choose_lanes
from nvjax.core.memory import fit_numbers
from nvjax.solvers.base import Task


@kernel("step", "lanes")
def _apply(
    step: Callable[..., Incumbent], lanes: Lanes, designs: Design, states: Any, settings: Any
) -> Incumbent:
    def one(ridge: Any, rows: Any, state: Any) -> Incumbent:
        return step(designs._replace(ridge=ridge, rows=rows), state, *settings, Lanes())

    found: Incumbent = lanes.map(one, designs.ridge, designs.rows, states)
    return found


class Batch:
    """Tasks with one matrix of features, and a first axis on everything else."""

    def __init__(self, tasks: list[Task], batch_size: int | None) -> None:
        first = tasks[0]
        own = [(task.design.ridge, task.design.rows) for task in tasks]
        ridge, rows = jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *own)
        self.designs = first.design._replace(ridge=ridge, rows=rows)
        self.tasks, self.count = tasks, len(tasks)
        numbers = fit_numbers(first.problem.n_rows, first.slots + 1)
        self.lanes = choose_lanes(numbers, batch_size, self.count)

    def apply(self, step: Callable[..., Incumbent], states: Any, *settings: Any) -> Incumbent:
        """`step(design, state, *settings, lanes)` for every task."""
        return _apply(step, self.lanes, self.designs, states, settings)

    def fit(self, support: Any) -> Incumbent:
        """Every task's best policy on `support`."""
        fits = [task.fit(support, Lanes()) for task in self.tasks]
        stacked: Incumbent = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
        return stacked

    def split(self, incumbents: Incumbent) -> list[Incumbent]:
        """One incumbent for each task."""
        on_host = jax.device_get(incumbents)
        return [jax.tree.map(itemgetter(number), on_host) for number in range(self.count)]
