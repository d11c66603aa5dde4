"""What a selection method is given: a checked problem and budget, and ways to fit and to bound."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array, Flags, Floats, Indices
from nvjax.core.bounds import dual_bound
from nvjax.core.budget.checking import Budget
from nvjax.core.budget.price_list import PriceList
from nvjax.core.budget.region import Region
from nvjax.core.budget.sources import Sources
from nvjax.core.design import (
    EMPTY,
    Design,
    coarse_slot_count,
    membership,
    padded,
    prepare,
    raw_rows,
    slot_count,
    slots_in_use,
    to_slots,
    to_support,
    with_demand,
)
from nvjax.core.fit.candidates import LIST_LENGTH, Incumbent, featureless, fit_slots
from nvjax.core.fit.checked import survives_rounding, survives_worst_rounding
from nvjax.core.fit.fixed_support import BoundedPolicy, eager_fit
from nvjax.core.fit.idle import cleaned
from nvjax.core.problem import Problem, on_host
from nvjax.core.runtime.batching import Batching, choose_batching
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.memory import COPIES_OF_X, fit_numbers, require_memory
from nvjax.core.runtime.portable import prepend
from nvjax.core.runtime.precision import array_module, is_traced
from nvjax.core.runtime.progress import Reporter, no_report
from nvjax.core.solution import GreedyPath, Relaxation, Solution, evaluate, warn_unless
from nvjax.core.storage.access import columns_of, storage_of
from nvjax.core.text import Text

# A heuristic's policy is called optimal when its proven gap is below this.
PROVEN_GAP = 1e-7
# A step on a stored X holds about this many dense columns, and products with X, for each term.
VECTORS_PER_TERM = 8
# It holds this many more, whatever the budget.
FURTHER_VECTORS = 128


@dataclass(frozen=True)
class Task:
    """One call of `solve`, checked: at most `max_features` features, `forced` among them.

    Attributes:
        report: The progress callback.
        features_of: A task with the same features, whose copy on the device this one shares.
        barred: The column numbers of features that may not be chosen.
        start: The column numbers of a warm start.
        sources: What the features need, and the limit on its price.
    """

    problem: Problem
    max_features: int
    forced: Indices
    report: Reporter = no_report
    features_of: "Task | None" = None
    barred: Any = ()
    start: Any = None
    sources: Sources | None = None

    @cached_property
    def design(self) -> Design:
        """The problem on the device."""
        if self.features_of is None:
            return prepare(self.problem)
        return with_demand(self.features_of.design, self.problem)

    @cached_property
    def price_list(self) -> PriceList | None:
        """The `sources` for the design; `None` if there are none, or if all can be afforded."""
        if self.sources is None:
            return None
        usable = np.asarray(self.design.usable)
        price_list = PriceList.of(self.sources, len(usable), np, np.float64)
        return None if price_list.allows(np.append(self.forced, usable.nonzero())) else price_list

    def allows(self, support: Any) -> bool:
        """Whether a support keeps to `max_features` and to the limit of the `sources`."""
        support = np.union1d(self.forced, np.asarray(support, np.intp))
        is_affordable = self.price_list is None or self.price_list.allows(support)
        return bool(is_affordable and len(support) <= self.max_features)

    @cached_property
    def free(self) -> Indices:
        """The features left to choose from.

        They vary, are neither forced nor barred, and each can be afforded beside the forced ones.
        """
        may_enter = np.asarray(self.design.usable)
        if self.price_list is not None:
            may_enter = may_enter & self.price_list.affordable(
                self.price_list.basket_of(self.forced)
            )
        return np.setdiff1d(np.flatnonzero(may_enter), [*self.forced, *self.barred])

    @cached_property
    def most_affordable(self) -> int:
        """No support within the limit of the `sources` has more features than this."""
        everything = len(self.forced) + len(self.free)
        if self.price_list is None:
            return everything
        region = self._region(len(self.free))
        most = float(region.largest_gain(np.ones(len(region.free))))
        return min(everything, math.ceil(most))

    @property
    def spread(self) -> Floats:
        """The standard deviation of each feature."""
        variance = np.asarray(self.design.variance, np.float64)
        return np.sqrt(variance[: self.problem.n_features])

    @property
    def budget(self) -> int:
        """The size of the largest support that is worth having."""
        return min(self.max_features, self.most_affordable)

    @property
    def free_slots(self) -> int:
        """How many of the free features to choose."""
        return self.budget - len(self.forced)

    room = free_slots  # Users' own solvers know it by this name too.

    @property
    def counts_features(self) -> bool:
        """Whether `max_features` is below the number of features that could be afforded."""
        return self.budget < self.most_affordable

    @property
    def has_choice(self) -> bool:
        """Whether the budget admits some of the free features, but not all."""
        return self.free_slots > 0 and not self.allows(self.free)

    @property
    def slots(self) -> int:
        """The number of slots in the kernels' supports."""
        if self.price_list is not None and not self.counts_features:
            return coarse_slot_count(self.budget)
        return slot_count(min(self.max_features, self.problem.n_features))

    def _region(self, free_slots: int) -> Region:
        columns = np.arange(len(self.design.usable))
        return Region.of(
            inside=np.isin(columns, self.forced),
            free=np.isin(columns, self.free),
            free_slots=np.int32(free_slots),
            price_list=self.price_list,
        )

    @cached_property
    def region(self) -> Region:
        """The supports that the budget allows."""
        return self._region(self.free_slots)

    @cached_property
    def first_slots(self) -> Int[Any, " slots"]:
        """The forced features, then as many of the warm start's as the budget admits."""
        forced = to_slots(self.forced, self.slots)
        if self.start is None:
            return forced
        return _with_start(
            self.design, self.region, forced, self.start, len(self.forced), self.budget
        )

    def batching(self, batch_size: int | None = None, most: int = LIST_LENGTH) -> Batching:
        """How to batch fixed-support solves, of which a step has at `most` so many."""
        if storage_of(self.problem.X) is not None:
            return Batching()  # Each support's columns are made dense only for its own fit.
        numbers = fit_numbers(self.problem.n_rows, self.slots + 1)
        return choose_batching(numbers, batch_size, most)

    def fit(self, support: Any, batching: Batching, *, check: bool = False) -> Incumbent:
        """The best policy on `support`; with `check`, also a bound on it."""
        slots = self.slots
        if self.price_list is not None:
            # Sources differ much in size. One slot stays free for a further feature.
            slots = min(slots, coarse_slot_count(len(support) + 1))
        if not len(support) and not check:
            return featureless(self.design.rows, slots)
        return fit_slots(self.design, to_slots(support, slots), batching, check)

    def solution(self, incumbent: Incumbent, **stats: Any) -> Solution:
        """The policy of `incumbent` less its idle features, and the bound that it proves."""
        incumbent = without_idle(self.design, incumbent, self.region.inside)
        bound = dual_bound(self.design, incumbent.fit.dual, self.region)
        found: Incumbent = jax.device_get(incumbent)
        filled = found.slots != EMPTY
        policy = evaluate(self.problem, found.slots[filled], found.fit.coef[1:][filled])
        converged = bool(
            found.reliable
            and survives_rounding(policy.objective, found.fit.objective, raw_rows(self.problem))
            and self.is_precise(incumbent)
        )
        warn_unless(converged)
        stats |= {
            "solves": int(found.solves),
            "iterations": int(found.iterations),
            "converged": converged,
        }
        return with_bound(replace(policy, stats=stats), bound)

    def is_precise(self, incumbent: Incumbent) -> Any:
        """Whether its coefficients are small enough for rounding not to hide a better policy."""
        size = prepend(1.0, self.design.variance[incumbent.slots] ** 0.5)
        return survives_worst_rounding(incumbent.fit, size, self.design.rows)

    def path(self, slots: Int[Any, " slots"], coefs: Float[Any, "slots+1 slots"]) -> GreedyPath:
        """The policies on the first features of `slots`, from their coefficients."""
        order = to_support(slots)
        coefs = np.asarray(coefs)[1 : len(order) + 1, : len(order)]
        # Reading the columns once is much faster than reading them from X for each size.
        chosen = replace(
            self.problem, X=np.asfortranarray(columns_of(self.problem.X, order)), coef_bounds=None
        )
        policies = [
            evaluate(chosen, np.arange(size), coef[:size])
            for size, coef in enumerate(coefs, start=1)
        ]
        return GreedyPath(
            order=order,
            objectives=np.array([policy.objective for policy in policies]),
            coefs=coefs,
            intercepts=np.array([policy.intercept for policy in policies]),
        )

    def without_choice(self) -> Solution | None:
        """The optimum when the budget admits none of the free features, or all of them."""
        if self.has_choice:
            return None
        support = np.union1d(self.forced, self.free[: self.free_slots])
        solution, bound = self.refit(support, drop_idle=True)
        return with_bound(replace(solution, stats=solution.stats | {"solves": 1}), bound)

    def refit(
        self, support: Any, bandwidth: Any = None, *, drop_idle: bool = False
    ) -> BoundedPolicy:
        """What `fit_support` gives, and a lower bound on every policy on `support`.

        With `drop_idle`, the free features that do nothing leave the support.
        """
        return eager_fit(self.problem, support, bandwidth, self._optional(drop_idle))

    def _optional(self, drop_idle: bool) -> Flags:
        """Which features may leave a support."""
        is_forced = np.isin(np.arange(self.problem.n_features), self.forced)
        return drop_idle & ~is_forced


@portable()
def without_idle(design: Design, found: Incumbent, forced: Bool[Array, " features"]) -> Incumbent:
    """`found` without the free features that do nothing, as when fewer fit exactly."""
    xp = array_module(design.columns)
    slots = found.slots[: slots_in_use(found.slots)]
    used_fit = found.fit._replace(coef=found.fit.coef[: len(slots) + 1])
    optional = prepend(False, ~xp.asarray(forced)[slots])
    terms = design.terms(slots)
    ridge = design.penalties(slots)
    fit = cleaned(terms, ridge, design.rows, used_fit, optional, design.limits(slots))
    is_idle = (optional & (fit.coef == 0))[1:]
    kept = padded(xp.where(is_idle, EMPTY, slots), len(found.slots), EMPTY)
    return found._replace(slots=kept, fit=fit._replace(coef=padded(fit.coef, len(kept) + 1)))


@portable()
def _with_start(
    design: Design, region: Region, forced: Array, start: Array, forced_count: int, budget: int
) -> Array:
    """The slots `forced`, filled up with those of `start` that would each do most on their own."""
    xp = array_module(design.columns)
    constant_order = featureless(design.rows, len(forced)).fit
    offered = membership(start, len(design.usable)) & design.usable & region.free
    score = design.slopes(constant_order.dual) ** 2 / design.variance
    best_first = xp.argsort(-xp.where(offered, score, -np.inf), stable=True).astype(np.int32)
    # Each slot's place among those behind the forced features.
    place = xp.arange(len(forced)) - forced_count
    is_taken = (place >= 0) & (place < xp.minimum(offered.sum(), budget - forced_count))
    slots = xp.where(is_taken, best_first[xp.clip(place, 0, len(best_first) - 1)], forced)
    if region.price_list is None:
        return slots
    baskets_so_far = xp.cumsum(region.price_list.needs_of(slots), axis=0) > 0
    return xp.where(region.price_list.money_left(baskets_so_far) >= 0, slots, forced)


def make_task(
    problem: Problem,
    max_features: int | None,
    always_include: Any,
    report: Reporter = no_report,
    start: Any = None,
    sources: Sources | None = None,
) -> Task:
    """Check the arguments that all solvers share."""
    problem = on_host(problem)
    rows, features = problem.X.shape
    budget = Budget.checked(features, max_features, always_include, sources)
    if is_traced(sources):
        raise TypeError("This call cannot take traced sources. solve and relax can.")
    task = Task(
        problem, budget.max_features, budget.forced, report, start=start, sources=budget.sources
    )
    size = min(budget.max_features, features)
    storage = storage_of(problem.X)
    if storage is None:
        numbers = COPIES_OF_X * rows * features
    else:
        if max_features is None:
            size = task.budget
        vectors = min(VECTORS_PER_TERM * size + FURTHER_VECTORS, COPIES_OF_X * features)
        numbers = COPIES_OF_X * storage.host_numbers + vectors * (rows + features)
    require_memory(
        numbers + fit_numbers(rows, size + 1),
        f"Choosing {size:,} of {features:,} features on {rows:,} rows",
    )
    return task


def sharing(tasks: list[Task]) -> list[Task]:
    """Tasks on the same features and weights, made to share the first one's copy on the device."""
    first = tasks[0]
    others = [replace(task, features_of=first) for task in tasks[1:]]
    return [first, *others]


def with_relaxation(solution: Solution, relaxation: Relaxation) -> Solution:
    """`solution` with the relaxation's bound, which `stats` also records."""
    stats = solution.stats | {"relaxation": relaxation.lower_bound}
    return with_bound(replace(solution, stats=stats), relaxation.lower_bound)


def with_bound(solution: Solution, bound: Any, gap: float = PROVEN_GAP) -> Solution:
    """`solution` with the better of its bound and `bound`; optimal if that leaves at most `gap`."""
    over_budget = solution.stats.get("over_budget", False)
    if is_traced(solution.objective):
        bound = jnp.minimum(jnp.fmax(solution.lower_bound, bound), solution.objective)
        solution = replace(solution, lower_bound=jax.lax.stop_gradient(bound))
        proven = (solution.gap <= gap) & jnp.logical_not(over_budget)
        return replace(solution, status=Text.either(proven, "optimal", "feasible"))
    bound = min(max(solution.lower_bound, float(bound)), solution.objective)
    solution = replace(solution, lower_bound=bound)
    proven = solution.gap <= gap and not over_budget
    return replace(solution, status="optimal") if proven else solution
