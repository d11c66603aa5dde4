"""Supports several additions or exchanges away, found by searching the quadratic model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.design import EMPTY, Design
from nvjax.core.fit.candidates import LAST_KEY, LIST_LENGTH, Candidates, Incumbent
from nvjax.core.fit.linear_algebra import inverse_factor
from nvjax.core.runtime.precision import dot
from nvjax.solvers.steps.ranking import (
    MODEL_JITTER,
    TINY,
    PredictedGains,
    QuadraticModel,
    best_scores,
    curvature,
    local_model,
    predict_gains,
)

# The model is searched on the support and this many outside features for each slot.
POOL_PER_SLOT = 2
# An exchange on the model must promise this share of the objective, so that rounding cannot cycle.
WORTHWHILE = 1e-9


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

    def gains_at(places: Array) -> PredictedGains:
        index = jnp.pad(places, (1, 0))
        present = index != EMPTY
        cross = jnp.where(present[:, None], hessian[index], 0.0)
        inner = jnp.where(present[None, :], cross[:, index], 0.0)
        root = inverse_factor(inner, MODEL_JITTER)
        coef = dot(dot(root, jnp.where(present, linear[index], 0.0)), root)
        slope = linear - dot(coef, cross)
        return predict_gains(QuadraticModel(inner, cross, jnp.diagonal(hessian), coef, slope))

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        places, count, _ = state
        outside = allowed & (jnp.arange(len(allowed))[:, None] != places[None, :]).all(axis=1)
        add, swap = gains_at(places)
        vacancy = jnp.arange(len(places)) == jnp.argmax(places == EMPTY)
        gain = jnp.where(additions > 0, add[None, :], swap)
        legal = jnp.where(additions > 0, vacancy, movable)[:, None] & outside[None, :]
        gain = jnp.where(legal, gain, -jnp.inf).ravel()
        best = jnp.argmax((gain / threshold).astype(jnp.float32))
        slot, term = jnp.divmod(best.astype(jnp.int32), len(allowed))
        pays = gain[best] > jnp.where(additions > 0, -jnp.inf, threshold)
        return jnp.where(pays, places.at[slot].set(term), places), count + pays, pays

    limit = jnp.where(additions > 0, additions, len(places))
    first = (places, jnp.zeros((), jnp.int32), jnp.array(True))
    places, count, _ = jax.lax.while_loop(lambda s: s[2] & (s[1] < limit), move, first)
    return places, count


def moves(
    design: Design, current: Incumbent, forced: int, additions: int, length: int
) -> Candidates:
    """The supports that a local search should solve next. The first `forced` slots never change.

    If `additions` is above zero, that is one support with that many more features. Otherwise it is
    the result of several exchanges, if several gain, and then the `length` best single exchanges.
    """
    slots, scale = current.slots, current.fit.objective
    count = len(slots)
    movable = (jnp.arange(count) >= forced) & (slots != EMPTY)
    outside = design.outside(slots)
    model = local_model(design, current)
    add, swap = predict_gains(model)
    swap = jnp.where(movable[:, None] & outside[None, :], swap, -jnp.inf)
    promise = jnp.where(additions > 0, jnp.where(outside, add, -jnp.inf), jnp.max(swap, axis=0))
    pool, available = best_scores(promise, scale, min(POOL_PER_SLOT * count + 8, len(outside)))
    real = jnp.arange(len(pool)) < available

    weighted = design.columns[pool] * curvature(design.rows, current.fit.residual)[None, :] ** 0.5
    among = dot(weighted, weighted.T) + jnp.diag(design.ridge[pool])
    cross = model.cross[:, pool]
    hessian = jnp.block([[model.hessian, cross], [cross.T, among]])
    slope = jnp.pad(model.slope[pool], (count + 1, 0))
    linear = slope + dot(model.coef, hessian[: count + 1])
    places = jnp.where(slots == EMPTY, EMPTY, jnp.arange(1, count + 1, dtype=jnp.int32))
    allowed = jnp.concatenate([jnp.array([False]), movable, real])
    threshold = WORTHWHILE * scale + TINY
    places, made = _search(hessian, linear, places, allowed, movable, additions, threshold)
    combined = jnp.where(places == EMPTY, EMPTY, jnp.concatenate([slots, pool])[places - 1])

    # In the order of the columns, so that equal gains go to the lowest.
    pool = jnp.sort(jnp.where(real, pool, len(outside)))
    singles = swap.at[:, pool].get(mode="fill", fill_value=-jnp.inf)
    pairs, legal = best_scores(singles.T.ravel(), scale, LIST_LENGTH)
    member, slot = jnp.divmod(pairs, count)
    exchanged = jnp.arange(count)[None, :] == slot[:, None]
    lists = jnp.where(exchanged, pool[member, None], slots[None, :])

    leads = jnp.where(additions > 0, made > 0, made > 1)
    lists = jnp.where(leads, jnp.concatenate([combined[None], lists[:-1]]), lists)
    total = leads + jnp.where(additions > 0, 0, jnp.minimum(legal, length))
    keys = jnp.full(LIST_LENGTH, LAST_KEY, jnp.int32)
    return Candidates(lists, keys, jnp.minimum(total, LIST_LENGTH).astype(jnp.int32))
