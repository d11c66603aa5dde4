"""The default solver: a greedy start, exchanges until none helps, and restarts nearby."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int

from nvjax.core.checks import optional_count, whole_number
from nvjax.core.design import EMPTY, padded_shape, to_slots
from nvjax.core.fit.candidates import (
    LAST_KEY,
    LIST_LENGTH,
    Candidates,
    Incumbent,
    SolveOptions,
    best_of,
    unfitted,
)
from nvjax.core.fit.interior_point import COLD
from nvjax.core.runtime.batching import Batching, stacked
from nvjax.core.runtime.portable import while_loop
from nvjax.core.runtime.progress import Progress, Reporter, no_report
from nvjax.core.solution import Solution
from nvjax.solvers.base import Solver
from nvjax.solvers.steps.batch import TaskBatch
from nvjax.solvers.steps.descent import (
    DONE,
    EXCHANGE,
    SearchPlan,
    SearchState,
    advance,
    first_state,
)
from nvjax.solvers.steps.ranking import SHORTLIST
from nvjax.solvers.task import Task

# Work is counted in multiply-adds. Reading X once costs as much as this many more terms in a fit.
PASS_OVERHEAD = 20
# The support grows in as many rounds as this work allows for ranking features, within these limits.
GROWTH_WORK, FEWEST_ROUNDS, MOST_ROUNDS = 5e7, 2, 3
# The quadratic model is trusted for at most this many additions between two exact fits.
LONGEST_STRIDE = 17
# The work allowed, for each interior point iteration, across one round's exchanges.
EXCHANGE_WORK = 6e6
FEWEST_EXCHANGES = 4
# Local optima matter once the terms pass this share of the rows. There is one restart for each
# further step in that share, which makes 4 at a tenth.
CROWDED, CROWDING_STEP, MOST_RESTARTS = 0.05, 0.0125, 8


def search(
    step: Callable[[SearchState], SearchState], state: SearchState, budget: int, report: Reporter
) -> Incumbent:
    """Repeat `step` until the search is done, or each of a batch of searches is."""
    rounds = itertools.count(1)

    def reported(old: SearchState) -> SearchState:
        new = step(old)
        if report is not no_report:
            lowest = np.minimum(new.current.fit.objective, new.best.fit.objective)
            if np.all(old.restarts == 0) and np.any(old.phase < EXCHANGE):
                size = int(np.min(np.sum(new.current.slots != EMPTY, axis=-1)))
                report(Progress("adding features", size, budget, float(lowest.mean())))
            else:
                report(Progress("exchanging features", next(rounds), None, float(lowest.mean())))
        return new

    return while_loop(lambda now: (now.phase != DONE).any(), reported, state).result()


def _has_few_supports(task: Task, plan: SearchPlan) -> bool:
    """Whether trying every support takes no more fits than one round of exchanges may."""
    return bool(math.comb(len(task.free), task.free_slots) <= plan.exchanges)


def _best_of_all(task: Task, batching: Batching) -> Incumbent:
    chosen = itertools.combinations(task.free, task.free_slots)
    slots = np.array([to_slots([*task.forced, *more], task.slots) for more in chosen])
    start = unfitted(task.design.rows, task.slots)
    every = Candidates.of(slots, LAST_KEY, len(slots))
    return best_of(task.design, start, every, SolveOptions(COLD), batching)


class LocalSearch(Solver):
    """Grow a support greedily, exchange features while that helps, and restart from near the best.

    Each round first tries several exchanges at once, then the most promising single ones. Only
    exact fits decide. If there are no more supports than a round has exchanges, it tries them all.

    Attributes:
        stride: How many features enter between two exact fits. By default the support fills in
            up to three rounds.
        exchanges: How many single exchanges a round tries before the search ends, up to 64. By
            default 64 on small problems, falling to 4 on large ones.
        batch_size: How many candidates are solved at once. By default it follows the device.
        restarts: How often the best support is perturbed and searched from again. More take
            longer, and never give a higher objective. By default there are more, the fewer rows
            there are for each feature in the budget.
    """

    name: ClassVar[str] = "local_search"
    traceable: ClassVar[bool] = True
    takes_start: ClassVar[bool] = True
    stride: int | None = None
    exchanges: int | None = None
    batch_size: int | None = None
    restarts: int | None = None

    def __check_init__(self) -> None:
        optional_count("stride", self.stride)
        optional_count("exchanges", self.exchanges, LIST_LENGTH)
        optional_count("batch_size", self.batch_size)
        if self.restarts is not None:
            whole_number("restarts", self.restarts)

    def _plan(self, task: Task) -> SearchPlan:
        """The settings, with defaults that do about the same work on any problem."""
        (rows, features), terms = padded_shape(*task.problem.X.shape), task.budget + 1
        stride, exchanges, restarts = self.stride, self.exchanges, self.restarts
        if stride is None:
            affordable = int(GROWTH_WORK / (rows * features * (terms + PASS_OVERHEAD)))
            rounds = min(max(affordable, FEWEST_ROUNDS), MOST_ROUNDS)
            stride = min(math.ceil(task.free_slots / rounds), LONGEST_STRIDE)
        if exchanges is None:
            affordable = int(EXCHANGE_WORK / (rows * terms * (terms + PASS_OVERHEAD)))
            exchanges = min(max(affordable, FEWEST_EXCHANGES), LIST_LENGTH)
        if restarts is None:
            crowding = max(terms / task.problem.n_rows - CROWDED, 0.0)
            restarts = min(int(crowding / CROWDING_STEP), MOST_RESTARTS)
        # A restart's numbers depend neither on how many follow it nor on the spare slots.
        draws = np.random.default_rng(0).random((max(restarts, 1), task.budget + 2))
        draws = np.pad(draws, ((0, 0), (0, task.slots - task.budget)), constant_values=1.0)
        draws = draws.astype(task.design.columns.dtype)
        return SearchPlan(len(task.forced), task.budget, stride, exchanges, restarts, draws)

    def improve(self, task: Task, support: Any) -> Incumbent:
        """Search from `support`, which starts with the forced features."""
        return self._search(task, to_slots(support, task.slots))

    def _search(self, task: Task, slots: Int[Any, " slots"]) -> Incumbent:
        design, plan = task.design, self._plan(task)
        batching = task.batching(self.batch_size, max(plan.exchanges, SHORTLIST))
        if _has_few_supports(task, plan):
            return _best_of_all(task, batching)
        step = partial(advance, design, plan=plan, batching=batching)
        return search(step, first_state(design, slots.astype(np.int32)), task.budget, task.report)

    def run_each(self, tasks: list[Task]) -> list[Solution]:
        """Search for all the tasks at once, where they are alike and the device takes a batch."""
        first = tasks[0]
        batching = first.batching(self.batch_size, len(tasks))
        alike = len({task.budget for task in tasks}) == 1 and first.has_choice
        if batching.size == 1 or not alike or _has_few_supports(first, self._plan(first)):
            return super().run_each(tasks)
        batch = TaskBatch(tasks, batching)
        states = stacked([first_state(task.design, task.first_slots) for task in tasks])
        found = search(
            partial(batch.advance, plan=self._plan(first)), states, first.budget, first.report
        )
        return [task.solution(own) for task, own in zip(tasks, batch.split(found), strict=True)]

    def select(self, task: Task) -> Solution:
        """Search from the forced features and the warm start."""
        return task.solution(self._search(task, task.first_slots))
