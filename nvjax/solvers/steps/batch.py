"""Advance the local searches of several demand columns that share their features."""

from typing import Any

import jax

from nvjax.core.design import Design
from nvjax.core.fit.candidates import Incumbent
from nvjax.core.runtime.batching import Batching, stacked, taken_from
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.devices import on_device
from nvjax.solvers.steps.descent import SearchPlan, SearchState, advance
from nvjax.solvers.task import Task


@kernel("batching")
def _advance(designs: Design, states: SearchState, plan: SearchPlan, batching: Batching) -> Any:
    def one(ridge: Any, rows: Any, state: SearchState) -> SearchState:
        return advance(designs._replace(ridge=ridge, rows=rows), state, plan, Batching())

    return batching.map(one, designs.ridge, designs.rows, states)


class TaskBatch:
    """Tasks with one matrix of features, whose other arrays are stacked along a first axis."""

    def __init__(self, tasks: list[Task], batching: Batching) -> None:
        self.designs = tasks[0].design._replace(
            ridge=on_device(stacked([task.design.ridge for task in tasks])),
            rows=on_device(stacked([task.design.rows for task in tasks])),
        )
        self.count = len(tasks)
        self.batching = batching

    def advance(self, states: SearchState, plan: SearchPlan) -> SearchState:
        """One step of every task's search."""
        following: SearchState = _advance(self.designs, states, plan, self.batching)
        return following

    def split(self, incumbents: Incumbent) -> list[Incumbent]:
        """One incumbent for each task."""
        on_host = jax.device_get(incumbents)
        return [taken_from(on_host, number) for number in range(self.count)]
