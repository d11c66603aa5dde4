"""What a selection method is given: a checked problem and budget, and ways to fit and to bound."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.bounds import Region, dual_bound
from nvjax.core.checks import checked_budget
from nvjax.core.design import EMPTY, Design, prepare, raw_rows, slot_count, to_slots, with_demand
from nvjax.core.fit.candidates import LIST_LENGTH, Incumbent, featureless, fit_slots
from nvjax.core.fit.checked import survives_rounding
from nvjax.core.fit.fixed_support import eager_fit
from nvjax.core.problem import Problem, on_host
from nvjax.core.runtime.batching import Batching, choose_batching
from nvjax.core.runtime.memory import COPIES_OF_X, fit_numbers, require_memory
from nvjax.core.runtime.progress import Reporter, no_report
from nvjax.core.solution import Relaxation, Solution, evaluate, warn_unless

# A heuristic's policy is called optimal when its proven gap is below this.
PROVEN_GAP = 1e-7


@dataclass(frozen=True)
class Task:
    """One call of `solve`, checked: at most `max_features` features, `forced` among them.

    `features_of` is a task with the same features, whose copy on the device this one shares.
    """

    problem: Problem
    max_features: int
    forced: Indices
    report: Reporter = no_report
    features_of: "Task | None" = None
    barred: Any = ()

    @cached_property
    def design(self) -> Design:
        """The problem on the device."""
        if self.features_of is None:
            return prepare(self.problem)
        return with_demand(self.features_of.design, self.problem)

    @cached_property
    def free(self) -> Indices:
        """The features left to choose from: those that vary, and are neither forced nor barred."""
        return np.setdiff1d(np.flatnonzero(self.design.usable), [*self.forced, *self.barred])

    @property
    def spread(self) -> Floats:
        """The standard deviation of each feature."""
        return np.sqrt(np.asarray(self.design.variance, np.float64)[: self.problem.n_features])

    @property
    def budget(self) -> int:
        """The size of the largest support that is worth having."""
        return min(self.max_features, len(self.forced) + len(self.free))

    @property
    def free_slots(self) -> int:
        """How many of the free features to choose."""
        return self.budget - len(self.forced)

    room = free_slots  # Users' own solvers know it by this name too.

    @property
    def has_choice(self) -> bool:
        """Whether the budget admits some of the free features, but not all."""
        return 0 < self.free_slots < len(self.free)

    @property
    def slots(self) -> int:
        """The number of slots in the kernels' supports."""
        return slot_count(min(self.max_features, self.problem.n_features))

    @cached_property
    def region(self) -> Region:
        """The supports that the budget allows."""
        columns = np.arange(len(self.design.usable))
        inside, free = np.isin(columns, self.forced), np.isin(columns, self.free)
        return Region(*jax.device_put((inside, free, np.int32(self.free_slots))))

    def batching(self, batch_size: int | None = None) -> Batching:
        """How to batch fixed-support solves."""
        numbers = fit_numbers(self.problem.n_rows, self.slots + 1)
        return choose_batching(numbers, batch_size, LIST_LENGTH)

    def fit(self, support: Any, batching: Batching, *, check: bool = False) -> Incumbent:
        """The best policy on `support`; with `check`, also a bound on it."""
        if not len(support) and not check:
            return featureless(jax.device_get(self.design.rows), self.slots)
        return fit_slots(self.design, to_slots(support, self.slots), batching, check)

    def solution(self, incumbent: Incumbent, **stats: Any) -> Solution:
        """The policy of `incumbent`, with the lower bound that its multipliers prove."""
        bound = dual_bound(self.design, incumbent.fit.dual, self.region)
        slots, fit, _, solves, iterations, reliable, _ = jax.device_get(incumbent)
        held = slots != EMPTY
        policy = evaluate(self.problem, slots[held], fit.coef[1:][held])
        rows = raw_rows(self.problem)
        warn_unless(reliable and survives_rounding(policy.objective, fit.objective, rows))
        stats |= {"solves": int(solves), "iterations": int(iterations)}
        return with_bound(replace(policy, stats=stats), float(bound))

    def without_choice(self) -> Solution | None:
        """The optimum when the budget admits none of the free features, or all of them."""
        if self.has_choice:
            return None
        support = np.union1d(self.forced, self.free[: self.free_slots])
        return with_bound(*eager_fit(self.problem, support))


def make_task(
    problem: Problem, max_features: int, always_include: Any, report: Reporter = no_report
) -> Task:
    """Check the arguments that all solvers share."""
    problem = on_host(problem)
    max_features, forced = checked_budget(problem.n_features, max_features, always_include)
    rows, features = problem.X.shape
    size = min(max_features, features)
    require_memory(
        COPIES_OF_X * rows * features + fit_numbers(rows, size + 1),
        f"Choosing {size:,} of {features:,} features on {rows:,} rows",
    )
    return Task(problem, max_features, forced, report)


def sharing(tasks: list[Task]) -> list[Task]:
    """Tasks on the same features and weights, made to share the first one's copy on the device."""
    return [tasks[0], *(replace(task, features_of=tasks[0]) for task in tasks[1:])]


def with_relaxation(solution: Solution, relaxation: Relaxation) -> Solution:
    """`solution` with the relaxation's bound, which `stats` also records."""
    stats = solution.stats | {"relaxation": relaxation.lower_bound}
    return with_bound(replace(solution, stats=stats), relaxation.lower_bound)


def with_bound(solution: Solution, bound: float, gap: float = PROVEN_GAP) -> Solution:
    """`solution` with the better of its bound and `bound`; optimal if that leaves at most `gap`."""
    bound = min(max(solution.lower_bound, float(bound)), solution.objective)
    solution = replace(solution, lower_bound=bound)
    proven = solution.gap <= gap and not solution.stats.get("over_budget", False)
    return replace(solution, status="optimal") if proven else solution
