"""The paper's two mixed-integer formulations, solved by Gurobi or SCIP."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np

from nvjax.core.budget.sources import Sources
from nvjax.core.checks import optional_count, positive_values, stopping_rules
from nvjax.core.problem import Problem, densified
from nvjax.core.runtime.memory import require_memory
from nvjax.core.runtime.precision import in_float64
from nvjax.core.runtime.progress import Progress
from nvjax.core.solution import ConvergenceWarning, Relaxation, Solution
from nvjax.solvers.base import Solver
from nvjax.solvers.local_search import LocalSearch
from nvjax.solvers.task import Task, make_task, with_bound

from .backend import BackendRequest, BackendUnavailableError, Outcome
from .program import START_VALUE, Program, ProgramPoint, build_program

# A back end's bound holds only to its tolerances, so this share of the objective is taken off it.
BOUND_MARGIN = 1e-6
# The smallest gap that those tolerances and that margin let a back end prove reliably.
FINEST_GAP = 1e-5
# A search that ends unproved is repeated if it got below this share of its start's objective.
RESCALE = 0.5
# The memory that a model takes before the search starts, in float64 numbers.
NUMBERS_PER_ENTRY = 60
NUMBERS_PER_VARIABLE = 1000
ALTERNATIVES = 'Or use backend="scip" or nvjax.exact.BranchAndBound(), which need no licence.'
NO_PROOF = (
    "The back end ended without a proof; the gap is {gap:.2g}. The objective and the bound are "
    "true. An almost exact fit, or nearly collinear features under a weak ridge, are finer than "
    "its tolerances; a smaller gamma helps."
)


def _solve_on(
    backend: str, program: Program, start: ProgramPoint, request: BackendRequest
) -> Outcome:
    if backend == "scip":
        from .scip import solve_program
    else:
        try:
            from .gurobi import solve_program
        except ImportError as error:
            advice = "Install it with: pip install 'nvjax[gurobi]'."
            raise BackendUnavailableError(
                f"gurobipy cannot be imported ({error}). {advice}"
            ) from error
    return solve_program(program, start, request)


def _proved(program: Program, bound: float) -> float:
    """What a back end's `bound` says about the problem itself."""
    if not (program.limit_is_valid and program.resolvable):
        return 0.0
    margin = BOUND_MARGIN * program.coarseness * START_VALUE
    return (bound - margin) * program.cost_unit


def _better_policy(task: Task, program: Program, start: Solution, outcome: Outcome) -> Solution:
    """The refit on the features that the back end chose, if it beats `start`; else `start`."""
    if outcome.selectors is None:
        return start
    support = np.union1d(task.forced, program.columns[outcome.selectors > 0.5])
    if not task.allows(support):
        return start
    refit = task.solution(task.fit(support, task.batching()))
    return refit if refit.objective < start.objective else start


class _Formulation(Solver):
    """The settings and the steps that the two formulations share."""

    perspective: ClassVar[bool]
    takes_start: ClassVar[bool] = True
    takes_sources: ClassVar[bool] = True
    takes_coef_bounds: ClassVar[bool] = True
    backend: Literal["gurobi", "scip"] | None = None
    time_limit: float | None = None
    gap: float = 1e-4
    big_m: Any = "auto"
    threads: int | None = None
    log: bool = False
    parameters: Mapping[str, Any] | None = None

    def __check_init__(self) -> None:
        if self.backend not in (None, "gurobi", "scip"):
            raise ValueError(f'backend must be "gurobi", "scip" or None, but is {self.backend!r}.')
        stopping_rules(self.time_limit, self.gap)
        optional_count("threads", self.threads)
        if not isinstance(self.log, bool):
            raise ValueError(f"log must be True or False, but is {self.log!r}.")
        if self.parameters is not None and not isinstance(self.parameters, Mapping):
            raise ValueError(f"parameters must be a dictionary, but is {self.parameters!r}.")
        if self.parameters and self.backend is None:
            raise ValueError('parameters belong to one back end: set backend="gurobi" or "scip".')
        self._check_big_m()

    def _check_big_m(self) -> None:
        if self.big_m is None:
            if not self.perspective:
                raise ValueError('BigM needs a big_m: use "auto", or Perspective(big_m=None).')
        elif isinstance(self.big_m, str):
            if self.big_m != "auto":
                raise ValueError(f'big_m must be "auto" or numbers, but is {self.big_m!r}.')
        elif positive_values("big_m", self.big_m, allow_infinite=True).ndim > 1:
            raise ValueError("big_m must be one number, or one number for each feature.")

    def _limits(self, task: Task) -> Any:
        """`big_m`, with the caller's numbers as one for each feature."""
        if self.big_m is None or isinstance(self.big_m, str):
            return self.big_m
        limits = np.asarray(self.big_m, np.float64)
        features = task.problem.n_features
        if limits.ndim and len(limits) != features:
            raise ValueError(f"big_m has {len(limits)} values, but X has {features} columns.")
        return np.broadcast_to(limits, features)

    def _require_memory(self, task: Task) -> None:
        rows, features = task.problem.X.shape
        variables = rows + 3 * features
        require_memory(
            NUMBERS_PER_ENTRY * rows * features + NUMBERS_PER_VARIABLE * variables,
            f"A mixed-integer model of {rows:,} rows and {features:,} features, "
            "which nvjax.exact.BranchAndBound() does without,",
            on_host=True,
        )

    def _search(
        self, task: Task, program: Program, start: Solution, began: float
    ) -> tuple[Outcome, dict[str, str]]:
        """The outcome on the first back end that takes the model, and stats that name it."""

        def on_progress(nodes: int, bound: float) -> None:
            known = with_bound(start, _proved(program, bound))
            progress = Progress(
                "proving", done=nodes, objective=known.objective, lower_bound=known.lower_bound
            )
            task.report(progress)

        request = BackendRequest(
            deadline=began + (self.time_limit or np.inf),
            # Half of the finest gap is left for the margin and the refit.
            gap=max(self.gap - FINEST_GAP / 2, 0.0),
            threads=self.threads,
            log=self.log,
            parameters=self.parameters or {},
            on_progress=on_progress,
        )
        stats: dict[str, str] = {"backend": self.backend or "gurobi"}
        try:
            try:
                outcome = _solve_on(stats["backend"], program, program.point(start), request)
            except BackendUnavailableError as error:
                if self.backend is not None:
                    raise BackendUnavailableError(f"{error} {ALTERNATIVES}") from error.__cause__
                stats = {"backend": "scip", "gurobi_unavailable": str(error)}
                outcome = _solve_on("scip", program, program.point(start), request)
        except KeyboardInterrupt:
            outcome = Outcome("interrupted")
        if isinstance(request.raised, KeyboardInterrupt):
            # Ctrl-C counts even if the solver happened to finish before it could be stopped.
            outcome = outcome._replace(stopped="interrupted")
        elif request.raised is not None:
            raise request.raised
        return outcome, stats

    def run(self, task: Task) -> Solution:
        """Solve `task`, checking `big_m` against it even if there is nothing to choose."""
        self._limits(task)
        return super().run(task)

    def select(self, task: Task) -> Solution:
        """Start from local search, let a back end search, and refit on the features it chose."""
        began = time.perf_counter()
        self._require_memory(task)
        best = with_bound(LocalSearch().select(task), 0.0)
        stats: dict[str, Any] = {
            "backend": None,
            "stopped": "finished",
            "nodes": 0,
            "backend_seconds": 0.0,
            "start_objective": best.objective,
            "start_seconds": time.perf_counter() - began,
        }
        # A policy that costs nothing is optimal, and leaves no objective to scale a program by.
        while best.objective > 0:
            start = best
            program = build_program(task, start, self._limits(task), self.perspective)
            outcome, backend_stats = self._search(task, program, start, began)
            stats |= backend_stats
            stats["stopped"] = outcome.stopped
            stats["big_m_is_valid"] = program.limit_is_valid
            stats["nodes"] += outcome.nodes
            stats["backend_seconds"] += outcome.seconds
            best = self._conclude(task, program, start, outcome)
            was_cut_short = outcome.stopped not in ("finished", "failed")
            if best.status == "optimal" or was_cut_short or not program.limit_is_valid:
                break
            # Tolerances are shares of the start's objective, so a far better start refines them.
            if best.objective > RESCALE * start.objective:
                warnings.warn(NO_PROOF.format(gap=best.gap), ConvergenceWarning, stacklevel=2)
                break
        return replace(best, stats=stats)

    def _conclude(
        self, task: Task, program: Program, start: Solution, outcome: Outcome
    ) -> Solution:
        """The better of the start and the back end's choice, with the bound that can be trusted."""
        best = _better_policy(task, program, start, outcome)
        bound = _proved(program, outcome.bound)
        # A bound above the objective of a policy in hand shows that the back end went wrong.
        if outcome.stopped == "failed" or bound > best.objective:
            bound = 0.0
        best = with_bound(best, max(start.lower_bound, bound))
        if program.limit_is_valid and best.gap <= max(self.gap, FINEST_GAP):
            return replace(best, status="optimal")
        if outcome.stopped == "time_limit":
            return replace(best, status="time_limit")
        return replace(best, status="feasible")

    @in_float64
    def relax(
        self,
        problem: Problem,
        max_features: int | None = None,
        always_include: Any = (),
        *,
        sources: Sources | None = None,
    ) -> Relaxation:
        """Solve this formulation with each selector anywhere from 0 to 1.

        The relaxation is convex, and Clarabel solves it: of the settings, only `big_m` shapes it.
        Its `lower_bound` holds for every policy within the budget. So under a `big_m` that is not
        provably valid, it can lie well below `objective`.

        Args:
            problem: The data and costs.
            max_features: The budget. The intercept does not count.
            always_include: Column numbers whose selectors are 1. They count toward the budget.
            sources: As for `nvjax.relax`.
        """
        from .relaxation import at_policy, relax_program

        problem = densified(problem, who=type(self).__name__)
        task = make_task(problem, max_features, always_include, sources=sources)
        limits = self._limits(task)
        self._require_memory(task)
        start = task.without_choice() or LocalSearch().select(task)
        if start.objective > 0:
            program = build_program(task, start, limits, self.perspective)
            if len(program.columns):
                return relax_program(task, program, start)
        return replace(at_policy(start, converged=True), lower_bound=start.lower_bound)


class Perspective(_Formulation):
    """The perspective formulation, a mixed-integer second-order cone program.

    Local search gives the start. At a limit or at Ctrl-C, the best policy so far is returned with
    a lower bound.

    Attributes:
        backend: `"gurobi"` or `"scip"`. By default Gurobi if it can take the model, else SCIP.
        time_limit: Seconds for the whole solve. The start is always finished.
        gap: The relative gap at which to stop. A proof is never claimed to be finer than 1e-5.
        big_m: The limit on the size of a coefficient: `"auto"` for one that is provably valid,
            `None` for the Big-M-free form, or one number or one for each feature. Numbers below
            the provably valid ones give a policy, but no proof.
        threads: The most threads that the back end may use. SCIP searches on one.
        log: Whether the back end writes its log to standard output.
        parameters: Parameters of the named back end, set after the ones above.
    """

    name: ClassVar[str] = "perspective"
    perspective: ClassVar[bool] = True


class BigM(_Formulation):
    """The Big-M formulation, whose relaxation is never tighter than the perspective's.

    It takes the settings of `Perspective`, except that `big_m` cannot be `None`.
    """

    name: ClassVar[str] = "big_m"
    perspective: ClassVar[bool] = False
