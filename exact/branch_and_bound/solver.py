"""A proof search in JAX that needs no licence."""

import time
import warnings
from dataclasses import replace
from typing import ClassVar

import numpy as np

from nvjax.core.bounds import dual_bound
from nvjax.core.checks import optional_count, stopping_rules
from nvjax.core.design import to_support
from nvjax.core.fit.candidates import Incumbent
from nvjax.core.fit.interior_point import ACCEPTED_GAP
from nvjax.core.runtime.memory import BYTES_PER_NUMBER, memory_limit, require_memory
from nvjax.core.runtime.progress import Progress, no_report
from nvjax.core.solution import ConvergenceWarning, Solution, rounding_cost
from nvjax.solvers.base import Solver
from nvjax.solvers.local_search import LocalSearch
from nvjax.solvers.task import PROVEN_GAP, Task, with_bound

from .bounders import ByInteriorPoint, BySplitting, narrowed, node_rules
from .frontier import Nodes
from .nodes import FREE, IN, OUT, NodeRules
from .search import TreeSearch

# Copies of X that the search holds: the caller's, the centred one, and those of the factorisation.
COPIES = 6
# The splitting gets this many visits to show that it can bound the root closely.
ROOT_VISITS = 8
# Its bound is close if it trails its estimate by at most this share of the root's gap.
ROOT_TRAILING = 0.3
# Seconds between two calls of the progress callback.
PROGRESS_INTERVAL = 0.1
# The search closes this share of the gap asked for, so that rounding cannot leave it just short.
GAP_SHARE = 0.95
NO_PROOF = (
    "The search ended without a proof; the gap is {gap:.2g}. The objective and the bound are true, "
    "but rounding error hides what is left of the gap. The usual causes are an almost exact fit, "
    "and features that differ only in their last digits; a smaller gamma helps."
)


class BranchAndBound(Solver):
    """Prove the best support by a search over batches of perspective relaxations.

    At the time limit, at the memory limit or at Ctrl-C it returns the best policy so far with a
    valid lower bound, and `stats["stopped"]` names the cause. `stats["nodes"]` counts its nodes.
    With sources, it branches on those before it does on features.

    Attributes:
        time_limit: Seconds for the whole solve, compiling included. The local search that gives
            the start is always finished, and so is the batch in hand.
        gap: The relative gap at which to stop. A proof is never claimed to be finer than 1e-7.
        batch_size: How many nodes are bounded at once. By default it follows the device.
    """

    name: ClassVar[str] = "branch_and_bound"
    takes_start: ClassVar[bool] = True
    takes_sources: ClassVar[bool] = True
    takes_coef_bounds: ClassVar[bool] = True
    time_limit: float | None = None
    gap: float = 1e-4
    batch_size: int | None = None

    def __check_init__(self) -> None:
        stopping_rules(self.time_limit, self.gap)
        optional_count("batch_size", self.batch_size)

    def select(self, task: Task) -> Solution:
        """Start from local search, and prove or improve its policy."""
        deadline = time.perf_counter() + (self.time_limit or np.inf)
        rows, features = task.problem.X.shape
        numbers = COPIES * rows * features + 4 * min(rows, features) ** 2
        require_memory(numbers, f"Branch and bound on {features:,} features and {rows:,} rows")
        quiet = replace(task, report=no_report, features_of=task)
        start = None
        search = None
        try:
            start = LocalSearch().improve(quiet, to_support(task.first_slots))
            has_cost = start.fit.objective > rounding_cost(task.problem)
            if not has_cost:
                stopped = "finished"
            elif time.perf_counter() >= deadline:
                stopped = "time_limit"
            else:
                search = self._begin(quiet, start, deadline)
                spare_bytes = memory_limit() - BYTES_PER_NUMBER * numbers
                stopped = self._continue(task, search, deadline, spare_bytes)
        except KeyboardInterrupt:
            stopped = "interrupted"
        if start is None:
            start = task.fit(task.forced, task.batching())
        return self._conclude(task, start, search, stopped)

    def _begin(self, task: Task, start: Incumbent, deadline: float) -> TreeSearch:
        """The search at its root, with the splitting if that can bound the root closely."""
        design = narrowed(task)
        objective = float(start.fit.objective)
        gap = max(self.gap * GAP_SHARE, ACCEPTED_GAP[BYTES_PER_NUMBER])
        rules = node_rules(task, design)
        root = _root(task, rules, start)
        if np.isfinite(task.problem.gamma):
            splitting = BySplitting(rules, design, start, self.batch_size)
            for _ in range(ROOT_VISITS):
                found = splitting(root.states, root.warm, cutoff=objective)
                new_bounds = rules.bounds(root.states, found.linear, found.gain)
                root = root._replace(bound=np.fmax(root.bound, new_bounds.value), warm=found.warm)
                estimate = min(found.estimate[0], objective)
                allowed = ROOT_TRAILING * (objective - estimate) + gap * objective
                is_close = estimate - root.bound[0] <= allowed
                if is_close or time.perf_counter() > deadline:
                    return TreeSearch(task, start, gap, bounder=splitting, root=root)
            # The bound stays valid, but the iterate belongs to the splitting's store.
            root = root._replace(warm=np.zeros(1, int))
        interior_point = ByInteriorPoint(rules, design, gap, self.batch_size)
        return TreeSearch(task, start, gap, bounder=interior_point, root=root)

    def _continue(self, task: Task, search: TreeSearch, deadline: float, spare_bytes: float) -> str:
        """Search until there is a reason to stop, and name it."""
        next_progress = 0.0
        while not search.finished:
            now = time.perf_counter()
            if now >= next_progress:
                next_progress = now + PROGRESS_INTERVAL
                task.report(_progress(search))
            if now >= deadline:
                return "time_limit"
            if search.frontier.bytes_held() > spare_bytes:
                return "memory_limit"
            search.step()
        task.report(_progress(search))
        return "finished"

    def _conclude(
        self, task: Task, start: Incumbent, search: TreeSearch | None, stopped: str
    ) -> Solution:
        """The best policy, with what the search proved. `search` is `None` if it never began."""
        if search is None:
            solution = task.solution(start)
            stats = {"stopped": stopped, "nodes": 0, "bounds": "none"}
        else:
            solution = task.solution(search.best)
            solution = with_bound(solution, search.lower_bound, max(self.gap, PROVEN_GAP))
            stats = {"stopped": stopped, "nodes": search.nodes, "bounds": search.bounder.name}
        if stopped == "finished" and solution.status != "optimal":
            warnings.warn(NO_PROOF.format(gap=solution.gap), ConvergenceWarning, stacklevel=2)
        if stopped == "time_limit" and solution.status != "optimal":
            solution = replace(solution, status="time_limit")
        return replace(solution, stats=stats)


def _root(task: Task, rules: NodeRules, start: Incumbent) -> Nodes:
    """The node that holds every support, bounded by the multipliers of `start`."""
    states = np.full((1, rules.features), OUT, np.int8)
    states[0, task.free] = FREE
    states[0, task.forced] = IN
    if rules.price_list is not None:
        sources = np.full((1, len(rules.price_list.prices)), FREE, np.int8)
        states = rules.settled(np.hstack([states, sources]))
    bound = float(dual_bound(task.design, start.fit.dual, task.region))
    return Nodes(
        bound=np.array([bound]), states=states, warm=np.zeros(1, int), visits=np.zeros(1, int)
    )


def _progress(search: TreeSearch) -> Progress:
    bound = min(search.lower_bound, search.objective)
    return Progress("proving", done=search.nodes, objective=search.objective, lower_bound=bound)
