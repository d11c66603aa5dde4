"""What every selection method must provide."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx

from nvjax.core.budget.sources import Sources
from nvjax.core.problem import Problem, refuse_coef_bounds
from nvjax.core.solution import Solution
from nvjax.solvers.task import Task


class Solver(eqx.Module):
    """The base class of selection methods. Pass an instance to `solve`, or to an estimator.

    To add a method, give a subclass a `name` and a `select`. Its fields are its settings.

    Attributes:
        traceable: Whether `select` works under `jit`, `vmap` and `grad`.
        takes_start: Whether `select` uses a warm start, which it finds in `task.start`.
        takes_sources: Whether `select` keeps to `task.sources`; see `Task.allows`.
        takes_coef_bounds: Whether its policy keeps to `task.problem.coef_bounds`, as that of
            `fit_support` does.
    """

    name: ClassVar[str]
    traceable: ClassVar[bool] = False
    takes_start: ClassVar[bool] = False
    takes_sources: ClassVar[bool] = False
    takes_coef_bounds: ClassVar[bool] = False

    def require_support(self, problem: Problem, sources: Sources | None) -> None:
        """Refuse what this solver would ignore."""
        name = type(self).__name__
        if sources is not None and not self.takes_sources:
            raise ValueError(f"{name} does not support sources. Use another, such as LocalSearch.")
        if not self.takes_coef_bounds:
            refuse_coef_bounds(problem, who=name)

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
