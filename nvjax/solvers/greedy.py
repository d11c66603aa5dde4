"""Forward selection: the paper's Algorithm 2."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from nvjax.core.checks import optional_count, whole_number
from nvjax.core.design import Design, to_slots, to_support
from nvjax.core.fit.candidates import LIST_LENGTH
from nvjax.core.runtime.progress import Progress
from nvjax.core.solution import GreedyPath, Solution, evaluate
from nvjax.solvers.base import Solver
from nvjax.solvers.steps.growth import SHORTLIST, add_best, certified_step, forced_or_shortlisted
from nvjax.solvers.task import Task, with_bound


class Greedy(Solver):
    """Add, one at a time, the feature that lowers the objective most.

    Objectives within 1e-9 of each other are tied, and a tie goes to the lowest column number.
    Constant columns are never added. The solution's `path` holds the policy of every size.

    Attributes:
        certify: Whether each step is the true argmin over all features. Dual bounds rule out most
            of them, and the rest are solved. `False` solves only the shortlist.
        shortlist: How many of the most promising features each step solves first, up to 64.
        batch_size: How many candidates are solved at once. By default it follows the device.
    """

    name: ClassVar[str] = "greedy"
    certify: bool = True
    shortlist: int = SHORTLIST
    batch_size: int | None = None

    def __check_init__(self) -> None:
        whole_number("shortlist", self.shortlist, 1, LIST_LENGTH)
        optional_count("batch_size", self.batch_size)

    def run(self, task: Task) -> Solution:
        """Solve `task`. The path is wanted even when the budget admits every feature."""
        return self.select(task)

    def select(self, task: Task) -> Solution:
        """Grow the support from the forced features to the budget."""
        return self.grow(task, task.design, complete=True)

    def grow(self, task: Task, design: Design, *, complete: bool) -> Solution:
        """Select among the usable features of `design`; `complete` if that is all of the task's."""
        batching, forced = task.batching(self.batch_size), to_slots(task.forced, task.slots)
        current, coefs = task.fit([], batching), np.zeros((task.budget, task.budget))
        # The path starts at the empty support, so that counts among the supports solved.
        current = current._replace(solves=current.solves + 1)
        # With one feature to choose from them all, a certified step proves the optimum.
        proving = task.free_slots == 1 and self.certify and complete
        for size in range(1, task.budget + 1):
            if self.certify and size > len(task.forced):
                ceiling = np.inf if proving else None
                current = certified_step(design, current, self.shortlist, batching, ceiling)
            else:
                propose = forced_or_shortlisted(forced, size, self.shortlist)
                current = add_best(design, current, propose, batching)
            coefs[size - 1] = np.asarray(current.fit.coef)[1 : task.budget + 1]
            objective = float(current.fit.objective)
            task.report(Progress("adding features", size, task.budget, objective))

        order = to_support(current.slots)
        policies = [evaluate(task.problem, order[:k], row[:k]) for k, row in enumerate(coefs, 1)]
        objectives = np.array([policy.objective for policy in policies])
        path = GreedyPath(order, objectives, coefs, np.array([p.intercept for p in policies]))
        solution = replace(task.solution(current), path=path)
        if not task.has_choice:
            current = task.fit(order, batching, check=True)
        proven = proving or not task.has_choice
        return with_bound(solution, float(current.lower_bound)) if proven else solution
