"""The one entry point for every selection method."""

import time
from dataclasses import replace
from importlib import import_module
from typing import Any

from nvjax.core.memory import COPIES_OF_X, fit_numbers, require_memory
from nvjax.core.precision import in_float64
from nvjax.core.problem import Problem, on_host
from nvjax.core.progress import Report, reporter
from nvjax.core.solution import Solution
from nvjax.core.validation import column_indices, whole_number
from nvjax.solvers.base import Solver, Task

# Each solver's name and class. Modules are imported on use, so that cvxpy loads only if needed.
SOLVERS = {
    "greedy": "nvjax.solvers.greedy.Greedy",
    "local_search": "nvjax.solvers.local_search.LocalSearch",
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
    module, _, name = SOLVERS[solver].rpartition(".")
    instance: Solver = getattr(import_module(module), name)()
    return instance


def make_task(problem: Problem, max_features: int, always_include: Any, report: Report) -> Task:
    """Check the arguments that all solvers share."""
    problem = on_host(problem)
    max_features = whole_number("max_features", max_features)
    forced = column_indices("always_include", always_include, problem.n_features)
    if len(forced) > max_features:
        raise ValueError(
            f"always_include has {len(forced)} features, but max_features is {max_features}; "
            "forced features count toward the budget."
        )
    rows, features = problem.X.shape
    size = min(max_features, features)
    require_memory(
        COPIES_OF_X * rows * features + fit_numbers(rows, size + 1),
        f"Choosing {size:,} of {features:,} features on {rows:,} rows",
    )
    return Task(problem, max_features, forced, report)


@in_float64
def solve(
    problem: Problem,
    max_features: int,
    solver: Solver | str = "local_search",
    *,
    always_include: Any = (),
    progress: bool | Report = False,
) -> Solution:
    """Find a policy that uses at most `max_features` features.

    It works in float64 whatever JAX's configuration, and returns NumPy arrays. Ctrl-C stops it
    between two steps.

    Args:
        problem: The data and costs.
        max_features: The budget. The intercept does not count.
        solver: A solver, or its name for the default settings.
        always_include: Column numbers that must be in the support. They count toward the budget.
        progress: `True` for a progress bar on standard error, or a function that is called with a
            `Progress` after each step.

    Raises:
        ValueError: If an argument is invalid.
        MemoryError: If the work would pass the memory limit.
    """
    method, started = solver_from(solver), time.perf_counter()
    with reporter(progress) as report:
        solution = method.run(make_task(problem, max_features, always_include, report))
    stats = {"solver": method.name, **solution.stats, "seconds": time.perf_counter() - started}
    return replace(solution, stats=stats)
