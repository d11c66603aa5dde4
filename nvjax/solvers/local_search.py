"""The default solver: a shortlist greedy start, then exchanges until none helps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from nvjax.core.checks import optional_count
from nvjax.core.design import Design
from nvjax.core.fit.candidates import LIST_LENGTH, TIE, Candidates, Incumbent, SolveOptions, best_of
from nvjax.core.fit.interior_point import COLD
from nvjax.core.problem import costs_of
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.progress import Progress, Reporter
from nvjax.core.solution import Solution, evaluate
from nvjax.solvers.base import Solver
from nvjax.solvers.steps.batch import TaskBatch
from nvjax.solvers.steps.growth import add_best, contenders
from nvjax.solvers.steps.moves import moves
from nvjax.solvers.steps.steepest import among_steepest
from nvjax.solvers.task import Task, with_bound

# Work is counted in multiply-adds. Reading X once costs as much as this many more terms in a fit.
PASS_OVERHEAD = 20
# The work allowed for ranking features while the support grows. Past it, several enter at once.
GROWTH_WORK = 2e8
# The quadratic model is trusted for at most this many additions between two exact fits.
LONGEST_STRIDE = 17
# The work allowed, for each interior point iteration, across one round's exchanges.
EXCHANGE_WORK = 6e6
FEWEST_EXCHANGES = 4
# A feature that moves orders by less than this share of the objective may be doing nothing.
NEGLIGIBLE = 1e-4


class SearchPlan(NamedTuple):
    """The features to add in each round of growth, and the exchanges to try in each later one."""

    forced: int
    strides: list[int]
    exchanges: int


def plan_for(task: Task, size: int, stride: int | None, exchanges: int | None) -> SearchPlan:
    """Plan a search from `size` features. It does about the same work on any problem."""
    (rows, features), free_slots = task.design.shape, task.budget - size
    terms = task.budget + 1
    if stride is None:
        affordable = int(GROWTH_WORK / (rows * features * (terms + PASS_OVERHEAD)))
        rounds = min(free_slots, max(2, affordable, math.ceil(free_slots / LONGEST_STRIDE)))
    else:
        rounds = math.ceil(free_slots / stride)
    if exchanges is None:
        affordable = int(EXCHANGE_WORK / (rows * terms * (terms + PASS_OVERHEAD)))
        exchanges = min(max(affordable, FEWEST_EXCHANGES), LIST_LENGTH)
    strides = [(free_slots + index) // rounds for index in reversed(range(rounds))]
    return SearchPlan(len(task.forced), strides, exchanges)


@kernel()
def _moves(
    design: Design, current: Incumbent, forced: int, additions: int, length: int
) -> Candidates:
    propose = partial(moves, forced=forced, additions=additions, length=length)
    return among_steepest(propose, design, current)


def _add_one(design: Design, current: Incumbent, batching: Batching) -> Incumbent:
    return add_best(design, current, contenders, batching)


def _add(
    design: Design, current: Incumbent, forced: int, count: int, rough: bool, batching: Batching
) -> Incumbent:
    candidates = _moves(design, current, forced, count, 0)
    return best_of(
        design, current, candidates, SolveOptions(COLD, rough=rough), batching, check=False
    )


def _exchange(
    design: Design, current: Incumbent, forced: int, count: int, batching: Batching
) -> Incumbent:
    candidates = _moves(design, current, forced, 0, count)
    options = SolveOptions(replace=False, stop_early=True, nearby=True)
    return best_of(design, current, candidates, options, batching, check=False)


def search(
    apply: Callable[..., Incumbent], current: Incumbent, plan: SearchPlan, report: Reporter
) -> Incumbent:
    """Follow `plan` from `current`.

    `apply(step, current, *settings)` runs one step, on one problem or on a batch of them.
    """

    def tell(stage: str, done: int, total: int | None) -> Any:
        objective = np.asarray(current.fit.objective)
        report(Progress(stage, done, total, float(objective.mean())))
        return objective

    added, objective = 0, np.asarray(current.fit.objective)
    for stride in plan.strides:
        added += stride
        if stride == 1:
            current = apply(_add_one, current)
        else:
            current = apply(_add, current, plan.forced, stride, added < sum(plan.strides))
        objective = tell("adding features", added, sum(plan.strides))
    rounds, before = 0, np.asarray(np.inf)
    while np.any(objective < before):
        current = apply(_exchange, current, plan.forced, plan.exchanges)
        rounds += 1
        before, objective = objective, tell("exchanging features", rounds, None)
    return current


def without_idle(task: Task, solution: Solution) -> Solution:
    """Drop free features that do nothing, as when fewer than the budget fit exactly."""
    problem, support = task.problem, solution.support
    effect = np.abs(solution.coef[support]) * np.ptp(problem.X[:, support], axis=0)
    effect *= sum(costs_of(problem))
    scale = max(solution.objective, TIE * effect.max(initial=0.0))
    kept = support[(effect > NEGLIGIBLE * scale) | np.isin(support, task.forced)]
    if len(kept) == len(support):
        return solution
    smaller = evaluate(problem, kept, solution.coef[kept])
    if smaller.objective > solution.objective * (1 + TIE):
        return solution
    return with_bound(replace(smaller, stats=solution.stats), solution.lower_bound)


class LocalSearch(Solver):
    """Grow a support greedily, then exchange features for as long as that lowers the objective.

    Each round first tries several exchanges at once, then the most promising single ones. Only
    exact fits decide. Features that turn out to do nothing are left out of the support.

    Attributes:
        stride: How many features enter between two exact fits. By default 1, and more on problems
            so large that passes over `X` would take most of the time.
        exchanges: How many single exchanges a round tries before the search ends, up to 64. By
            default 64 on small problems, falling to 4 on large ones.
        batch_size: How many candidates are solved at once. By default it follows the device.
    """

    name: ClassVar[str] = "local_search"
    stride: int | None = None
    exchanges: int | None = None
    batch_size: int | None = None

    def __check_init__(self) -> None:
        optional_count("stride", self.stride)
        optional_count("exchanges", self.exchanges, LIST_LENGTH)
        optional_count("batch_size", self.batch_size)

    def improve(self, task: Task, support: Any) -> Incumbent:
        """Fill `support`, which starts with the forced features, to the budget; then exchange."""
        design, batching = task.design, task.batching(self.batch_size)
        plan = plan_for(task, len(support), self.stride, self.exchanges)

        def apply(step: Callable[..., Incumbent], current: Incumbent, *settings: Any) -> Incumbent:
            return step(design, current, *settings, batching)

        return search(apply, task.fit(support, batching), plan, task.report)

    def run_each(self, tasks: list[Task]) -> list[Solution]:
        """Search for all the tasks at once, if they have the same budget and a choice to make."""
        first = tasks[0]
        alike = len({task.budget for task in tasks}) == 1
        if len(tasks) == 1 or not alike or not first.has_choice:
            return super().run_each(tasks)
        batch = TaskBatch(tasks, self.batch_size)
        plan = plan_for(first, len(first.forced), self.stride, self.exchanges)
        found = search(batch.apply, batch.fit(first.forced), plan, first.report)
        pairs = zip(tasks, batch.split(found), strict=True)
        return [without_idle(task, task.solution(incumbent)) for task, incumbent in pairs]

    def select(self, task: Task) -> Solution:
        """Search from the forced features."""
        return without_idle(task, task.solution(self.improve(task, task.forced)))
