"""The default solver: a greedy start, exchanges until none helps, and restarts nearby."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int

from nvjax.core.budget.sources import Sources
from nvjax.core.checks import optional_count, whole_number
from nvjax.core.design import EMPTY, padded_length, padded_shape, to_slots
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
from nvjax.core.problem import Problem
from nvjax.core.runtime.batching import Batching, stacked
from nvjax.core.runtime.portable import while_loop
from nvjax.core.runtime.progress import Progress, Reporter, no_report
from nvjax.core.solution import Solution
from nvjax.solvers.base import Solver
from nvjax.solvers.buying.rounds import BuyingState, before_buying, next_round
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
# The support grows in as many rounds as this work allows for ranking features.
GROWTH_WORK = 5e7
# It takes at least this many rounds, however large the problem is.
FEWEST_ROUNDS = 2
# It takes at most this many, however small the problem is.
MOST_ROUNDS = 3
# The quadratic model is trusted for at most this many additions between two exact fits.
LONGEST_STRIDE = 17
# The work allowed, for each interior point iteration, across one round's exchanges.
EXCHANGE_WORK = 6e6
# A round may try this many exchanges, however large the problem is.
FEWEST_EXCHANGES = 4
# Local optima matter once the terms pass this share of the rows.
CROWDED = 0.05
# There is one restart for each further step of this size in that share, which makes 4 at a tenth.
CROWDING_STEP = 0.0125
# By default there are no more restarts than this.
MOST_RESTARTS = 8
# With sources the model is less sure, so a round may try at least this many baskets.
FEWEST_BASKETS = 8
# With sources, a problem that is small enough for the longest rounds gets this many restarts.
RESTARTS_WITH_SOURCES = 2


def search(
    step: Callable[[SearchState], SearchState],
    state: SearchState,
    budget: int,
    on_progress: Reporter,
) -> Incumbent:
    """Repeat `step` until the search is done, or each of a batch of searches is."""
    rounds = itertools.count(1)

    def progress_of(old: SearchState, new: SearchState) -> Progress:
        lowest = np.minimum(new.current.fit.objective, new.best.fit.objective)
        objective = float(lowest.mean())
        is_first_growth = np.all(old.restarts == 0) and np.any(old.phase < EXCHANGE)
        if not is_first_growth:
            return Progress("exchanging features", done=next(rounds), objective=objective)
        sizes = np.sum(new.current.slots != EMPTY, axis=-1)
        return Progress("adding features", done=int(sizes.min()), total=budget, objective=objective)

    def step_with_progress(old: SearchState) -> SearchState:
        new = step(old)
        # A traced search has no callback, and no numbers to give one.
        if on_progress is not no_report:
            on_progress(progress_of(old, new))
        return new

    def unfinished(now: SearchState) -> Any:
        return (now.phase != DONE).any()

    return while_loop(unfinished, step_with_progress, state).result()


def _search_with_sources(task: Task, slots: Any, plan: SearchPlan, batching: Batching) -> Incumbent:
    """Play rounds until the search is done."""
    rounds = itertools.count(1)
    count = task.budget if task.counts_features else None

    def play(old: BuyingState) -> BuyingState:
        new: BuyingState = next_round(task.design, task.region, old, plan, count, batching)
        if task.report is not no_report:
            objective = float(min(new.current.fit.objective, new.best.fit.objective))
            task.report(Progress("exchanging sources", done=next(rounds), objective=objective))
        return new

    first = before_buying(task.design, task.region, slots)
    return while_loop(lambda now: now.phase != DONE, play, first).result()


def _has_few_supports(task: Task, plan: SearchPlan) -> bool:
    """Whether trying every support takes no more fits than one round of exchanges may."""
    return bool(math.comb(len(task.free), task.free_slots) <= plan.exchanges)


def _best_of_all(task: Task, batching: Batching) -> Incumbent:
    chosen = itertools.combinations(task.free, task.free_slots)
    slots = np.array([to_slots([*task.forced, *more], task.slots) for more in chosen])
    start = unfitted(task.design.rows, task.slots)
    every = Candidates.of(slots, keys=LAST_KEY, length=len(slots))
    return best_of(task.design, start, every, SolveOptions(barrier=COLD), batching)


def _default_stride(task: Task) -> int:
    rows, features = padded_shape(task.problem.n_rows, task.problem.n_features)
    terms = task.budget + 1
    work_of_a_round = rows * features * (terms + PASS_OVERHEAD)
    affordable = int(GROWTH_WORK / work_of_a_round)
    rounds = min(max(affordable, FEWEST_ROUNDS), MOST_ROUNDS)
    return min(math.ceil(task.free_slots / rounds), LONGEST_STRIDE)


def default_exchanges(task: Task) -> int:
    """How many exchanges a round may try."""
    terms = task.budget + 1
    work_of_an_iteration = padded_length(task.problem.n_rows) * terms * (terms + PASS_OVERHEAD)
    affordable = int(EXCHANGE_WORK / work_of_an_iteration)
    fewest = FEWEST_EXCHANGES if task.price_list is None else FEWEST_BASKETS
    return min(max(affordable, fewest), LIST_LENGTH)


def _default_restarts(task: Task) -> int:
    if task.price_list is not None:
        return RESTARTS_WITH_SOURCES if default_exchanges(task) == LIST_LENGTH else 0
    terms = task.budget + 1
    crowding = max(terms / task.problem.n_rows - CROWDED, 0.0)
    return min(int(crowding / CROWDING_STEP), MOST_RESTARTS)


def _restart_draws(task: Task, restarts: int) -> Any:
    """`SearchPlan.draws`. A restart's depend neither on how many follow nor on the spare slots."""
    draws = np.random.default_rng(0).random((max(restarts, 1), task.budget + 2))
    spare_slots = task.slots - task.budget
    draws = np.pad(draws, ((0, 0), (0, spare_slots)), constant_values=1.0)
    return draws.astype(task.design.columns.dtype)


class LocalSearch(Solver):
    """Grow a support greedily, exchange features while that helps, and restart from near the best.

    Each round first tries several exchanges at once, then the most promising single ones. Only
    exact fits decide. If there are no more supports than a round has exchanges, it tries them all.

    With sources, a round buys, drops and exchanges whole sources, and a restart gives up two.

    Attributes:
        stride: How many features enter between two exact fits. By default the support fills in
            up to three rounds. It cannot be set with sources.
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
    takes_sources: ClassVar[bool] = True
    takes_coef_bounds: ClassVar[bool] = True
    stride: int | None = None
    exchanges: int | None = None
    batch_size: int | None = None
    restarts: int | None = None

    def __check_init__(self) -> None:
        optional_count("stride", self.stride)
        optional_count("exchanges", self.exchanges, maximum=LIST_LENGTH)
        optional_count("batch_size", self.batch_size)
        if self.restarts is not None:
            whole_number("restarts", self.restarts)

    def require_support(self, problem: Problem, sources: Sources | None) -> None:
        """Refuse a stride with sources, where each round chooses all its features at once."""
        super().require_support(problem, sources)
        if sources is not None and self.stride is not None:
            raise ValueError("LocalSearch takes no stride with sources. Leave it out.")

    def _plan(self, task: Task) -> SearchPlan:
        """The settings, with defaults that do about the same work on any problem."""
        restarts = _default_restarts(task) if self.restarts is None else self.restarts
        return SearchPlan(
            forced=len(task.forced),
            budget=task.budget,
            stride=_default_stride(task) if self.stride is None else self.stride,
            exchanges=default_exchanges(task) if self.exchanges is None else self.exchanges,
            restarts=restarts,
            draws=_restart_draws(task, restarts),
        )

    def improve(self, task: Task, support: Any) -> Incumbent:
        """Search from `support`, which starts with the forced features."""
        return self._search(task, to_slots(support, task.slots))

    def _search(self, task: Task, slots: Int[Any, " slots"]) -> Incumbent:
        plan = self._plan(task)
        batching = task.batching(self.batch_size, most=max(plan.exchanges, SHORTLIST))
        if task.price_list is not None:
            return _search_with_sources(task, slots.astype(np.int32), plan, batching)
        if _has_few_supports(task, plan):
            return _best_of_all(task, batching)
        step = partial(advance, task.design, plan=plan, batching=batching)
        state = first_state(task.design, slots.astype(np.int32))
        return search(step, state, task.budget, on_progress=task.report)

    def run_each(self, tasks: list[Task]) -> list[Solution]:
        """Search for all the tasks at once, where they are alike and the device takes a batch."""
        first = tasks[0]
        batching = first.batching(self.batch_size, most=len(tasks))
        alike = len({task.budget for task in tasks}) == 1 and first.has_choice
        alike &= first.price_list is None
        if batching.size == 1 or not alike or _has_few_supports(first, self._plan(first)):
            return super().run_each(tasks)
        batch = TaskBatch(tasks, batching)
        states = stacked([first_state(task.design, task.first_slots) for task in tasks])
        step = partial(batch.advance, plan=self._plan(first))
        found = search(step, states, first.budget, on_progress=first.report)
        return [task.solution(own) for task, own in zip(tasks, batch.split(found), strict=True)]

    def select(self, task: Task) -> Solution:
        """Search from the forced features and the warm start."""
        return task.solution(self._search(task, task.first_slots))
