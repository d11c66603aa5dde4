"""Local search for a shared support. Only the sum of exact fits decides on a move."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Int

from nvjax.core.arrays import Array
from nvjax.core.budget.price_list import PriceList
from nvjax.core.budget.region import Region
from nvjax.core.design import Design, to_support
from nvjax.core.fit.candidates import LAST_KEY, WARM, Candidates, Incumbent
from nvjax.core.fit.interior_point import COLD
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.precision import array_module
from nvjax.core.runtime.progress import Progress
from nvjax.solvers.buying.neighbours import purchases
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.local_search import LocalSearch, default_exchanges
from nvjax.solvers.shared.growth import best_addition, shared_path
from nvjax.solvers.shared.task import SharedFit, SharedTask
from nvjax.solvers.steps.moves import ALWAYS_TRIED, Neighbourhood, single_exchanges
from nvjax.solvers.steps.ranking import ExchangeGains

# The rule by which features are added, at the start and wherever a slot is empty.
GROWTH = Greedy(certify=False)


@portable()
def _exchanges(
    designs: tuple[Design, ...],
    current: SharedFit,
    forced: int,
    most: int,
    price_list: PriceList | None,
) -> Candidates:
    """At `most` so many single exchanges, those that promise most for the sum first."""
    xp = array_module(designs[0].columns)
    own = [
        Neighbourhood(design, member, forced, price_list).exchange_gains()
        for design, member in zip(designs, current.members, strict=True)
    ]
    gains = ExchangeGains(gain=sum(each.gain for each in own), loss=sum(each.loss for each in own))
    features = xp.arange(len(designs[0].usable), dtype=np.int32)
    singles = single_exchanges(designs[0], current.as_one(), features, gains)
    can_try_all = (gains.gain > -np.inf).sum() <= most
    worth_trying = xp.where(can_try_all, most, xp.maximum(singles.hopeful, ALWAYS_TRIED))
    length = xp.minimum(xp.minimum(worth_trying, singles.legal), most)
    return Candidates.of(singles.slots, LAST_KEY, length)


@portable("count")
def _purchases(
    design: Design, member: Incumbent, region: Region, most: int, count: int | None
) -> Candidates:
    """One problem's best supports on neighbouring baskets, whether or not they help it."""
    barred = array_module(design.columns).zeros_like(region.paid)
    return purchases(design, member, region, barred=barred, count=count, least=most, most=most)


def _listed(candidates: Candidates) -> Int[Any, "list slots"]:
    return np.asarray(candidates.slots)[: int(candidates.length)]


class _SharedSearch:
    """Descents from several starts. A support that is known to be no better is skipped."""

    def __init__(self, shared: SharedTask, exchanges: int) -> None:
        self.shared = shared
        self.exchanges = exchanges
        self.objectives: dict[frozenset[int], float] = {}
        self.rounds = itertools.count(1)

    def _neighbours(self, current: SharedFit) -> Iterator[tuple[Array, float]]:
        """The supports to try, each with the barrier that suits its distance from `current`."""
        task = self.shared.first
        designs = self.shared.designs
        if task.price_list is not None:
            count = task.budget if task.counts_features else None
            proposals = [
                _listed(_purchases(design, member, task.region, self.exchanges, count=count))
                for design, member in zip(designs, current.members, strict=True)
            ]
            # Every problem's best comes first, then every problem's second best, and so on.
            for same_rank in itertools.zip_longest(*proposals):
                yield from ((slots, COLD) for slots in same_rank if slots is not None)
        if task.counts_features:
            forced = len(task.forced)
            exchanges = _exchanges(designs, current, forced, self.exchanges, task.price_list)
            yield from ((slots, WARM) for slots in _listed(exchanges))

    def _improved(self, current: SharedFit) -> SharedFit | None:
        """The first neighbour that is better than `current`, if there is one."""
        to_beat = current.objective - self.shared.tie_margin(current)
        if len(to_support(current.slots)) < self.shared.first.budget:
            grown = best_addition(self.shared, current, GROWTH)
            if grown is not None and grown.objective < to_beat:
                return grown
        for slots, barrier in self._neighbours(current):
            support = frozenset(to_support(slots).tolist())
            if self.objectives.get(support, -np.inf) >= to_beat:
                continue
            found = self.shared.fit(slots, current, barrier)
            self.objectives[support] = float(found.objective)
            if found.objective < to_beat:
                return found
        return None

    def descend(self, current: SharedFit) -> SharedFit:
        """Move to better neighbours until there is none."""
        while True:
            objective = float(current.objective)
            progress = Progress("exchanging features", next(self.rounds), objective=objective)
            self.shared.first.report(progress)
            better = self._improved(current)
            if better is None:
                return current
            current = better


def _starts(shared: SharedTask, solver: LocalSearch) -> Iterator[SharedFit]:
    """The greedy support for the sum, and then the support that each problem would choose alone."""
    if shared.first.counts_features:
        *_, last = shared_path(shared, GROWTH)
        yield last
    for task in shared.tasks:
        own = solver.improve(task, task.forced)
        yield shared.fit(own.slots, shared.featureless(), COLD)


def shared_search(shared: SharedTask, solver: LocalSearch) -> SharedFit:
    """The best of the local optima that are reached from each start."""
    search = _SharedSearch(shared, solver.exchanges or default_exchanges(shared.first))
    optima = [search.descend(start) for start in _starts(shared, solver)]
    lowest = min(each.objective for each in optima)
    return next(each for each in optima if each.objective <= lowest + shared.tie_margin(each))
