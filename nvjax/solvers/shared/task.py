"""Several problems that must use one support, such as one demand at several service levels."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from nvjax.core.arrays import Array, Floats
from nvjax.core.bounds import summed_dual_bound
from nvjax.core.design import Design
from nvjax.core.fit.candidates import (
    LAST_KEY,
    Candidates,
    Incumbent,
    SolveOptions,
    best_of,
    featureless,
)
from nvjax.core.fit.interior_point import tie_margin
from nvjax.core.runtime.batching import Batching
from nvjax.core.solution import Solution
from nvjax.solvers.task import Task, with_bound


class SharedFit(NamedTuple):
    """Each problem's best policy on the same slots."""

    members: tuple[Incumbent, ...]

    @property
    def slots(self) -> Int[Array, " slots"]:
        """The support."""
        return self.members[0].slots

    @property
    def objective(self) -> Any:
        """The sum of the objectives."""
        return sum(member.fit.objective for member in self.members)

    def as_one(self) -> Incumbent:
        """The support with the summed objective, for the steps that read nothing else of a fit."""
        first = self.members[0]
        return first._replace(fit=first.fit._replace(objective=self.objective))


@dataclass
class SharedTask:
    """Tasks with the same features, weights and budget. It counts the work that is done on them."""

    tasks: list[Task]
    solves: int = 0
    iterations: int = 0
    reliable: bool = True

    @property
    def first(self) -> Task:
        """The task to ask about the budget and the features."""
        return self.tasks[0]

    @property
    def designs(self) -> tuple[Design, ...]:
        """Each task's design. They share their columns."""
        return tuple(task.design for task in self.tasks)

    def tie_margin(self, found: SharedFit) -> float:
        """How far another sum may lie from that of `found` and still be tied with it."""
        pairs = zip(self.designs, found.members, strict=True)
        return float(sum(tie_margin(design.rows, each.fit.objective) for design, each in pairs))

    def featureless(self) -> SharedFit:
        """The best policies on no features."""
        slots = self.first.slots
        return SharedFit(tuple(featureless(design.rows, slots) for design in self.designs))

    def _solved(
        self, design: Design, slots: Array, start: Incumbent, options: SolveOptions
    ) -> Incumbent:
        ragged = self.first.price_list is not None
        found = best_of(design, start, Candidates.only(slots), options, Batching(), ragged=ragged)
        self.solves += 1
        self.iterations += int(found.iterations - start.iterations)
        self.reliable &= bool(found.reliable)
        return found

    def fit(self, slots: Int[Array, " slots"], start: SharedFit, barrier: float) -> SharedFit:
        """The best policies on `slots`, solved from those of `start`."""
        options = SolveOptions(barrier)
        pairs = zip(self.designs, start.members, strict=True)
        return SharedFit(tuple(self._solved(design, slots, old, options) for design, old in pairs))

    def fit_below(
        self, slots: Int[Array, " slots"], start: SharedFit, ceiling: float, hopes: Floats
    ) -> SharedFit | None:
        """`fit`, but `None` as soon as the sum cannot get below `ceiling`.

        A problem that is not yet solved is taken to get no lower than its entry of `hopes`. Those
        with the most lopsided costs are solved first, since their hopes are the least certain.
        """
        options = SolveOptions(replace=False)
        lowest = hopes.copy()
        members = list(start.members)
        ratios = np.array([design.rows.cost_ratio() for design in self.designs])
        for number in np.argsort(-ratios, stable=True):
            room = ceiling - np.delete(lowest, number).sum()
            if room <= 0:
                return None
            old = members[number]
            # The candidate has the last key, so it takes over only if it is better.
            to_beat = old._replace(fit=old.fit._replace(objective=room), key=np.int32(0))
            members[number] = self._solved(self.designs[number], slots, to_beat, options)
            if members[number].key != LAST_KEY:
                return None
            lowest[number] = members[number].fit.objective
        return SharedFit(tuple(members))

    def solution(self, found: SharedFit) -> Solution:
        """The policies of `found`, and the bound that their multipliers prove together."""
        solutions = [
            task.solution(member._replace(reliable=self.reliable))
            for task, member in zip(self.tasks, jax.device_get(found.members), strict=True)
        ]
        solution = joined(solutions)
        stats = solution.stats | {"solves": self.solves, "iterations": self.iterations}
        multipliers = tuple(member.fit.dual for member in found.members)
        bound = summed_dual_bound(self.designs, multipliers, self.first.region)
        return with_bound(replace(solution, stats=stats), bound)


def joined(solutions: list[Solution]) -> Solution:
    """One solution with a row of `coef` for each of `solutions`, and the sum of their objectives.

    Each one's bound holds for its own problem on any support, so their sum holds for a shared one.
    """
    solution = Solution(
        support=np.unique(np.concatenate([each.support for each in solutions])),
        coef=np.stack([each.coef for each in solutions]),
        intercept=np.array([each.intercept for each in solutions]),
        objective=sum(each.objective for each in solutions),
        lower_bound=0.0,
        status="feasible",
        stats={
            "solves": sum(each.stats["solves"] for each in solutions),
            "iterations": sum(each.stats["iterations"] for each in solutions),
            "converged": all(each.stats["converged"] for each in solutions),
        },
    )
    return with_bound(solution, sum(each.lower_bound for each in solutions))
