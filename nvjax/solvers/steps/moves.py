"""Supports several additions or exchanges away, found by searching the quadratic model."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design, membership, padded, slot_count
from nvjax.core.fit.candidates import LAST_KEY, LIST_LENGTH, Candidates, Incumbent
from nvjax.core.fit.interior_point import tie_margin
from nvjax.core.runtime.portable import cond, put, while_loop
from nvjax.core.runtime.precision import array_module, dot, tiny
from nvjax.solvers.steps.ranking import (
    FEWEST_SOLVED,
    Eliminated,
    QuadraticModel,
    above_rounding,
    addition_gains,
    best_scores,
    comparable,
    corrected_slopes,
    curvature,
    eliminate,
    exchange_gains,
    listed_additions,
    local_model,
)

# The model is searched on the support, one outside feature for each slot, and this many more.
POOL_EXTRA = 16
# An exchange is solved for if the model says that it regains this share of what it gives up, less
# this many times what one feature gains from noise alone.
REGAINED, NOISE_GAINS = 0.6, 2.0
# The model can be far off, so this many of the best exchanges are tried whatever it says of them.
ALWAYS_TRIED = 8
# The model cannot tell what is left to gain after an indicator that promises this share of the
# objective, nor when the costs are further apart than this ratio. Features then enter singly.
LARGE_GAIN, LOPSIDED = 0.02, 10.0


def _pivot(tableau: Array, term: Any, pivot: Array, sign: float) -> Array:
    """The sweep operator: bring `term` into the support (`sign` 1), or take it out again (-1)."""
    scaled = tableau[term] / pivot
    swept, edge = (
        tableau - tableau[term][:, None] * scaled[None, :],
        put(sign * scaled, term, -1 / pivot),
    )
    return put(put(swept, term, edge, copy=False), (slice(None), term), edge, copy=False)


def _search(
    tableau: Float[Array, "terms+1 terms+1"],
    diagonal: Float[Array, " terms"],
    places: Int[Array, " slots"],
    allowed: Bool[Array, " terms"],
    movable: Bool[Array, " slots"],
    additions: Any,
    threshold: Float[Array, ""],
) -> tuple[Int[Array, " slots"], Any]:
    """Minimise a quadratic model over supports, one best move at a time.

    `tableau` is the model's Hessian, bordered by its slopes and swept on the terms in `places`
    (Goodnight, 1979). It makes `additions` additions or, if that is zero, exchanges for as long as
    they pay. It returns the places and the number of moves.
    """
    xp = array_module(tableau)

    def move(state: tuple[Array, Array, Any, Any]) -> tuple[Array, Array, Any, Any]:
        tableau, places, count, _ = state
        outside = allowed & ~membership(places, len(allowed))
        slope, own = tableau[-1, :-1], tableau.diagonal()[:-1]
        schur = above_rounding(own, diagonal)

        def best_addition() -> tuple[Any, Any, Any]:
            gain = xp.where(outside, comparable(addition_gains(slope, schur), threshold), -np.inf)
            return xp.argmax(places == EMPTY), xp.argmax(gain), outside.any()

        def best_exchange() -> tuple[Any, Any, Any]:
            in_slots = slope[places], -own[places], tableau[places, :-1]
            gain = comparable(exchange_gains(slope, schur, *in_slots)[0], threshold)
            gain = xp.where(movable[:, None] & outside[None, :], gain, -np.inf)
            slot, term = xp.divmod(xp.argmax(gain), len(allowed))
            return slot, term, gain[slot, term] > 1

        slot, term, pays = cond(additions > 0, best_addition, best_exchange)

        def moved() -> tuple[Array, Array]:
            old = places[slot]
            without = cond(
                old == EMPTY, lambda: tableau, lambda: _pivot(tableau, old, own[old], -1.0)
            )
            pivot = above_rounding(without[term, term], diagonal[term])
            return _pivot(without, term, pivot, 1.0), put(places, slot, term.astype(places.dtype))

        return *cond(pays, moved, lambda: (tableau, places)), count + pays, pays

    limit = xp.where(additions > 0, additions, len(places))
    first = (tableau, places, np.int32(0), np.True_)
    return while_loop(lambda s: s[3] & (s[2] < limit), move, first)[1:3]


def _tableau(
    design: Design, current: Incumbent, model: QuadraticModel, reduced: Eliminated, pool: Array
) -> Float[Array, "terms+1 terms+1"]:
    """The swept model on the slots, followed by the features in `pool`."""
    xp, weighted = array_module(design.columns), design.columns[pool]
    weighted *= xp.sqrt(curvature(design.rows, current.fit.residual))[None, :]
    explained = reduced.explained[:, pool]
    among = dot(weighted, weighted.T) + xp.diag(design.ridge[pool])
    among -= dot(model.cross[:, pool].T, explained)
    # The intercept never leaves, so its row is not needed.
    upper = xp.concatenate([-reduced.inverse[1:, 1:], explained[1:], model.coef[1:, None]], axis=1)
    lower = xp.concatenate([explained[1:].T, among, model.slope[pool, None]], axis=1)
    body = xp.concatenate([upper, lower])
    return xp.concatenate([body, padded(body[:, -1], len(body) + 1)[None]])


def _single_exchanges(
    design: Design,
    current: Incumbent,
    pool: Int[Array, " pool"],
    gain: Float[Array, "slots pool"],
    drop: Float[Array, "slots 1"],
) -> tuple[Int[Array, "list slots"], Any, Any]:
    """The supports one exchange away, best first; how many are legal; and how many are hopeful."""
    xp, slots, scale = array_module(gain), current.slots, current.fit.objective
    # In the order of the columns, so that equal gains go to the lowest.
    order = xp.argsort(pool)
    noise = scale * dot(design.rows.weight, design.rows.weight)
    hopeful = (gain >= (REGAINED - 1) * drop - NOISE_GAINS * noise).sum()
    pairs, legal = best_scores(gain[:, order].T.ravel(), scale, LIST_LENGTH)
    member, slot = xp.divmod(pairs, len(slots))
    exchanged = np.arange(len(slots))[None, :] == slot[:, None]
    return xp.where(exchanged, pool[order][member, None], slots[None, :]), legal, hopeful


def moves(
    design: Design, current: Incumbent, forced: Any, additions: Any, length: Any
) -> Candidates:
    """The supports that a local search should solve next. The first `forced` slots never change.

    If `additions` is 1, or the model is unsure, those are the best single additions. If it
    is more, there is one support with that many more features. If it is 0, they are the result of
    several exchanges, if several gain, and then up to `length` of the best single exchanges.
    """
    xp, slots, scale = array_module(design.columns), current.slots, current.fit.objective
    count, outside = len(slots), design.outside(slots)
    movable = (np.arange(count) >= forced) & (slots != EMPTY)
    model = local_model(design, current)
    reduced = eliminate(model)
    model = model._replace(slope=corrected_slopes(design, model, reduced.schur))
    add = xp.where(outside, addition_gains(model.slope, reduced.schur), -np.inf)

    def several() -> Candidates:
        in_slots = model.coef[1:], reduced.inverse.diagonal()[1:], reduced.explained[1:]
        swap, drop = exchange_gains(model.slope, reduced.schur, *in_slots)
        exchange = xp.where(movable[:, None] & outside[None, :], swap, -np.inf)
        promise = xp.where(additions > 0, add, exchange.max(axis=0))
        pool, available = best_scores(promise, scale, slot_count(count) + POOL_EXTRA)
        real = np.arange(len(pool)) < available

        # An exchange on the model must promise more than a tie, so that rounding cannot cycle.
        threshold = tie_margin(design.rows, scale) + tiny(scale)

        def searched() -> tuple[Array, Any]:
            tableau = _tableau(design, current, model, reduced, pool)
            diagonal = xp.concatenate([model.hessian.diagonal()[1:], model.diagonal[pool]])
            places = xp.where(slots == EMPTY, EMPTY, np.arange(count, dtype=np.int32))
            choices = xp.concatenate([movable, real]), movable, additions, threshold
            places, made = _search(tableau, diagonal, places, *choices)
            return xp.where(places == EMPTY, EMPTY, xp.concatenate([slots, pool])[places]), made

        worthwhile = (additions > 0) | (promise.max() > threshold)
        combined, made = cond(worthwhile, searched, lambda: (slots, np.int32(0)))

        gain = xp.where(real[None, :], exchange[:, pool], -np.inf)
        singles, legal, hopeful = _single_exchanges(design, current, pool, gain, drop)
        # If a round can try every exchange, it does, and the search ends in a true local optimum.
        few = movable.sum() * outside.sum() <= length
        legal = xp.where(few, legal, xp.minimum(legal, xp.maximum(hopeful, ALWAYS_TRIED)))

        # The combined move leads the list, unless it is no more than one of the single exchanges.
        leads = xp.where(additions > 0, made > 0, made > 1)
        with_it, without = (
            xp.concatenate(parts)[:LIST_LENGTH]
            for parts in ([combined[None], singles], [singles, combined[None]])
        )
        total = leads + xp.where(additions > 0, 0, xp.minimum(legal, length))
        lists = xp.where(leads, with_it, without)
        return Candidates.of(lists, LAST_KEY, xp.minimum(total, LIST_LENGTH))

    large_indicator = xp.where(design.is_indicator, add, 0.0).max() > LARGE_GAIN * scale
    is_unsure = large_indicator | (design.rows.cost_ratio() > LOPSIDED)
    one_at_a_time = (additions == 1) | ((additions > 1) & is_unsure)
    single_additions = partial(listed_additions, design, current, add, FEWEST_SOLVED)
    return cond(one_at_a_time, single_additions, several)
