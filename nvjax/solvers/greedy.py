"""Forward selection: the paper's Algorithm 2."""

from dataclasses import replace
from typing import Any, ClassVar

from nvjax.core.checks import optional_count, whole_number
from nvjax.core.design import Design, to_slots
from nvjax.core.fit.candidates import LIST_LENGTH, fit_slots
from nvjax.core.solution import Solution
from nvjax.solvers.base import Solver
from nvjax.solvers.steps.growth import GrowthRule, greedy_path
from nvjax.solvers.steps.ranking import SHORTLIST
from nvjax.solvers.task import Task, with_bound


class Greedy(Solver):
    """Add, one at a time, the feature that lowers the objective most.

    Objectives within 1e-9 of each other are tied, and a tie goes to the lowest column number.
    Constant columns are never added. The solution's `path` holds the policy of every size. The
    features of a warm start enter first.

    With sources, each step takes the best feature that it can still afford, whatever its price. A
    source is never given up again, so `LocalSearch` mostly spends the money better.

    Attributes:
        certify: Whether each step is the true argmin over all features. Dual bounds rule out most
            of them, and the rest are solved. `False` solves the shortlist, and any further feature
            whose predicted gain comes near the best gain found.
        shortlist: How many of the most promising features each step solves first, up to 64. From
            16,000 rows on, two in five of them are sure to be solved.
        batch_size: How many candidates are solved at once. By default it follows the device.
    """

    name: ClassVar[str] = "greedy"
    traceable: ClassVar[bool] = True
    takes_start: ClassVar[bool] = True
    takes_sources: ClassVar[bool] = True
    takes_coef_bounds: ClassVar[bool] = True
    certify: bool = True
    shortlist: int = SHORTLIST
    batch_size: int | None = None

    def __check_init__(self) -> None:
        whole_number("shortlist", self.shortlist, minimum=1, maximum=LIST_LENGTH)
        optional_count("batch_size", self.batch_size)

    def run(self, task: Task) -> Solution:
        """Solve `task`. The path is wanted even when the budget admits every feature."""
        return self.select(task)

    def select(self, task: Task) -> Solution:
        """Grow the support from the forced features to the budget."""
        return self.grow(task, task.design, complete=True)

    def grow(self, task: Task, design: Design, *, complete: Any) -> Solution:
        """Select among the usable features of `design`; `complete` if that is all of the task's."""
        # Without certifying, a batch longer than the shortlist would only repeat its last support.
        longest_list = LIST_LENGTH if self.certify else self.shortlist
        batching = task.batching(self.batch_size, most=longest_list)
        # With one feature to choose, a certified step proves the optimum, and no start can help.
        prove = task.free_slots == 1 and self.certify
        rule = GrowthRule(self.shortlist, certify=self.certify, prove=prove, batching=batching)
        given = to_slots(task.forced, task.slots) if prove else task.first_slots
        last, coefs = greedy_path(design, given, task.budget, rule, task.price_list, task.report)
        solution = replace(task.solution(last), path=task.path(last.slots, coefs))
        if not task.has_choice:
            checked = fit_slots(design, last.slots, batching, check=True)
            return with_bound(solution, checked.lower_bound)
        if prove:
            # The bound says nothing of features that were left out. `complete` may be traced.
            return with_bound(solution, last.lower_bound * complete)
        return solution
