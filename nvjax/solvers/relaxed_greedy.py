"""Greedy selection among the features that the relaxation uses (the paper's section 4.2)."""

from dataclasses import replace
from typing import ClassVar

import jax
import numpy as np

from nvjax.core.checks import optional_count, positive_number
from nvjax.core.solution import Solution
from nvjax.solvers.base import Solver
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.relaxation.api import TOLERANCE, relax_task
from nvjax.solvers.task import Task, with_relaxation

# The default threshold on a feature's effect on orders, as a share of the largest effect.
RELATIVE_THRESHOLD = 1e-2


class RelaxedGreedy(Solver):
    """Solve the relaxation, then select greedily among the features that it gives weight to.

    If fewer features pass the threshold than the budget has room for, the next largest are
    admitted too. `stats["candidates"]` counts them. The solution carries the relaxation's bound.

    Attributes:
        threshold: The paper's delta: a feature is a candidate if `|coef|` in the relaxation is
            above it. By default, `|coef|` times the feature's standard deviation must be above a
            hundredth of the largest such product, which does not depend on units.
        certify: As for `Greedy`.
        tol: The relative gap to which the relaxation is solved.
        batch_size: As for `Greedy`.
    """

    name: ClassVar[str] = "relaxed_greedy"
    threshold: float | None = None
    certify: bool = True
    tol: float = TOLERANCE
    batch_size: int | None = None

    def __check_init__(self) -> None:
        if self.threshold not in (None, 0):
            positive_number("threshold", self.threshold)
        positive_number("tol", self.tol)
        optional_count("batch_size", self.batch_size)

    def select(self, task: Task) -> Solution:
        """Solve the relaxation, keep the features that it uses, and select greedily among them."""
        relaxation = relax_task(task, self.tol)
        size, threshold = np.abs(relaxation.coef[task.free]), self.threshold
        if threshold is None:
            size *= task.spread[task.free]
            threshold = RELATIVE_THRESHOLD * size.max()
        count = max(int(np.sum(size > threshold)), task.free_slots)
        usable = np.array(task.design.usable)
        usable[task.free[np.argsort(-size, kind="stable")[count:]]] = False
        greedy = Greedy(certify=self.certify, batch_size=self.batch_size)
        design = task.design._replace(usable=jax.device_put(usable))
        solution = greedy.grow(task, design, complete=count == len(task.free))
        stats = solution.stats | {"candidates": count}
        return with_relaxation(replace(solution, stats=stats), relaxation)
