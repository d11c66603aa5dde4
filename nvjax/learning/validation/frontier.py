"""Which sources are worth buying: the held-out cost of the best policy at each price."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.budget.checking import Budget
from nvjax.core.budget.price_list import SUM_ROUNDING
from nvjax.core.budget.purchase import Purchase
from nvjax.core.budget.sources import Sources
from nvjax.core.checks import finite_array
from nvjax.core.problem import Problem, on_host
from nvjax.core.runtime.progress import Progress, Reporter, reporter
from nvjax.core.scaling import Scaling
from nvjax.core.solution import Solution
from nvjax.learning.pipeline import TrainingSet, in_own_units
from nvjax.learning.validation import plots
from nvjax.learning.validation.choice import choose, standard_error
from nvjax.learning.validation.folds import Fold, splits
from nvjax.selection import solve, solver_from
from nvjax.solvers.base import Solver

if TYPE_CHECKING:
    import pandas as pd

# By default a frontier has at most this many limits.
MOST_LIMITS = 16
# The sums of prices are listed only while there are at most this many. Beyond that they lie close.
MOST_SUMS = 2048
# Sums of prices that agree to this many digits are the same.
DIGITS = 12


@dataclass(frozen=True)
class FrontierPoint:
    """The policy at one limit.

    Attributes:
        limit: The most that its sources could cost.
        cost: The mean over folds of the held-out cost, with each fold choosing its own sources.
        standard_error: The standard error of that mean; 0 with one fold.
        solution: The policy that all the rows give. It has its `sources` and their `price`.
    """

    limit: float
    cost: float
    standard_error: float
    solution: Solution


@dataclass(frozen=True, eq=False)
class SourceFrontier:
    """Held-out costs and policies for rising limits on the price of sources.

    Attributes:
        limits: The limits, `(limits,)`.
        cost: The mean newsvendor cost on the held-out rows, `(limits, folds)`.
        solutions: For each limit, the policy that all the rows give.
        frequency: The share of folds that bought each source, `(limits, sources)`.
        names: The sources, as in `Sources.names`.
    """

    limits: Floats
    cost: Floats
    solutions: list[Solution]
    frequency: Floats
    names: tuple[Any, ...]

    @property
    def mean_cost(self) -> Floats:
        """The held-out cost averaged over folds, `(limits,)`."""
        return np.asarray(self.cost.mean(axis=-1))

    @property
    def standard_error(self) -> Floats:
        """The standard error of `mean_cost`; 0 with one fold."""
        return standard_error(self.cost)

    def _chosen(self, cost: Floats, one_standard_error: bool) -> FrontierPoint:
        position = choose(cost[None], one_standard_error).complexity
        return FrontierPoint(
            limit=float(self.limits[position]),
            cost=float(self.mean_cost[position]),
            standard_error=float(self.standard_error[position]),
            solution=self.solutions[position],
        )

    def within(self, limit: float) -> FrontierPoint:
        """The point with the lowest mean cost among those up to `limit`. More data can do worse."""
        if not limit >= self.limits[0]:
            raise ValueError(f"limit is {limit!r}, but the frontier starts at {self.limits[0]:g}.")
        return self._chosen(self.cost[self.limits <= limit], one_standard_error=False)

    @property
    def best(self) -> FrontierPoint:
        """The point with the lowest mean cost."""
        return self._chosen(self.cost, one_standard_error=False)

    @property
    def one_standard_error(self) -> FrontierPoint:
        """The lowest limit that comes within one standard error of `best`."""
        return self._chosen(self.cost, one_standard_error=True)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each limit: its `cost` and `standard_error`, and its `sources` and `price`.

        `best_cost` is the lowest cost at that limit or below.
        """
        import pandas as pd

        return pd.DataFrame(
            {
                "limit": self.limits,
                "cost": self.mean_cost,
                "standard_error": self.standard_error,
                "best_cost": np.minimum.accumulate(self.mean_cost),
                "price": [each.price for each in self.solutions],
                "sources": [tuple(each.sources.tolist()) for each in self.solutions],
            }
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw held-out cost against the limit, and the best sources. Returns the axes."""
        bought = [self.within(limit).solution.sources.tolist() for limit in self.limits]
        return plots.cost_against_price(self.limits, self.cost, bought, ax)


def _default_limits(sources: Sources, forced: Any) -> Floats:
    """Every price that some sources add up to, or an even spread of those if there are many."""
    paid = Purchase.of(sources, forced)
    prices = sources.prices[~paid.bought & sources.needs.matrix.any(axis=0)]
    highest = min(sources.limit, paid.price + prices.sum())
    within = highest * (1 + SUM_ROUNDING * np.finfo(np.float64).eps)
    sums = np.array([paid.price])
    for price in prices:
        sums = np.union1d(sums, sums + price)
        sums = sums[sums <= within]
        if len(sums) > MOST_SUMS:
            return np.linspace(paid.price, highest, MOST_LIMITS)
    # Of sums that differ by rounding alone, the last is kept.
    is_last = np.diff(sums, append=np.inf) > 10.0**-DIGITS * highest
    sums = np.minimum(sums[is_last], sources.limit)
    if len(sums) <= MOST_LIMITS:
        return sums
    evenly = np.linspace(sums[0], sums[-1], MOST_LIMITS)
    at_or_below = np.searchsorted(sums, evenly, side="right") - 1
    return np.asarray(sums[np.unique(at_or_below)])


def _checked_limits(limits: Any, sources: Sources) -> Floats:
    values = finite_array("limits", limits)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"limits must be a list of one or more numbers, but is {limits!r}.")
    if values.max() > sources.limit:
        raise ValueError(f"limits has {values.max():g}, above the sources' {sources.limit:g}.")
    return np.unique(values)


def _along(problem: Problem, budget: Budget, limits: Floats, solver: Solver) -> list[Solution]:
    """The policy at each limit. It is never worse in training than that at the limit before."""
    assert budget.sources is not None
    solutions: list[Solution] = []
    for limit in limits:
        found = solve(
            problem,
            budget.max_features,
            solver,
            sources=replace(budget.sources, limit=limit),
            always_include=budget.forced,
        )
        if solutions and solutions[-1].objective < found.objective:
            # The earlier bound is for fewer policies, so it no longer holds.
            found = replace(solutions[-1], lower_bound=found.lower_bound, status=found.status)
        solutions.append(found)
    return solutions


def source_frontier(
    problem: Problem,
    sources: Sources,
    max_features: int | None = None,
    cv: Any = 5,
    *,
    limits: Any = None,
    solver: Solver | str = "local_search",
    groups: Any = None,
    always_include: Any = (),
    standardise: bool = False,
    clip: bool = False,
    progress: bool | Reporter = False,
) -> SourceFrontier:
    """Solve at rising limits on the price of `sources`, and score each on held-out rows.

    Every fold chooses its sources from its own training rows, so the costs are not flattered by
    the choice. The arguments that are not listed here are those of `sweep`.

    Args:
        problem: The data, the costs and gamma.
        sources: What each feature needs and costs. Its limit is the highest that is tried.
        max_features: The most features at every limit; by default any number.
        cv: A number of consecutive folds, any scikit-learn splitter, or `(train, test)` pairs.
        limits: The limits to try. By default every sum of prices, or 16 of them if there are more.
        solver: A solver that takes sources, or its name.

    Examples:
        >>> data = nvjax.datasets.make_synthetic(rows=60, features=6, informative=2, snr=20)
        >>> sources = nvjax.Sources(["a", "a", "b", "b", "c", "c"], limit=2)
        >>> frontier = nvjax.source_frontier(nvjax.Problem(data.X, data.y, 2, 1), sources, cv=3)
        >>> frontier.limits, frontier.one_standard_error.solution.sources.tolist()
        (array([0., 1., 2.]), ['a'])
    """
    problem = on_host(problem)
    if sources is None:
        raise TypeError("sources must be an nvjax.Sources, not None.")
    budget = Budget.checked(problem.n_features, max_features, always_include, sources)
    assert budget.sources is not None
    sources = budget.sources
    method = solver_from(solver)
    tried = (
        _default_limits(sources, budget.forced)
        if limits is None
        else _checked_limits(limits, sources)
    )
    training = TrainingSet(
        [problem], budget.forced, Scaling.of if standardise else Scaling.identity
    )
    folds = splits(problem, cv, groups)

    cost = np.zeros((len(tried), len(folds)))
    buyers = np.zeros((len(tried), len(sources.names)))
    with reporter(progress) as on_progress:
        for number, split in enumerate(folds):
            on_progress(Progress("following the frontier", done=number, total=len(folds) + 1))
            fold = Fold(training, split)
            for position, found in enumerate(_along(fold.problems[0], budget, tried, method)):
                scores = fold.score(0, found.support, found.coef[None, found.support], clip)
                cost[position, number] = scores.cost[0]
                buyers[position] += Purchase.of(sources, found.support).bought
        (scaled,), scaling = training.standardised()
        solutions = _along(scaled, budget, tried, method)
        on_progress(Progress("following the frontier", done=len(folds) + 1, total=len(folds) + 1))
    return SourceFrontier(
        limits=tried,
        cost=cost,
        solutions=[in_own_units(each, scaling, problem.coef_bounds) for each in solutions],
        frequency=buyers / len(folds),
        names=sources.names,
    )
