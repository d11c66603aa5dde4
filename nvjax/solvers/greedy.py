"""Forward selection: the paper's Algorithm 2."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from nvjax.core.candidates import (
    LIST_LENGTH,
    Incumbent,
    Rules,
    best_among,
    best_of,
    fit_slots,
    listed,
)
from nvjax.core.design import Design, to_slots, to_support
from nvjax.core.devices import Lanes
from nvjax.core.progress import Progress
from nvjax.core.solution import GreedyPath, Solution, evaluate
from nvjax.core.validation import optional_count, whole_number
from nvjax.solvers.base import Solver, Task
from nvjax.solvers.ranking import shortlist
from nvjax.solvers.screening import survivors

# On synthetic data the best addition is among the first five of the forecast about 95% of the time.
SHORTLIST = 5


def shortlist_step(design: Design, current: Incumbent, length: int, lanes: Lanes) -> Incumbent:
    """Add the best of the `length` most promising features. It can be jitted and vmapped."""
    ranked = shortlist(design, current, length)
    return best_of(design, current, ranked.candidates, Rules(), lanes)


def certified_step(
    design: Design, current: Incumbent, length: int, lanes: Lanes, ceiling: float = np.inf
) -> Incumbent:
    """Add the best of all features: solve the shortlist, then all that no bound rules out.

    If no addition gets below `ceiling`, the one returned need not be the best.
    """
    ranked = shortlist(design, current, length)
    best = best_of(design, current, ranked.candidates, Rules(abandon=False), lanes)
    rivals = np.flatnonzero(survivors(design, current, ranked, best, ceiling))
    held = to_support(current.slots)
    supports = [[*held, feature] for feature in rivals]
    return best_among(design, best, supports, rivals, Rules(replace=False, abandon=False), lanes)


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
        lanes = task.lanes(self.batch_size)
        step = certified_step if self.certify else shortlist_step
        current = fit_slots(design, to_slots([], task.slots), lanes)
        coefs = np.zeros((task.budget, task.budget))
        for size in range(1, task.budget + 1):
            if size <= len(task.forced):
                forced = listed([to_slots(task.forced[:size], task.slots)])
                current = best_of(design, current, forced, Rules(), lanes)
            else:
                current = step(design, current, self.shortlist, lanes)
            coefs[size - 1] = np.asarray(current.fit.coef)[1 : task.budget + 1]
            task.report(
                Progress("adding features", size, task.budget, float(current.fit.objective))
            )

        order = to_support(current.slots)
        policies = [
            evaluate(task.problem, order[: k + 1], row[: k + 1]) for k, row in enumerate(coefs)
        ]
        objectives = np.array([policy.objective for policy in policies])
        path = GreedyPath(order, objectives, coefs, np.array([p.intercept for p in policies]))
        solution = replace(task.solution(current), path=path)
        exhaustive = task.room in (0, len(task.free)) or (
            task.room == 1 and self.certify and complete
        )
        return task.proven(solution) if exhaustive and current.reliable else solution
