"""Supports several additions or exchanges away, found by searching the quadratic model."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design, membership, slot_count
from nvjax.core.fit.candidates import LAST_KEY, LIST_LENGTH, Candidates, Incumbent, tie_margin
from nvjax.core.runtime.portable import cond, prepend, put, while_loop
from nvjax.core.runtime.precision import array_module, dot, tiny
from nvjax.solvers.steps.ranking import (
    SHORTLIST,
    PredictedGains,
    QuadraticModel,
    best_scores,
    comparable,
    contenders,
    curvature,
    local_model,
    model_root,
    predict_gains,
)

# The model is searched on the support and this many outside features for each slot.
POOL_PER_SLOT = 2
# An exchange is solved for if the model says that it regains this share of what it gives up, less
# this many times what one feature gains from noise alone.
REGAINED, NOISE_GAINS = 0.6, 2.0
# The model can be far off, so this many of the best exchanges are tried whatever it says of them.
ALWAYS_TRIED = 8


def _search(
    hessian: Float[Array, "terms terms"],
    linear: Float[Array, " terms"],
    places: Int[Array, " slots"],
    allowed: Bool[Array, " terms"],
    movable: Bool[Array, " slots"],
    additions: Int[Array, ""] | int,
    threshold: Float[Array, ""],
) -> tuple[Int[Array, " slots"], Int[Array, ""]]:
    """Minimise `t . hessian t / 2 - linear . t` over supports, one best move at a time.

    `places` holds, for each slot, a term of the model or `EMPTY`; term 0 is the intercept. It makes
    `additions` additions or, if that is zero, exchanges for as long as they pay. It returns the
    places and the number of moves.
    """

    xp = array_module(hessian)

    def gains_at(places: Array) -> PredictedGains:
        index = prepend(0, places)
        present = index != EMPTY
        cross = xp.where(present[:, None], hessian[index], 0.0)
        inner = xp.where(present[None, :], cross[:, index], 0.0)
        root = model_root(inner)
        coef = dot(dot(root, xp.where(present, linear[index], 0.0)), root)
        slope = linear - dot(coef, cross)
        return predict_gains(QuadraticModel(inner, cross, hessian.diagonal(), coef, slope), root)

    def move(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        places, count, _ = state
        outside = allowed & ~membership(places, len(allowed))
        add, swap, _ = gains_at(places)
        vacancy = np.arange(len(places)) == xp.argmax(places == EMPTY)
        gain = xp.where(additions > 0, add[None, :], swap)
        legal = xp.where(additions > 0, vacancy, movable)[:, None] & outside[None, :]
        gain = xp.where(legal, comparable(gain, threshold), -np.inf).ravel()
        best = xp.argmax(gain)
        slot, term = xp.divmod(best.astype(np.int32), len(allowed))
        pays = gain[best] > xp.where(additions > 0, -np.inf, 1.0)
        return xp.where(pays, put(places, slot, term), places), count + pays, pays

    limit = xp.where(additions > 0, additions, len(places))
    first = (places, np.int32(0), np.True_)
    places, count, _ = while_loop(lambda s: s[2] & (s[1] < limit), move, first)
    return places, count


def moves(
    design: Design, current: Incumbent, forced: Any, additions: Any, length: Any
) -> Candidates:
    """The supports that a local search should solve next. The first `forced` slots never change.

    If `additions` is 1, those are the most promising single additions; if it is more, one support
    with that many more features. If it is 0, they are the result of several exchanges, if several
    gain, and then up to `length` of the best single exchanges.
    """
    xp, slots, scale = array_module(design.columns), current.slots, current.fit.objective
    count, outside = len(slots), design.outside(slots)
    movable = (np.arange(count) >= forced) & (slots != EMPTY)
    model = local_model(design, current)
    add, swap, drop = predict_gains(model, model_root(model.hessian))
    add = xp.where(outside, add, -np.inf)

    def several() -> Candidates:
        exchange = xp.where(movable[:, None] & outside[None, :], swap, -np.inf)
        promise = xp.where(additions > 0, add, exchange.max(axis=0))
        pool, available = best_scores(promise, scale, POOL_PER_SLOT * slot_count(count) + 8)
        real = np.arange(len(pool)) < available

        weighted = design.columns[pool]
        weighted *= curvature(design.rows, current.fit.residual)[None, :] ** 0.5
        among = dot(weighted, weighted.T) + xp.diag(design.ridge[pool])
        cross = model.cross[:, pool]
        hessian = xp.block([[model.hessian, cross], [cross.T, among]])
        slope = xp.concatenate([0 * model.coef, model.slope[pool]])
        linear = slope + dot(model.coef, hessian[: count + 1])
        places = xp.where(slots == EMPTY, EMPTY, np.arange(1, count + 1, dtype=np.int32))
        allowed = prepend(False, xp.concatenate([movable, real]))
        # An exchange on the model must promise more than a tie, so that rounding cannot cycle.
        threshold = tie_margin(design.rows, scale) + tiny(scale)
        places, made = _search(hessian, linear, places, allowed, movable, additions, threshold)
        combined = xp.where(places == EMPTY, EMPTY, xp.concatenate([slots, pool])[places - 1])

        # In the order of the columns, so that equal gains go to the lowest.
        order = xp.argsort(xp.where(real, pool, len(outside)))
        pool, singles = pool[order], exchange[:, pool[order]]
        noise = scale * dot(design.rows.weight, design.rows.weight)
        hopeful = singles >= (REGAINED - 1) * drop[:, None] - NOISE_GAINS * noise
        singles = xp.where(real[order][None, :], singles, -np.inf)
        pairs, legal = best_scores(singles.T.ravel(), scale, LIST_LENGTH)
        legal = xp.minimum(legal, xp.maximum(hopeful.sum(), ALWAYS_TRIED))
        member, slot = xp.divmod(pairs, count)
        exchanged = np.arange(count)[None, :] == slot[:, None]
        lists = xp.where(exchanged, pool[member, None], slots[None, :])

        leads = xp.where(additions > 0, made > 0, made > 1)
        lists = xp.concatenate(
            [
                xp.where(leads, combined, lists[0])[None],
                xp.where(leads, lists, xp.roll(lists, -1, 0)),
            ]
        )
        total = leads + xp.where(additions > 0, 0, xp.minimum(legal, length))
        return Candidates.of(lists[:LIST_LENGTH], LAST_KEY, xp.minimum(total, LIST_LENGTH))

    return cond(additions == 1, partial(contenders, design, current, add, SHORTLIST), several)
