"""What every selection method is given, and what it must provide."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from nvjax.core.bounds import sparse_bound
from nvjax.core.candidates import Incumbent
from nvjax.core.design import EMPTY, Design, prepare, slot_count
from nvjax.core.devices import Lanes, choose_lanes
from nvjax.core.fixed_support import fit_support
from nvjax.core.interior_point import ACCEPTED_GAP
from nvjax.core.memory import fit_numbers
from nvjax.core.problem import Problem
from nvjax.core.progress import Report
from nvjax.core.solution import Solution, evaluate, rounding_cost, warn_unless
from nvjax.core.validation import Indices

# A heuristic's policy is called optimal when its proven gap is below this.
PROVEN_GAP = 1e-7


@dataclass(frozen=True)
class Task:
    """One call of `solve`, checked: at most `max_features` features, `forced` among them."""

    problem: Problem
    max_features: int
    forced: Indices
    report: Report

    @cached_property
    def design(self) -> Design:
        """The problem on the device."""
        return prepare(self.problem)

    @cached_property
    def free(self) -> Indices:
        """The features left to choose from: those that vary and are not forced."""
        return np.setdiff1d(np.flatnonzero(self.design.usable), self.forced)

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
        return slot_count(self.budget)

    def lanes(self, batch_size: int | None = None) -> Lanes:
        """How to batch fixed-support solves."""
        return choose_lanes(fit_numbers(self.problem.n_rows, self.slots + 1), batch_size)

    def solution(self, incumbent: Incumbent, **stats: Any) -> Solution:
        """The policy of `incumbent`, with the lower bound that its multipliers prove."""
        bound = sparse_bound(self.design, incumbent.fit.dual, self.forced, self.budget)
        slots, fit, _, solves, iterations, reliable = jax.device_get(incumbent)
        warn_unless(reliable)
        held = slots != EMPTY
        policy = evaluate(self.problem, slots[held], fit.coef[1:][held])
        stats |= {"solves": int(solves), "iterations": int(iterations)}
        return with_bound(replace(policy, stats=stats), bound)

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

    @abstractmethod
    def select(self, task: Task) -> Solution:
        """Choose some of the task's free features."""
