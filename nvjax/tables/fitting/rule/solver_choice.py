"""The solver that a user has asked for."""

from dataclasses import replace

from nvjax.selection import SOLVERS, solver_from
from nvjax.solvers.base import Solver
from nvjax.solvers.greedy import Greedy
from nvjax.tables.errors import TableError, check_option, is_between
from nvjax.tables.settings import SearchOptions


def chosen_solver(search: SearchOptions, greedy: Greedy, is_shared: bool = False) -> Solver:
    """The solver, with its time limit. Cross-validation makes its paths with `greedy`."""
    given = search.solver
    if given is None:
        # Cross-validation scores greedy paths, so its choice of size is the right one for greedy.
        # A shared rule has rows enough for exchanges to pay, and few terms to spend.
        given = greedy if search.needs_validation and not is_shared else "local_search"
    is_known = isinstance(given, Solver) or given in list(SOLVERS)
    check_option(is_known, "--solver", f"one of {', '.join(SOLVERS)}", given)
    solver = solver_from(given)
    limit = search.time_limit
    if limit is None:
        return solver
    check_option(is_between(limit), "--time-limit", "a positive number", limit)
    if not hasattr(solver, "time_limit"):
        raise TableError(
            f"the solver {solver.name} has no time limit; omit --time-limit, or use an "
            "exact solver such as --solver branch_and_bound"
        )
    return replace(solver, time_limit=limit)  # type: ignore[call-arg]
