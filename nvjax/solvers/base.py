"""What every selection method is given, and what it must provide."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from nvjax.core.bounds import Region, dual_bound
from nvjax.core.candidates import LIST_LENGTH, Incumbent, featureless, fit_slots
from nvjax.core.design import (
    EMPTY,
    Design,
    column_moments,
    prepare,
    slot_count,
    to_slots,
    with_demand,
)
from nvjax.core.devices import Lanes, choose_lanes
from nvjax.core.fixed_support import fit_support
from nvjax.core.interior_point import ACCEPTED_GAP
from nvjax.core.memory import COPIES_OF_X, fit_numbers, require_memory
from nvjax.core.problem import Problem, on_host, shares
from nvjax.core.progress import Report
from nvjax.core.solution import Relaxation, Solution, evaluate, rounding_cost, warn_unless
from nvjax.core.validation import Floats, Indices, column_indices, whole_number

# A heuristic's policy is called optimal when its proven gap is below this.
PROVEN_GAP = 1e-7


@dataclass(frozen=True)
class Task:
    """One call of `solve`, checked: at most `max_features` features, `forced` among them."""

    problem: Problem
    max_features: int
    forced: Indices
    report: Report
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

    @cached_property
    def spread(self) -> Floats:
        """The standard deviation of each feature."""
        weight = shares(self.problem.sample_weight, self.problem.n_rows)
        return column_moments(self.problem.X, weight).spread

    @property
    def budget(self) -> int:
        """The size of the largest support that is worth having."""
        return min(self.max_features, len(self.forced) + len(self.free))

    @property
    def room(self) -> int:
        """How many of the free features to choose."""
        return self.budget - len(self.forced)

    @property
    def slots(self) -> int:
        """The number of slots in the kernels' supports."""
        return slot_count(min(self.max_features, self.problem.n_features))

    @cached_property
    def region(self) -> Region:
        """The supports that the budget allows."""
        columns = np.arange(len(self.design.usable))
        parts = np.isin(columns, self.forced), np.isin(columns, self.free), np.int32(self.room)
        return Region(*jax.device_put(parts))

    def lanes(self, batch_size: int | None = None) -> Lanes:
        """How to batch fixed-support solves."""
        numbers = fit_numbers(self.problem.n_rows, self.slots + 1)
        return choose_lanes(numbers, batch_size, LIST_LENGTH)

    def fit(self, support: Any, lanes: Lanes) -> Incumbent:
        """The best policy on `support`."""
        if not len(support):
            return featureless(self.design.rows, self.slots)
        return fit_slots(self.design, to_slots(support, self.slots), lanes)

    def solution(self, incumbent: Incumbent, **stats: Any) -> Solution:
        """The policy of `incumbent`, with the lower bound that its multipliers prove."""
        bound = dual_bound(self.design, incumbent.fit.dual, self.region)
        slots, fit, _, solves, iterations, reliable = jax.device_get(incumbent)
        warn_unless(reliable)
        held = slots != EMPTY
        policy = evaluate(self.problem, slots[held], fit.coef[1:][held])
        stats |= {"solves": int(solves), "iterations": int(iterations)}
        return with_bound(replace(policy, stats=stats), float(bound))

    def proven(self, solution: Solution) -> Solution:
        """Mark a converged fit on a support that is known to be the best."""
        bound = solution.objective * (1 - ACCEPTED_GAP[8]) - rounding_cost(self.problem)
        return replace(with_bound(solution, bound), status="optimal")

    def without_choice(self) -> Solution | None:
        """The optimum when the budget admits none of the free features, or all of them."""
        if 0 < self.room < len(self.free):
            return None
        solution = fit_support(self.problem, np.append(self.forced, self.free[: self.room]))
        return self.proven(solution) if solution.stats["converged"] else solution


def checked_budget(problem: Problem, max_features: int, always_include: Any) -> tuple[int, Indices]:
    """`max_features` and the forced features, checked against each other."""
    max_features = whole_number("max_features", max_features)
    forced = column_indices("always_include", always_include, problem.n_features)
    if len(forced) > max_features:
        raise ValueError(
            f"always_include has {len(forced)} features, but max_features is {max_features}; "
            "forced features count toward the budget."
        )
    return max_features, forced


def make_task(
    problem: Problem, max_features: int, always_include: Any, report: Report = lambda _: None
) -> Task:
    """Check the arguments that all solvers share."""
    problem = on_host(problem)
    max_features, forced = checked_budget(problem, max_features, always_include)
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
    over_budget = solution.stats.get("over_budget", False)
    return (
        replace(solution, status="optimal") if solution.gap <= gap and not over_budget else solution
    )


class Solver(eqx.Module):
    """The settings of a selection method. Pass an instance to `solve`."""

    name: ClassVar[str]

    def run(self, task: Task) -> Solution:
        """Solve `task`, with 64-bit arrays enabled."""
        return task.without_choice() or self.select(task)

    def run_each(self, tasks: list[Task]) -> list[Solution]:
        """Solve tasks that share their features. A solver that can batch them overrides this."""
        return [self.run(task) for task in tasks]

    @abstractmethod
    def select(self, task: Task) -> Solution:
        """Choose some of the task's free features."""
