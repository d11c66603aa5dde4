"""What every selection method must provide."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx

from nvjax.core.solution import Solution
from nvjax.solvers.task import Task


class Solver(eqx.Module):
    """The base class of selection methods. Pass an instance to `solve`, or to an estimator.

    To add a method, give a subclass a `name` and a `select`. Its fields are its settings.

    Attributes:
        traceable: Whether `select` works under `jit`, `vmap` and `grad`.
        takes_start: Whether `select` uses a warm start, which it finds in `task.start`.
    """

    name: ClassVar[str]
    traceable: ClassVar[bool] = False
    takes_start: ClassVar[bool] = False

    def run(self, task: Task) -> Solution:
        """Solve `task`. Unless it is traced, 64-bit arrays are enabled."""
        return task.without_choice() or self.select(task)

    def run_each(self, tasks: list[Task]) -> list[Solution]:
        """Solve tasks that share their features. A solver that can batch them overrides this."""
        return [self.run(task) for task in tasks]

    @abstractmethod
    def select(self, task: Task) -> Solution:
        """Choose up to `task.free_slots` of the columns `task.free`, and fit a policy.

        The policy is fitted on `task.problem`, and must also use the columns `task.forced`.
        """
