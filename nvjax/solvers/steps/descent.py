"""One step of an iterated local search: grow a support, exchange features, perturb, and repeat.

Every step proposes some supports and solves them. So a traced search holds the solver only once,
and the searches in a batch need not be in the same phase.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design
from nvjax.core.fit.candidates import (
    WARM,
    Candidates,
    Incumbent,
    SolveOptions,
    best_of,
    featureless,
    unfitted,
)
from nvjax.core.fit.interior_point import COLD, tie_margin
from nvjax.core.fit.many_rows.near_rows import worth_merging
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import cond, pick, ranks
from nvjax.core.runtime.precision import array_module
from nvjax.solvers.steps.moves import moves
from nvjax.solvers.steps.ranking import comparable
from nvjax.solvers.steps.steepest import among_steepest, is_wide, slopes_rank_well

# The phases of a search, in their order.
JUMP = 0  # Fit a given support.
GROW = 1  # Add features to it.
EXCHANGE = 2  # Exchange them for others.
DONE = 3  # Do nothing more.

# A restart replaces at least this many features.
FEWEST_REPLACED = 2
# It replaces up to this share of them, if that is more.
REPLACED_SHARE = 0.2


class SearchPlan(NamedTuple):
    """How a search spends its work.

    Attributes:
        forced: How many of the first slots never change.
        stride: How many features enter between two fits.
        exchanges: How many single exchanges a round may try.
        draws: For each restart, uniform random numbers. The first decides how many features leave,
            and the second which one enters. Then there is one for each slot.
    """

    forced: Any
    budget: Any
    stride: Any
    exchanges: Any
    restarts: Any
    draws: Float[Any, "restarts slots+2"]


class SearchState(NamedTuple):
    """The support in hand, and the best of the local optima so far.

    `target` is the support that the phase `JUMP` fits, and `barred` may not enter while it grows.
    `is_quick` says that the next round may look at only the steepest features.
    """

    current: Incumbent
    best: Incumbent
    phase: Int[Array, ""]
    target: Int[Array, " slots"]
    barred: Int[Array, " slots"]
    restarts: Int[Array, ""]
    is_quick: Bool[Array, ""]

    def result(self) -> Incumbent:
        """The best policy, with the work of the whole search."""
        return self.current._replace(slots=self.best.slots, fit=self.best.fit)


def support_size(slots: Int[Array, " slots"]) -> Any:
    """How many of the slots hold a feature."""
    return (slots != EMPTY).sum()


@portable()
def first_state(design: Design, slots: Int[Array, " slots"]) -> SearchState:
    """A search that begins from the support `slots`."""
    xp = array_module(design.columns)
    return SearchState(
        current=featureless(design.rows, len(slots)),
        best=unfitted(design.rows, len(slots)),
        phase=xp.where(support_size(slots) > 0, JUMP, GROW).astype(np.int32),
        target=slots,
        barred=xp.full(len(slots), EMPTY, np.int32),
        restarts=xp.zeros((), np.int32),
        is_quick=slopes_rank_well(design) & is_wide(design, len(slots)),
    )


class _Jump(NamedTuple):
    """Where a search starts anew. Both fields are as in `SearchState`."""

    target: Int[Array, " slots"]
    barred: Int[Array, " slots"]


def _perturbed(design: Design, best: Incumbent, forced: Any, draws: Array) -> _Jump:
    """`best` without a few of its features and with one at random. Those that left are barred.

    A feature is the more likely to leave, the less it moves the orders.
    """
    xp = array_module(design.columns)
    slots = best.slots
    count_draw = draws[0]
    newcomer_draw = draws[1]
    slot_draws = draws[2:]
    outside = design.outside(slots)
    movable = (np.arange(len(slots)) >= forced) & (slots != EMPTY)

    possible_counts = xp.maximum(REPLACED_SHARE * movable.sum() - FEWEST_REPLACED, 0) + 1
    count = FEWEST_REPLACED + xp.floor(count_draw * possible_counts)
    count = xp.minimum(xp.minimum(movable.sum(), outside.sum()), count)

    # Each feature waits an exponential time whose mean is its effect. The earliest leave.
    effect = abs(best.fit.coef[1:]) * design.variance[slots] ** 0.5
    waiting_time = xp.where(movable, -xp.log(slot_draws) * effect, np.inf)
    leaves = ranks(comparable(waiting_time, effect.max())) < count

    newcomer = xp.argmax(xp.cumsum(outside) > newcomer_draw * outside.sum())
    replacement = xp.where(xp.cumsum(leaves) == 1, newcomer, EMPTY)
    target = xp.where(leaves, replacement, slots).astype(slots.dtype)
    return _Jump(target=target, barred=xp.where(leaves, slots, EMPTY))


def _next_candidates(
    design: Design, state: SearchState, plan: SearchPlan, budget: Any
) -> Candidates:
    """The supports that the phase calls for."""
    xp = array_module(design.columns)
    is_growing = state.phase == GROW
    stride = xp.where(state.restarts > 0, budget, plan.stride)
    room = budget - support_size(state.current.slots)
    additions = xp.where(is_growing, xp.minimum(stride, room), 0)

    def by_moves() -> Candidates:
        barred = xp.where(is_growing, state.barred, EMPTY)
        visible = design._replace(usable=design.outside(barred))
        propose = partial(moves, forced=plan.forced, additions=additions, length=plan.exchanges)
        among_all = partial(propose, visible, state.current)
        if not is_wide(design, len(state.target)):
            return among_all()
        among_few = partial(among_steepest, propose, visible, state.current)
        return cond(state.is_quick, among_few, among_all)

    is_moving = is_growing | (state.phase == EXCHANGE)
    candidates = cond(is_moving, by_moves, lambda: Candidates.only(state.target))
    # A search that is done has nothing to solve.
    return candidates._replace(length=candidates.length * (state.phase != DONE))


def _solve_options(
    design: Design, state: SearchState, candidates: Candidates, budget: Any
) -> SolveOptions:
    """How to solve the `candidates` of this phase."""
    xp = array_module(design.columns)
    size = support_size(candidates.slots[0])
    is_far = (state.phase == JUMP) | (size > support_size(state.current.slots) + 1)
    # Rough fits on many rows are precise enough to choose among single additions too.
    has_many_rows = worth_merging(len(design.rows.demand), terms=len(state.target) + 1)
    only_guides = is_far | ((state.phase == GROW) & has_many_rows)
    is_exchanging = state.phase == EXCHANGE
    return SolveOptions(
        barrier=xp.where(is_far, COLD, WARM),
        replace=~is_exchanging,
        stop_early=is_exchanging,
        rough=only_guides & (size < budget),
    )


def _next_state(
    design: Design, state: SearchState, plan: SearchPlan, budget: Any, found: Incumbent
) -> SearchState:
    """The search after a step whose best candidate was `found`."""
    xp = array_module(design.columns)
    objective = found.fit.objective
    margin = tie_margin(design.rows, objective)
    size = support_size(found.slots)
    has_grown = (state.phase == JUMP) | (size > support_size(state.current.slots))
    keeps_growing = (size < budget) & has_grown

    is_stuck = (state.phase == EXCHANGE) & ~(objective < state.current.fit.objective)
    # A restart that is back at the best objective would only repeat the exchanges tried there.
    is_back = ~keeps_growing & (abs(objective - state.best.fit.objective) <= margin)
    # The first search goes on among all features. A restart can only improve on it, and need not.
    widens = is_stuck & state.is_quick & (state.restarts == 0)
    has_ended = ((is_stuck & ~widens) | is_back) & (state.phase != DONE)

    is_no_better = objective >= state.best.fit.objective - margin
    best = pick(has_ended & ~is_no_better, found, state.best)

    restarts_now = has_ended & (state.restarts < plan.restarts) & (best.fit.objective > margin)
    draws = xp.asarray(plan.draws)[xp.minimum(state.restarts, len(plan.draws) - 1)]
    jump = cond(
        restarts_now,
        lambda: _perturbed(design, best, plan.forced, draws),
        lambda: _Jump(state.target, state.barred),
    )

    phase = xp.where(keeps_growing, GROW, EXCHANGE)
    phase = xp.where(has_ended | (state.phase == DONE), DONE, phase)
    phase = xp.where(restarts_now, JUMP, phase)
    return SearchState(
        current=found,
        best=best,
        phase=phase.astype(np.int32),
        target=jump.target,
        barred=jump.barred,
        restarts=state.restarts + restarts_now,
        is_quick=state.is_quick & ~widens,
    )


@portable("batching")
def advance(
    design: Design, state: SearchState, plan: SearchPlan, batching: Batching
) -> SearchState:
    """Take one step. A search that is `DONE` stays as it is."""
    xp = array_module(design.columns)
    # Under a transformation the budget may be larger than the number of features that vary.
    available = support_size(state.target) + design.outside(state.target).sum()
    budget = xp.minimum(plan.budget, available)
    candidates = _next_candidates(design, state, plan, budget)
    options = _solve_options(design, state, candidates, budget)
    found = best_of(design, state.current, candidates, options, batching)
    return _next_state(design, state, plan, budget, found)
