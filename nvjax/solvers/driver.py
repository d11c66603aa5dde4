"""The one entry point for every selection method."""

import time
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

from nvjax.core.precision import in_float64
from nvjax.core.problem import Problem
from nvjax.core.progress import Report, reporter
from nvjax.core.solution import Solution
from nvjax.solvers.base import Solver, make_task, sharing, with_relaxation
from nvjax.solvers.relaxation import relax_task

# Each solver's name and class. Modules are imported on use, so that cvxpy loads only if needed.
SOLVERS = {
    "greedy": "nvjax.solvers.greedy.Greedy",
    "local_search": "nvjax.solvers.local_search.LocalSearch",
    "rounding": "nvjax.solvers.rounding.Rounding",
    "relaxed_greedy": "nvjax.solvers.relaxed_greedy.RelaxedGreedy",
    "lasso": "nvjax.solvers.lasso.Lasso",
    "perspective": "nvjax.exact.mip.Perspective",
    "big_m": "nvjax.exact.mip.BigM",
    "branch_and_bound": "nvjax.exact.branch_and_bound.BranchAndBound",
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


@in_float64
def solve_each(
    problems: Sequence[Problem],
    budgets: Sequence[int],
    solver: Solver | str,
    always_include: Any,
    bound: bool,
    progress: bool | Report,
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
    seconds = time.perf_counter() - started
    return [
        replace(s, stats={"solver": method.name, **s.stats, "seconds": seconds}) for s in solutions
    ]


def solve(
    problem: Problem,
    max_features: int,
    solver: Solver | str = "local_search",
    *,
    always_include: Any = (),
    bound: bool = False,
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
        bound: Whether to solve the relaxation too, and attach its lower bound. Without it, a
            heuristic has only the weak bound that its own multipliers prove.
        progress: `True` for a progress bar on standard error, or a function that is called with a
            `Progress` after each step.

    Raises:
        ValueError: If an argument is invalid.
        MemoryError: If the work would pass the memory limit.
    """
    return solve_each([problem], [max_features], solver, always_include, bound, progress)[0]
