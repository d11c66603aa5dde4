"""Greedy selection among the features that the relaxation uses (the paper's section 4.2)."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from nvjax.core.checks import optional_count, positive_number
from nvjax.core.design import membership
from nvjax.core.runtime.portable import put, ranks
from nvjax.core.runtime.precision import array_module, is_traced
from nvjax.core.solution import Relaxation, Solution
from nvjax.solvers.base import Solver
from nvjax.solvers.buying.rounded import covered_by_effect
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.relaxation.api import TOLERANCE, relax_task
from nvjax.solvers.task import Task, with_relaxation

# The default threshold on a feature's effect on orders, as a share of the largest effect.
RELATIVE_THRESHOLD = 1e-2


class RelaxedGreedy(Solver):
    """Solve the relaxation, then select greedily among the features that it gives weight to.

    If fewer features pass the threshold than the budget has room for, the next largest are
    admitted too. `stats["candidates"]` counts them. The solution carries the relaxation's bound.
    With sources, the candidates are from those that the relaxation uses most for their price.

    Attributes:
        threshold: The paper's delta: a feature is a candidate if `|coef|` in the relaxation is
            above it. By default, `|coef|` times the feature's standard deviation must be above a
            hundredth of the largest such product, which does not depend on units.
        certify: As for `Greedy`.
        tol: The relative gap to which the relaxation is solved.
        batch_size: As for `Greedy`.
    """

    name: ClassVar[str] = "relaxed_greedy"
    traceable: ClassVar[bool] = True
    takes_start: ClassVar[bool] = True
    takes_sources: ClassVar[bool] = True
    takes_coef_bounds: ClassVar[bool] = True
    threshold: float | None = None
    certify: bool = True
    tol: float = TOLERANCE
    batch_size: int | None = None

    def __check_init__(self) -> None:
        if self.threshold not in (None, 0):
            positive_number("threshold", self.threshold)
        positive_number("tol", self.tol)
        optional_count("batch_size", self.batch_size)

    def _sizes_and_threshold(self, task: Task, relaxation: Relaxation) -> tuple[Any, Any]:
        """The size of each free feature in the relaxation, and the size that admits one."""
        size = abs(relaxation.coef[task.free])
        if self.threshold is not None:
            return size, self.threshold
        effect = size * task.spread[task.free]
        return effect, RELATIVE_THRESHOLD * effect.max()

    def select(self, task: Task) -> Solution:
        """Solve the relaxation, keep the features that it uses, and select greedily among them."""
        relaxation = relax_task(task, self.tol)
        xp = array_module(relaxation.coef)
        size, threshold = self._sizes_and_threshold(task, relaxation)
        usable = xp.asarray(task.design.usable)
        free_is_usable = usable[task.free]
        if task.price_list is not None:
            free_is_usable &= covered_by_effect(task, relaxation)[task.free]

        count = xp.maximum((size > threshold).sum(), task.free_slots)
        count = xp.minimum(count, free_is_usable.sum())
        rank = ranks(xp.where(free_is_usable, -size, np.inf))
        admitted = put(usable, task.free, rank < count)
        # The features of a warm start are candidates too.
        admitted |= usable & membership(task.first_slots, len(usable))

        greedy = Greedy(certify=self.certify, batch_size=self.batch_size)
        design = task.design._replace(usable=admitted)
        solution = greedy.grow(task, design, complete=(admitted == usable).all())
        stats = solution.stats | {"candidates": count if is_traced(count) else int(count)}
        return with_relaxation(replace(solution, stats=stats), relaxation)
