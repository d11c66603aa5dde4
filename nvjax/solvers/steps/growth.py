"""Greedy growth: add the best of a few candidate features to a support.

`Greedy`, `LocalSearch` and the paths of a sweep all grow by `add_best`. They differ in the function
that proposes the candidates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.design import EMPTY, Design, Rows, to_support
from nvjax.core.fit.basis import rotating_if_needed
from nvjax.core.fit.candidates import (
    Candidates,
    Incumbent,
    SolveOptions,
    best_among,
    best_of,
    featureless,
    listed,
)
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.precision import array_module, is_traced
from nvjax.core.scaling import Moments
from nvjax.solvers.steps.ranking import shortlist
from nvjax.solvers.steps.screening import survivors
from nvjax.solvers.steps.steepest import among_steepest

# On synthetic data, the best addition is among the five most promising about 95% of the time.
SHORTLIST = 5
# `contenders` keeps the features whose predicted gain is at least this share of the best.
CONTENDER = 0.5

Proposer = Callable[[Design, Incumbent], Candidates]


def add_best(
    design: Design, current: Incumbent, propose: Proposer, batching: Batching, **rotation: bool
) -> Incumbent:
    """Solve the supports that `propose` makes from `current`, and keep the best."""
    candidates = propose(design, current)
    return best_of(design, current, candidates, SolveOptions(), batching, check=False, **rotation)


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
    design: Design,
    current: Incumbent,
    length: int,
    batching: Batching,
    ceiling: float | None = None,
) -> Incumbent:
    """Add the best of all features: solve the shortlist, then all that no bound rules out.

    Give a `ceiling`, which may be infinite, for a proof: the result's `lower_bound` then holds for
    every addition. If none gets below the ceiling, the one returned need not be the best.
    """
    ranked = shortlist(design, current, length)
    options, check = SolveOptions(abandon=False), ceiling is not None
    best = best_of(design, current, ranked.candidates, options, batching, check=check)
    alive, bound = survivors(design, current, ranked, best, np.inf if ceiling is None else ceiling)
    rivals, held = np.flatnonzero(alive), to_support(current.slots)
    supports, best = [[*held, feature] for feature in rivals], best._replace(lower_bound=bound)
    options = options._replace(replace=False)
    return best_among(design, best, supports, rivals, options, batching, check)


class PathArrays(NamedTuple):
    """The features in order of entry, and in row `k` of `coefs` the fit on the first `k`."""

    order: Int[Array, " slots"]
    coefs: Float[Array, "slots+1 slots"]
    reliable: Bool[Array, ""]


def greedy_path(
    design: Design, forced: Int[Array, " slots"], size: int, length: int, may_rotate: bool
) -> PathArrays:
    """What `Greedy(certify=False, shortlist=length)` does, up to `size` features."""

    def grow(step: Array, state: tuple[Incumbent, Array]) -> tuple[Incumbent, Array]:
        current, coefs = state
        propose = forced_or_shortlisted(forced, step, length)
        current = add_best(design, current, propose, Batching(), may_rotate=may_rotate)
        return current, coefs.at[step].set(current.fit.coef[1:])

    first = (featureless(design.rows, len(forced)), jnp.zeros((len(forced) + 1, len(forced))))
    last, coefs = jax.lax.fori_loop(1, size + 1, grow, first)
    return PathArrays(last.slots, coefs, last.reliable)


@rotating_if_needed(lambda paths: paths.reliable)
@kernel("batching", "may_rotate")
def greedy_paths(
    columns: Float[Array, "designs features rows"],
    moments: Moments,
    ridge: Float[Array, "settings designs"],
    rows: Rows,
    forced: Int[Array, " slots"],
    size: int,
    length: int,
    batching: Batching,
    may_rotate: bool,
) -> PathArrays:
    """One path for each setting and design. `rows` has the same two first axes as `ridge`.

    The settings share each design, so ranking its features for all of them is one matrix product.
    """

    def one(columns: Array, moments: Any, ridge: Array, rows: Rows) -> PathArrays:
        mean, spread = moments
        design = Design(columns, jnp.full(len(mean), ridge), spread > 0, rows, spread**2, mean)
        return greedy_path(design, forced, size, length, may_rotate)

    each_design = partial(Batching(len(columns)).vmap, one, columns, moments)
    paths: PathArrays = batching.vmap(each_design, ridge, rows)
    return paths
