"""One round of the local search with sources. Rounds of buying and of exchanging take turns.

A round of buying changes the basket, and chooses the features anew. A round of exchanging swaps
single features, and is needed only where their number is limited. As in `steps.descent`, every
round proposes some supports and solves them, so a traced search holds the solver only once.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from nvjax.core.arrays import Array
from nvjax.core.budget.price_list import Basket
from nvjax.core.budget.region import Region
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
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import cond, pick, ranks
from nvjax.core.runtime.precision import array_module
from nvjax.solvers.buying.neighbours import purchases
from nvjax.solvers.steps.descent import DONE, EXCHANGE, GROW, JUMP, SearchPlan, support_size
from nvjax.solvers.steps.moves import moves

# This share of a round's supports is solved, whatever the model says of them.
SURE_SHARE = 0.5
# A restart gives up this many sources.
DROPPED_AT_RESTART = 2


class BuyingState(NamedTuple):
    """The support in hand, and the best of the local optima so far.

    Attributes:
        phase: As in `steps.descent`. In the phase `GROW`, sources are bought.
        target: The support that the phase `JUMP` fits.
        barred: The sources that a restart gave up. They stay out until it is first stuck.
        failures: How many rounds in a row have found nothing better.
    """

    current: Incumbent
    best: Incumbent
    phase: Int[Array, ""]
    target: Int[Array, " slots"]
    barred: Basket
    failures: Int[Array, ""]
    restarts: Int[Array, ""]

    def result(self) -> Incumbent:
        """The best policy, with the work of the whole search."""
        return self.current._replace(slots=self.best.slots, fit=self.best.fit)


@portable()
def before_buying(design: Design, region: Region, slots: Int[Array, " slots"]) -> BuyingState:
    """A search that begins from the support `slots`."""
    xp = array_module(design.columns)
    zero_count = xp.zeros((), np.int32)
    return BuyingState(
        current=featureless(design.rows, len(slots)),
        best=unfitted(design.rows, len(slots)),
        phase=xp.where(support_size(slots) > 0, JUMP, GROW).astype(np.int32),
        target=slots,
        barred=xp.zeros_like(region.paid),
        failures=zero_count,
        restarts=zero_count,
    )


def _proposals(
    design: Design, region: Region, state: BuyingState, plan: SearchPlan, count: int | None
) -> Candidates:
    """The supports that the phase calls for."""
    xp = array_module(design.columns)
    price_list = region.price_list
    assert price_list is not None
    current = state.current

    def by_buying() -> Candidates:
        least = SURE_SHARE * plan.exchanges
        limits = {"count": count, "least": least, "most": plan.exchanges}
        return purchases(design, current, region, barred=state.barred, **limits)

    def by_exchanging() -> Candidates:
        visible = design._replace(usable=design.usable & price_list.covered(~state.barred))
        affordable = price_list.affordable(price_list.basket_of(current.slots))
        has_room = support_size(current.slots) < plan.budget
        adds = has_room & (visible.outside(current.slots) & affordable).any()
        additions = xp.where(adds, 1, 0)
        return moves(visible, current, plan.forced, additions, plan.exchanges, price_list)

    def by_jumping() -> Candidates:
        return Candidates.only(state.target)

    def without_buying() -> Candidates:
        if count is None:
            return by_jumping()
        return cond(state.phase == EXCHANGE, by_exchanging, by_jumping)

    candidates = cond(state.phase == GROW, by_buying, without_buying)
    return candidates._replace(length=candidates.length * (state.phase != DONE))


class _Restart(NamedTuple):
    """Where a search starts anew. Both fields are as in `BuyingState`."""

    target: Int[Array, " slots"]
    barred: Basket


def _restart(region: Region, best: Incumbent, draws: Array) -> _Restart:
    """`best` without the sources of a few of its features. `draws` has a number for each slot."""
    xp = array_module(best.fit.coef)
    price_list = region.price_list
    assert price_list is not None
    is_optional = price_list.prices_outside(region.paid) > 0
    needs = price_list.needs_of(best.slots) & is_optional[None, :]
    # A source takes the draw of the first slot that needs it.
    source_draws = xp.where(needs.any(axis=0), draws[needs.argmax(axis=0)], np.inf)
    barred = (ranks(source_draws) < DROPPED_AT_RESTART) & needs.any(axis=0)
    leaves = (needs & barred[None, :]).any(axis=1)
    remaining = xp.where(leaves, EMPTY, best.slots)
    return _Restart(target=remaining[xp.argsort(remaining == EMPTY, stable=True)], barred=barred)


def _after_round(
    design: Design,
    region: Region,
    state: BuyingState,
    plan: SearchPlan,
    found: Incumbent,
    exchanges_features: bool,
) -> BuyingState:
    """The search after a round whose best support was `found`."""
    xp = array_module(design.columns)
    objective = found.fit.objective
    margin = tie_margin(design.rows, objective)
    has_moved = (state.phase == JUMP) | (objective < state.current.fit.objective - margin)
    failures = xp.where(has_moved, 0, state.failures + 1)
    kinds_of_round = 2 if exchanges_features else 1
    is_stuck = (failures >= kinds_of_round) & (state.phase != DONE)
    # A restart that is back at the best objective would only repeat the rounds tried there.
    is_back = (abs(objective - state.best.fit.objective) <= margin) & (state.phase != DONE)
    has_ended = (is_stuck & ~state.barred.any()) | is_back

    is_no_better = objective >= state.best.fit.objective - margin
    best = pick(has_ended & ~is_no_better, found, state.best)
    restarts_now = has_ended & (state.restarts < plan.restarts) & (best.fit.objective > margin)
    draws = xp.asarray(plan.draws)[xp.minimum(state.restarts, len(plan.draws) - 1), 2:]
    going_on = _Restart(state.target, barred=state.barred & ~is_stuck)
    restart = cond(restarts_now, lambda: _restart(region, best, draws), lambda: going_on)

    exchanges_next = (state.phase == GROW) | ((state.phase == EXCHANGE) & has_moved)
    phase = xp.where(exchanges_features & exchanges_next, EXCHANGE, GROW)
    phase = xp.where(has_ended | (state.phase == DONE), DONE, phase)
    return BuyingState(
        current=found,
        best=best,
        phase=xp.where(restarts_now, JUMP, phase).astype(np.int32),
        target=restart.target,
        barred=restart.barred,
        failures=xp.where(is_stuck, 0, failures).astype(np.int32),
        restarts=state.restarts + restarts_now,
    )


@portable("count", "batching")
def next_round(
    design: Design,
    region: Region,
    state: BuyingState,
    plan: SearchPlan,
    count: int | None,
    batching: Batching,
) -> BuyingState:
    """Play one round. `count` is the most features, or `None` if only their sources limit them."""
    xp = array_module(design.columns)
    candidates = _proposals(design, region, state, plan, count)
    barrier = xp.where(state.phase == EXCHANGE, WARM, COLD)
    # After any gain the model is made anew, and ranks the other supports better.
    options = SolveOptions(barrier, replace=state.phase == JUMP, stop_early=True)
    found = best_of(design, state.current, candidates, options, batching, ragged=True)
    return _after_round(design, region, state, plan, found, exchanges_features=count is not None)
