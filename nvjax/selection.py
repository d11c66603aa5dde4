"""`solve`: the one entry point to every selection method, heuristic or exact."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from nvjax.core.problem import Problem
from nvjax.core.runtime.precision import in_float64
from nvjax.core.runtime.progress import Reporter, reporter
from nvjax.core.solution import Solution
from nvjax.exact import BigM, BranchAndBound, Perspective  # type: ignore[import-not-found]
from nvjax.solvers.base import Solver
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.lasso import Lasso
from nvjax.solvers.local_search import LocalSearch
from nvjax.solvers.relaxation.api import relax_task
from nvjax.solvers.relaxed_greedy import RelaxedGreedy
from nvjax.solvers.rounding import Rounding
from nvjax.solvers.task import make_task, sharing, with_relaxation

_HEURISTICS = (Greedy, LocalSearch, Rounding, RelaxedGreedy, Lasso)
SOLVERS: dict[str, Callable[[], Solver]] = {
    solver.name: solver for solver in (*_HEURISTICS, Perspective, BigM, BranchAndBound)
}


def solver_from(solver: Solver | str) -> Solver:
    """`solver` itself, or the solver of that name with its default settings."""
    if isinstance(solver, Solver):
        return solver
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise ValueError(
            f"solver must be an instance such as nvjax.Greedy(), or one of {', '.join(SOLVERS)}; "
            f"but it is {solver!r}."
        )
    return SOLVERS[solver]()


@in_float64
def solve_each(
    problems: Sequence[Problem],
    budgets: Sequence[int],
    solver: Solver | str,
    always_include: Any,
    bound: bool,
    progress: bool | Reporter,
) -> list[Solution]:
    """`solve` for problems that share their features and weights, as a batch where possible."""
    method, started = solver_from(solver), time.perf_counter()
    with reporter(progress) as report:
        pairs = zip(problems, budgets, strict=True)
        tasks = sharing([make_task(*pair, always_include, report) for pair in pairs])
        solutions = method.run_each(tasks)
        for number, (task, solution) in enumerate(zip(tasks, solutions, strict=True)):
            if bound and solution.status != "optimal" and "relaxation" not in solution.stats:
                solutions[number] = with_relaxation(solution, relax_task(task))
    stats = {"solver": method.name, "seconds": time.perf_counter() - started}
    return [replace(solution, stats=stats | solution.stats) for solution in solutions]


def solve(
    problem: Problem,
    max_features: int,
    solver: Solver | str = "local_search",
    *,
    always_include: Any = (),
    bound: bool = False,
    progress: bool | Reporter = False,
) -> Solution:
    """Find a policy that uses at most `max_features` features.

    It works in float64 whatever JAX's configuration, and returns NumPy arrays. Ctrl-C stops it
    between two steps.

    Args:
        problem: The data and costs.
        max_features: The budget. The intercept does not count.
        solver: A solver, or its name for the default settings.
        always_include: Column numbers that must be in the support. They count toward the budget.
        bound: Whether to solve the relaxation too, and attach its lower bound. Without it, a
            heuristic has only the weak bound that its own multipliers prove.
        progress: `True` for a progress bar on standard error, or a function that is called with a
            `Progress` after each step.

    Raises:
        ValueError: If an argument is invalid.
        MemoryError: If the work would pass the memory limit.

    Examples:
        >>> data = nvjax.datasets.make_synthetic(rows=60, features=20, informative=3, snr=10)
        >>> problem = nvjax.Problem(data.X, data.y, shortage_cost=2, holding_cost=1, gamma=5)
        >>> nvjax.solve(problem, max_features=3).support
        array([0, 1, 2])
    """
    return solve_each([problem], [max_features], solver, always_include, bound, progress)[0]
