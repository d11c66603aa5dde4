"""Solve a `SharedTask` by the method, and with the settings, of an ordinary solver."""

from dataclasses import replace

from nvjax.core.runtime.progress import Progress
from nvjax.core.solution import Solution
from nvjax.solvers.base import Solver
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.local_search import LocalSearch
from nvjax.solvers.relaxation.api import relax_task
from nvjax.solvers.shared.growth import shared_path
from nvjax.solvers.shared.search import shared_search
from nvjax.solvers.shared.task import SharedTask, joined
from nvjax.solvers.task import with_bound


def sharing_solver(solver: Solver) -> Greedy | LocalSearch:
    """`solver`, if it can choose a support on a sum of objectives."""
    if not isinstance(solver, Greedy | LocalSearch):
        raise ValueError(
            f"{type(solver).__name__} cannot choose one support for a list of service levels. "
            "Use LocalSearch or Greedy, or give one level as a number."
        )
    return solver


def select_shared(shared: SharedTask, solver: Greedy | LocalSearch) -> Solution:
    """The policies on the one support that `solver` finds."""
    refits = [task.without_choice() for task in shared.tasks]
    without_choice = [refit for refit in refits if refit is not None]
    if without_choice:
        return joined(without_choice)
    if isinstance(solver, LocalSearch):
        return shared.solution(shared_search(shared, solver))
    task = shared.first
    for size, found in enumerate(shared_path(shared, solver)):
        task.report(Progress("adding features", size, task.budget, float(found.objective)))
    return shared.solution(found)


def with_relaxations(shared: SharedTask, solution: Solution) -> Solution:
    """`solution` with the sum of each problem's own relaxed bound, which `stats` also records."""
    bound = sum(relax_task(task).lower_bound for task in shared.tasks)
    return with_bound(replace(solution, stats=solution.stats | {"relaxation": bound}), bound)
