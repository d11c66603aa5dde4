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
from nvjax.core.fit.near_rows import worth_merging
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import cond, pick
from nvjax.core.runtime.precision import array_module
from nvjax.solvers.steps.moves import moves
from nvjax.solvers.steps.ranking import comparable
from nvjax.solvers.steps.steepest import among_steepest, is_wide, slopes_rank_well

# The phases: fit a given support, add features to it, exchange them, and do nothing more.
JUMP, GROW, EXCHANGE, DONE = range(4)
# A restart replaces from this many features up to this share of them.
FEWEST_REPLACED, REPLACED_SHARE = 2, 0.2


class SearchPlan(NamedTuple):
    """How a search spends its work.

    Attributes:
        forced: How many of the first slots never change.
        stride: How many features enter between two fits.
        exchanges: How many single exchanges a round may try.
        draws: For each restart, uniform random numbers: two, and then one for each slot.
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
    xp, start = array_module(design.columns), featureless(design.rows, len(slots))
    phase = xp.where(support_size(slots) > 0, JUMP, GROW).astype(np.int32)
    best = unfitted(design.rows, len(slots))
    is_quick = slopes_rank_well(design) & is_wide(design, len(slots))
    return SearchState(start, best, phase, slots, start.slots, start.solves, is_quick)


def _perturbed(design: Design, best: Incumbent, forced: Any, draws: Array) -> tuple[Array, Array]:
    """`best` without a few of its features and with one at random; and the features that left.

    A feature is the more likely to leave, the less it moves the orders.
    """
    xp, slots, outside = array_module(design.columns), best.slots, design.outside(best.slots)
    movable = (np.arange(len(slots)) >= forced) & (slots != EMPTY)
    choices = xp.maximum(REPLACED_SHARE * movable.sum() - FEWEST_REPLACED, 0) + 1
    count = xp.minimum(movable.sum(), outside.sum())
    count = xp.minimum(count, FEWEST_REPLACED + xp.floor(draws[0] * choices))
    effect = abs(best.fit.coef[1:]) * design.variance[slots] ** 0.5
    turn = xp.where(movable, -xp.log(draws[2:]) * effect, np.inf)
    leaves = xp.argsort(xp.argsort(comparable(turn, effect.max()), stable=True)) < count
    newcomer = xp.argmax(xp.cumsum(outside) > draws[1] * outside.sum())
    kept = xp.where(leaves, xp.where(xp.cumsum(leaves) == 1, newcomer, EMPTY), slots)
    return kept.astype(slots.dtype), xp.where(leaves, slots, EMPTY)


@portable("batching")
def advance(
    design: Design, state: SearchState, plan: SearchPlan, batching: Batching
) -> SearchState:
    """Take one step. A search that is `DONE` stays as it is."""
    xp = array_module(design.columns)
    current, best, phase, target, barred, restarts, is_quick = state
    jumping, growing, exchanging = phase == JUMP, phase == GROW, phase == EXCHANGE
    # Under a transformation the budget may be larger than the number of features that vary.
    budget = xp.minimum(plan.budget, support_size(target) + design.outside(target).sum())
    stride = xp.where(restarts > 0, budget, plan.stride)
    additions = xp.where(growing, xp.minimum(stride, budget - support_size(current.slots)), 0)

    def propose() -> Candidates:
        visible = design._replace(usable=design.outside(xp.where(growing, barred, EMPTY)))
        among = partial(moves, forced=plan.forced, additions=additions, length=plan.exchanges)
        among_all = partial(among, visible, current)
        if not is_wide(design, len(target)):
            return among_all()
        return cond(is_quick, partial(among_steepest, among, visible, current), among_all)

    candidates = cond(growing | exchanging, propose, partial(Candidates.only, target))
    candidates = candidates._replace(length=candidates.length * (phase != DONE))
    size = support_size(candidates.slots[0])
    several = jumping | (size > support_size(current.slots) + 1)
    # Rough fits on many rows are precise enough to choose among single additions too.
    guiding = several | (growing & worth_merging(design.shape[0], len(target) + 1))
    options = SolveOptions(
        barrier=xp.where(several, COLD, WARM),
        replace=~exchanging,
        stop_early=exchanging,
        rough=guiding & (size < budget),
    )
    found = best_of(design, current, candidates, options, batching)

    margin = tie_margin(design.rows, found.fit.objective)
    unfilled = (support_size(found.slots) < budget) & (
        jumping | (support_size(found.slots) > support_size(current.slots))
    )
    stuck = exchanging & ~(found.fit.objective < current.fit.objective)
    # A restart that is back at the best objective would only repeat the exchanges tried there.
    back = ~unfilled & (abs(found.fit.objective - best.fit.objective) <= margin)
    # The first search goes on among all features. A restart can only improve on it, and need not.
    widens = stuck & is_quick & (restarts == 0)
    ended = ((stuck & ~widens) | back) & (phase != DONE)
    best = pick(ended & ~(found.fit.objective >= best.fit.objective - margin), found, best)
    again = ended & (restarts < plan.restarts) & (best.fit.objective > margin)
    draws = xp.asarray(plan.draws)[xp.minimum(restarts, len(plan.draws) - 1)]
    target, barred = cond(
        again, partial(_perturbed, design, best, plan.forced, draws), lambda: (target, barred)
    )
    following = xp.where(ended | (phase == DONE), DONE, xp.where(unfilled, GROW, EXCHANGE))
    phase = xp.where(again, JUMP, following).astype(np.int32)
    return SearchState(found, best, phase, target, barred, restarts + again, is_quick & ~widens)
