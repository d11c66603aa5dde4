"""`solve`: the one entry point to every selection method, heuristic or exact."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from nvjax.core.budget.checking import Budget
from nvjax.core.budget.purchase import Purchase
from nvjax.core.budget.sources import Sources
from nvjax.core.checks import positive_number, support_indices
from nvjax.core.design import EMPTY, padded
from nvjax.core.fit.traced import in_traced_dtype, is_possible
from nvjax.core.problem import Problem, dense_features, require_problem
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.meshes import partitioned
from nvjax.core.runtime.precision import in_float64, in_standard_promotion, is_traced, nan_unless
from nvjax.core.runtime.progress import Reporter, reporter
from nvjax.core.solution import Solution
from nvjax.core.storage.access import storage_of
from nvjax.exact import BigM, BranchAndBound, Perspective  # type: ignore[import-not-found]
from nvjax.solvers.base import Solver
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.lasso import Lasso
from nvjax.solvers.local_search import LocalSearch
from nvjax.solvers.relaxation.api import relax_task
from nvjax.solvers.relaxed_greedy import RelaxedGreedy
from nvjax.solvers.rounding import Rounding
from nvjax.solvers.shared.solving import select_shared, sharing_solver, with_relaxations
from nvjax.solvers.shared.task import SharedTask
from nvjax.solvers.task import Task, make_task, sharing, with_bound, with_relaxation
from nvjax.solvers.traced_task import TracedTask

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


def readable_by(method: Solver, problems: Sequence[Problem]) -> list[Problem]:
    """Problems that share their features, with those made dense if `method` needs that."""
    X = problems[0].X
    # A subclass may read `task.problem.X` itself.
    if storage_of(X) is None or type(method) in (Greedy, LocalSearch):
        return list(problems)
    dense = dense_features(X, who=type(method).__name__)
    return [replace(problem, X=dense) for problem in problems]


def _finished(task: Task, solution: Solution, bound: bool, bandwidth: Any) -> Solution:
    """`solution` with the relaxation's bound and with the smoothed fit, if they are wanted."""
    if bound and "relaxation" not in solution.stats:
        if isinstance(task, TracedTask) or solution.status != "optimal":
            solution = with_relaxation(solution, relax_task(task))
        else:  # Solutions can be stacked only if their stats have the same keys.
            solution = replace(solution, stats=solution.stats | {"relaxation": np.nan})
    if bandwidth is None:
        return solution
    smooth = task.refit(solution.support, bandwidth).solution
    converged = smooth.stats["converged"] & solution.stats.get("converged", True)
    smooth = replace(smooth, stats=solution.stats | {"converged": converged}, path=solution.path)
    if isinstance(solution.status, str) and solution.status == "time_limit":
        smooth = replace(smooth, status="time_limit")
    return with_bound(smooth, solution.lower_bound)


def _purchase(task: Task, solution: Solution) -> Purchase | None:
    """The sources that `solution` needs, if `task` has any."""
    if task.sources is None:
        return None
    if not isinstance(task, TracedTask):
        return Purchase.of(task.sources, np.asarray(solution.support, np.intp))
    bought = Purchase.of(task.sources, solution.support)
    price = bought.price.astype(task.problem.X.dtype)
    return replace(bought, price=nan_unless(is_possible(task.parts.rows), price))


@in_float64
def solve_each(
    problems: Sequence[Problem],
    budgets: Sequence[int | None],
    solver: Solver | str,
    always_include: Any,
    bound: bool,
    progress: bool | Reporter,
    start: Any = None,
    bandwidth: Any = None,
    sources: Sources | None = None,
) -> list[Solution]:
    """`solve` for problems that share their features and weights, as a batch where possible."""
    method = solver_from(solver)
    method.require_support(problems[0], sources)
    started = time.perf_counter()
    problems = readable_by(method, problems)
    with reporter(progress) as on_progress:
        tasks = [
            make_task(problem, budget, always_include, on_progress, start, sources)
            for problem, budget in zip(problems, budgets, strict=True)
        ]
        tasks = sharing(tasks)
        solutions = [
            _finished(task, solution, bound, bandwidth)
            for task, solution in zip(tasks, method.run_each(tasks), strict=True)
        ]
    stats = {"solver": method.name, "seconds": time.perf_counter() - started}
    return [
        replace(
            solution,
            stats=stats | solution.stats,
            _purchase=_purchase(task, solution),
            _padded_size=min(task.max_features, task.problem.n_features),
        )
        for task, solution in zip(tasks, solutions, strict=True)
    ]


@in_float64
def solve_shared(
    problems: Sequence[Problem],
    max_features: int | None,
    solver: Solver | str,
    always_include: Any,
    bound: bool,
    progress: bool | Reporter,
    sources: Sources | None = None,
) -> Solution:
    """One support for problems that share their features and weights, by their summed objective.

    The solution's `coef` and `intercept` have a first axis of problems.
    """
    method = sharing_solver(solver_from(solver))
    method.require_support(problems[0], sources)
    started = time.perf_counter()
    with reporter(progress) as on_progress:
        tasks = [
            make_task(problem, max_features, always_include, on_progress, sources=sources)
            for problem in problems
        ]
        shared = SharedTask(sharing(tasks))
        solution = select_shared(shared, method)
        if bound and solution.status != "optimal":
            solution = with_relaxations(shared, solution)
    stats = {"solver": method.name, "seconds": time.perf_counter() - started}
    purchase = _purchase(shared.first, solution)
    return replace(solution, stats=stats | solution.stats, _purchase=purchase)


@kernel("method", "max_features", "forced", "bound")
def _traced_solve(
    problem: Problem,
    start: Any,
    bandwidth: Any,
    sources: Sources | None,
    method: Solver,
    max_features: int,
    forced: tuple[int, ...],
    bound: bool,
) -> Solution:
    task = TracedTask(
        problem, max_features, np.array(forced, np.intp), start=start, sources=sources
    )
    solution = _finished(task, method.run(task), bound, bandwidth)
    # A solver may have fewer slots than the budget, or one spare if the budget is 0.
    support = solution.support if max_features else solution.support[:0]
    support = padded(support, max(max_features, len(support)), EMPTY)
    # It is not timed, but needs the keys of an eager solution to be stacked with one.
    stats = solution.stats | {"solver": method.name, "seconds": jnp.zeros((), problem.X.dtype)}
    return replace(solution, support=support, stats=stats, _purchase=_purchase(task, solution))


def require_traceable(method: Solver) -> None:
    """Refuse a solver that cannot run under a transformation."""
    if not method.traceable:
        names = ", ".join(solver.__name__ for solver in _HEURISTICS if solver.traceable)
        raise TypeError(
            f"{type(method).__name__} cannot be traced by jit, vmap or grad. Use one of {names}; "
            "or select outside the transformation, and call fit_support inside it."
        )
    if is_traced(method):
        raise TypeError("A solver's settings cannot be traced. Make the solver a static argument.")


@in_standard_promotion
def solve(
    problem: Problem,
    max_features: int | None = None,
    solver: Solver | str = "local_search",
    *,
    sources: Sources | None = None,
    always_include: Any = (),
    bound: bool = False,
    progress: bool | Reporter = False,
    start: Any = None,
    bandwidth: Any = None,
) -> Solution:
    """Find a policy that uses at most `max_features` features, from `sources` within their limit.

    Called eagerly, it works in float64 whatever JAX's configuration, and returns NumPy arrays.
    Ctrl-C stops it between two steps.

    With `Greedy`, `LocalSearch`, `Rounding` or `RelaxedGreedy` it also works under `jit`, `vmap`,
    `scan`, `shard_map` and `grad`, in the traced dtype. `support` then has `max_features` entries
    and is padded with -1, and impossible input gives NaN. A derivative holds the support fixed, and
    is that of `fit_support` on it.

    With `Greedy` or `LocalSearch`, a sparse `X` stays sparse, and a sharded one on its devices.

    Args:
        problem: The data and costs.
        max_features: The budget. The intercept does not count. It cannot be traced. With
            `sources` it may be left out, for any number of features.
        solver: A solver, or its name for the default settings.
        sources: What each feature needs, and a limit on the price. Prices and limit may be traced.
        always_include: Column numbers that must be in the support. They count toward the budget.
        bound: Whether to solve the relaxation too, and attach its lower bound. Without it, a
            heuristic has only the weak bound that its own multipliers prove.
        progress: `True` for a progress bar on standard error, or a function that is called with a
            `Progress` after each step. A traced solve has none.
        start: A support to begin the search from, such as an earlier solution's. It may be traced.
        bandwidth: If given, the policy on the chosen features is the smoothed fit of `fit_support`,
            whose derivatives are better to descend along.

    Raises:
        ValueError: If an argument is invalid.
        TypeError: If something is traced that cannot be.
        MemoryError: If the work would pass the memory limit.

    Examples:
        >>> data = nvjax.datasets.make_synthetic(rows=60, features=20, informative=3, snr=10)
        >>> problem = nvjax.Problem(data.X, data.y, shortage_cost=2, holding_cost=1, gamma=5)
        >>> nvjax.solve(problem, max_features=3).support
        array([0, 1, 2])
    """
    method = solver_from(solver)
    require_problem(problem)
    if start is not None:
        if not method.takes_start:
            raise ValueError(f"{type(method).__name__} cannot use a warm start. Leave start out.")
        start = support_indices("start", start, problem.n_features)
    if bandwidth is not None:
        bandwidth = positive_number("bandwidth", bandwidth)
    if not is_traced((problem, start, bandwidth, method, sources)):
        (solution,) = solve_each(
            problems=[problem],
            budgets=[max_features],
            solver=method,
            always_include=always_include,
            bound=bound,
            progress=progress,
            start=start,
            bandwidth=bandwidth,
            sources=sources,
        )
        return solution
    require_traceable(method)
    method.require_support(problem, sources)
    budget = Budget.checked(problem.n_features, max_features, always_include, sources)
    if progress:
        raise TypeError("A traced solve never returns to the host, so it cannot report progress.")
    problem = in_traced_dtype(problem, bandwidth, sources)
    if bandwidth is not None:
        bandwidth = jnp.asarray(bandwidth, problem.X.dtype)
    traced_solve = partial(
        _traced_solve,
        method=method,
        max_features=budget.max_features,
        forced=tuple(budget.forced.tolist()),
        bound=bound,
    )
    return partitioned(traced_solve, problem, start, bandwidth, budget.sources)
