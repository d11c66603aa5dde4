"""Greedy growth: add the best of a few candidate features to a support.

`Greedy`, `LocalSearch` and the paths of a sweep all grow by `add_best`. They differ in the function
that proposes the candidates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from nvjax.core.design import EMPTY, Design, to_support
from nvjax.core.fit.candidates import (
    Candidates,
    Incumbent,
    SolveOptions,
    best_among,
    best_of,
    listed,
)
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.precision import array_module, is_traced
from nvjax.solvers.steps.ranking import shortlist
from nvjax.solvers.steps.screening import survivors
from nvjax.solvers.steps.steepest import among_steepest

# On synthetic data, the best addition is among the five most promising about 95% of the time.
SHORTLIST = 5
# `contenders` keeps the features whose predicted gain is at least this share of the best.
CONTENDER = 0.5

Proposer = Callable[[Design, Incumbent], Candidates]


def add_best(
    design: Design, current: Incumbent, propose: Proposer, batching: Batching
) -> Incumbent:
    """Solve the supports that `propose` makes from `current`, and keep the best."""
    return best_of(design, current, propose(design, current), SolveOptions(), batching)


def forced_or_shortlisted(forced: Int[Any, " slots"], size: Any, length: int) -> Proposer:
    """Propose supports of `size` features: from `forced` while it lasts, then from a shortlist."""
    xp = array_module(size)

    def given(_: Design, current: Incumbent) -> Candidates:
        slots = xp.where(xp.arange(len(forced)) < size, forced, EMPTY)
        single = listed([np.full(len(forced), EMPTY)])
        return single._replace(slots=xp.broadcast_to(slots, single.slots.shape))

    def ranked(design: Design, current: Incumbent) -> Candidates:
        return shortlist(design, current, length).candidates

    if is_traced(size):
        return partial(jax.lax.cond, size <= jnp.sum(forced != EMPTY), given, ranked)
    return given if size <= np.sum(forced != EMPTY) else ranked


@kernel()
def contenders(design: Design, current: Incumbent) -> Candidates:
    """A cheaper shortlist: of the steepest features, only those that come close to the best."""

    def propose(design: Design, current: Incumbent) -> Candidates:
        ranked = shortlist(design, current, SHORTLIST)
        close = jnp.sum(ranked.gain >= CONTENDER * jnp.max(ranked.gain), dtype=jnp.int32)
        length = jnp.minimum(ranked.candidates.length, jnp.maximum(close, 1))
        return ranked.candidates._replace(length=length)

    return among_steepest(propose, design, current)


def certified_step(
    design: Design, current: Incumbent, length: int, batching: Batching, ceiling: float = np.inf
) -> Incumbent:
    """Add the best of all features: solve the shortlist, then all that no bound rules out.

    If no addition gets below `ceiling`, the one returned need not be the best.
    """
    ranked = shortlist(design, current, length)
    best = best_of(design, current, ranked.candidates, SolveOptions(abandon=False), batching)
    rivals = np.flatnonzero(survivors(design, current, ranked, best, ceiling))
    held = to_support(current.slots)
    supports = [[*held, feature] for feature in rivals]
    options = SolveOptions(replace=False, abandon=False)
    return best_among(design, best, supports, rivals, options, batching)
