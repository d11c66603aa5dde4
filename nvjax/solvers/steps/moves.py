"""Supports several additions or exchanges away, found by searching the quadratic model."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.box import Box, some_of
from nvjax.core.budget.price_list import PriceList
from nvjax.core.design import EMPTY, Design, membership, padded, slot_count
from nvjax.core.fit.candidates import LAST_KEY, LIST_LENGTH, Candidates, Incumbent
from nvjax.core.fit.interior_point import tie_margin
from nvjax.core.runtime.portable import cond, put, while_loop
from nvjax.core.runtime.precision import array_module, dot, tiny
from nvjax.solvers.steps.ranking import (
    FEWEST_SOLVED,
    Eliminated,
    ExchangeGains,
    QuadraticModel,
    above_rounding,
    addition_gains,
    best_scores,
    comparable,
    corrected_slopes,
    curvature,
    eliminate,
    exchange_gains,
    hoped_gains,
    listed_additions,
    local_model,
)

# The model is searched on the support, one outside feature for each slot, and this many more.
POOL_EXTRA = 16
# An exchange is solved for if the model says that it regains this share of what it gives up.
REGAINED = 0.6
# It may fall short of that by this many times what one feature gains from noise alone.
NOISE_GAINS = 2.0
# The model can be far off, so this many of the best exchanges are tried whatever it says of them.
ALWAYS_TRIED = 8
# The model cannot tell what is left to gain after an indicator that promises this share of the
# objective. Features then enter singly.
LARGE_GAIN = 0.02
# Nor can it tell when the costs are further apart than this ratio.
LOPSIDED = 10.0


def _pivot(tableau: Array, term: Any, pivot: Array, sign: float) -> Array:
    """The sweep operator: bring `term` into the support (`sign` 1), or take it out again (-1)."""
    scaled = tableau[term] / pivot
    swept = tableau - tableau[term][:, None] * scaled[None, :]
    edge = put(sign * scaled, term, -1 / pivot)
    # The term's own row and column are both that edge.
    swept = put(swept, term, edge, copy=False)
    return put(swept, (slice(None), term), edge, copy=False)


class _SweptModel(NamedTuple):
    """A quadratic model's Hessian, bordered by its slopes and swept on the terms in `places`."""

    tableau: Float[Array, "terms+1 terms+1"]
    places: Int[Array, " slots"]


class _ModelMove(NamedTuple):
    """Putting `term` in `slot`, and whether that `pays`."""

    slot: Any
    term: Any
    pays: Any


class _ModelSearch(NamedTuple):
    """The model after so many moves were `made`, and whether the last one that was tried `paid`."""

    model: _SweptModel
    made: Any
    paid: Any


def _after_move(model: _SweptModel, move: _ModelMove, own: Array, diagonal: Array) -> _SweptModel:
    """`model` after `move`. `own` is its tableau's diagonal, and `diagonal` the unswept one."""
    old_term = model.places[move.slot]
    emptied = cond(
        old_term == EMPTY,
        lambda: model.tableau,
        lambda: _pivot(model.tableau, old_term, own[old_term], sign=-1.0),
    )
    pivot = above_rounding(emptied[move.term, move.term], diagonal[move.term])
    return _SweptModel(
        tableau=_pivot(emptied, move.term, pivot, sign=1.0),
        places=put(model.places, move.slot, move.term.astype(model.places.dtype)),
    )


def _search(
    start: _SweptModel,
    *,
    diagonal: Float[Array, " terms"],
    allowed: Bool[Array, " terms"],
    movable: Bool[Array, " slots"],
    box: Box | None,
    additions: Any,
    threshold: Float[Array, ""],
) -> _ModelSearch:
    """Minimise a quadratic model over supports, one best move at a time (Goodnight, 1979).

    It makes `additions` additions or, if that is zero, exchanges for as long as they gain more than
    `threshold`. `diagonal` is that of the Hessian before any sweep.
    """
    xp = array_module(start.tableau)

    def step(state: _ModelSearch) -> _ModelSearch:
        tableau, places = state.model
        outside = allowed & ~membership(places, len(allowed))
        slope = tableau[-1, :-1]
        own = tableau.diagonal()[:-1]
        schur = above_rounding(own, diagonal)

        def best_addition() -> _ModelMove:
            gain = comparable(addition_gains(slope, schur, box), threshold)
            gain = xp.where(outside, gain, -np.inf)
            first_empty = xp.argmax(places == EMPTY)
            return _ModelMove(slot=first_empty, term=xp.argmax(gain), pays=outside.any())

        def best_exchange() -> _ModelMove:
            # For a swept term, the tableau holds its coefficient and its negated variance.
            gain = exchange_gains(
                slope,
                schur,
                coef=slope[places],
                variance=-own[places],
                explained=tableau[places, :-1],
                box=box,
            ).gain
            gain = comparable(gain, threshold)
            gain = xp.where(movable[:, None] & outside[None, :], gain, -np.inf)
            slot, term = xp.divmod(xp.argmax(gain), len(allowed))
            return _ModelMove(slot=slot, term=term, pays=gain[slot, term] > 1)

        move = cond(additions > 0, best_addition, best_exchange)
        model = cond(
            move.pays, lambda: _after_move(state.model, move, own, diagonal), lambda: state.model
        )
        return _ModelSearch(model, made=state.made + move.pays, paid=move.pays)

    most_moves = xp.where(additions > 0, additions, len(start.places))
    first = _ModelSearch(start, made=np.int32(0), paid=np.True_)
    return while_loop(lambda state: state.paid & (state.made < most_moves), step, first)


def _tableau(
    design: Design, current: Incumbent, model: QuadraticModel, reduced: Eliminated, pool: Array
) -> Float[Array, "terms+1 terms+1"]:
    """The swept model on the slots, followed by the features in `pool`."""
    xp = array_module(design.columns)
    weighted = design.columns[pool]
    weighted *= xp.sqrt(curvature(design.rows, current.fit.residual))[None, :]
    explained = reduced.explained[:, pool]
    among = dot(weighted, weighted.T) + xp.diag(design.ridge[pool])
    among -= dot(model.cross[:, pool].T, explained)
    # The intercept never leaves, so its row is not needed.
    upper = xp.concatenate([-reduced.inverse[1:, 1:], explained[1:], model.coef[1:, None]], axis=1)
    lower = xp.concatenate([explained[1:].T, among, model.slope[pool, None]], axis=1)
    body = xp.concatenate([upper, lower])
    last_row = padded(body[:, -1], len(body) + 1)
    return xp.concatenate([body, last_row[None]])


class SingleExchanges(NamedTuple):
    """The supports one exchange away, best first; how many are legal; and how many are hopeful."""

    slots: Int[Array, "list slots"]
    legal: Any
    hopeful: Any


def single_exchanges(
    design: Design, current: Incumbent, pool: Int[Array, " pool"], gains: ExchangeGains
) -> SingleExchanges:
    """The exchanges of a slot for a feature in `pool`. `gains` has a column for each of those."""
    xp = array_module(gains.gain)
    slots = current.slots
    objective = current.fit.objective
    # In the order of the columns, so that equal gains go to the lowest.
    order = xp.argsort(pool)
    gain_from_noise = objective * dot(design.rows.weight, design.rows.weight)
    least_hopeful = (REGAINED - 1) * gains.loss - NOISE_GAINS * gain_from_noise
    hopeful = (gains.gain >= least_hopeful).sum()

    pairs, legal = best_scores(gains.gain[:, order].T.ravel(), objective, LIST_LENGTH)
    member, slot = xp.divmod(pairs, len(slots))
    is_exchanged = np.arange(len(slots))[None, :] == slot[:, None]
    supports = xp.where(is_exchanged, pool[order][member, None], slots[None, :])
    return SingleExchanges(slots=supports, legal=legal, hopeful=hopeful)


class _CombinedMove(NamedTuple):
    """The support that a search of the model ends on, and how many moves it `made`."""

    slots: Int[Array, " slots"]
    made: Any


def _listed(combined: _CombinedMove, singles: Array, count: Any, additions: Any) -> Candidates:
    """The `combined` move and, unless features are being added, the first `count` of `singles`."""
    xp = array_module(singles)
    # The combined move leads the list, unless it is no more than one of the single exchanges.
    leads = xp.where(additions > 0, combined.made > 0, combined.made > 1)
    combined_first = xp.concatenate([combined.slots[None], singles])[:LIST_LENGTH]
    combined_last = xp.concatenate([singles, combined.slots[None]])[:LIST_LENGTH]
    total = leads + xp.where(additions > 0, 0, count)
    supports = xp.where(leads, combined_first, combined_last)
    return Candidates.of(supports, keys=LAST_KEY, length=xp.minimum(total, LIST_LENGTH))


class Neighbourhood:
    """The quadratic model around `current`, and the moves that it suggests."""

    def __init__(
        self, design: Design, current: Incumbent, forced: Any, price_list: PriceList | None
    ) -> None:
        xp = array_module(design.columns)
        self.design = design
        self.current = current
        self.price_list = price_list
        self.outside = design.outside(current.slots)
        self.movable = (np.arange(len(current.slots)) >= forced) & (current.slots != EMPTY)
        may_add = self.outside
        self.may_exchange = self.movable[:, None] & self.outside[None, :]
        if price_list is not None:
            may_add = may_add & price_list.affordable(price_list.basket_of(current.slots))
            self.may_exchange &= price_list.affordable_exchanges(current.slots)
        model = local_model(design, current)
        self.reduced = eliminate(model)
        self.model = model._replace(slope=corrected_slopes(design, model, self.reduced.schur))
        gain = addition_gains(self.model.slope, self.reduced.schur, design.box)
        self.addition_gain = xp.where(may_add, gain, -np.inf)

    def is_unsure(self) -> Any:
        """Whether the model cannot be trusted beyond one addition."""
        xp = array_module(self.design.columns)
        indicator_gain = xp.where(self.design.is_indicator, self.addition_gain, 0.0)
        has_large_indicator = indicator_gain.max() > LARGE_GAIN * self.current.fit.objective
        return has_large_indicator | (self.design.rows.cost_ratio() > LOPSIDED)

    def single_additions(self) -> Candidates:
        """The best supports with one more feature."""
        hoped = hoped_gains(self.design, self.addition_gain)
        return listed_additions(self.current, self.addition_gain, hoped, FEWEST_SOLVED)

    def exchange_gains(self) -> ExchangeGains:
        """The gain of every exchange, and `-inf` for one that is not allowed."""
        xp = array_module(self.design.columns)
        gains = exchange_gains(
            self.model.slope,
            self.reduced.schur,
            coef=self.model.coef[1:],
            variance=self.reduced.inverse.diagonal()[1:],
            explained=self.reduced.explained[1:],
            box=self.design.box,
        )
        return gains._replace(gain=xp.where(self.may_exchange, gains.gain, -np.inf))

    def _searched(
        self, pool: Array, is_real: Array, additions: Any, threshold: Any
    ) -> _CombinedMove:
        """The result of `_search` on the support and the features in `pool` that are real."""
        xp = array_module(self.design.columns)
        slots = self.current.slots
        start = _SweptModel(
            tableau=_tableau(self.design, self.current, self.model, self.reduced, pool),
            places=xp.where(slots == EMPTY, EMPTY, np.arange(len(slots), dtype=np.int32)),
        )
        features = xp.concatenate([slots, pool])
        found = _search(
            start,
            diagonal=xp.concatenate([self.model.hessian.diagonal()[1:], self.model.diagonal[pool]]),
            allowed=xp.concatenate([self.movable, is_real]),
            movable=self.movable,
            box=some_of(self.design.box, features),
            additions=additions,
            threshold=threshold,
        )
        places = found.model.places
        combined = xp.where(places == EMPTY, EMPTY, features[places])
        if self.price_list is None:
            return _CombinedMove(combined, found.made)
        # The search knew no prices. A move that passes the limit counts as none.
        return _CombinedMove(combined, made=found.made * self.price_list.allows(combined))

    def several(self, additions: Any, length: Any) -> Candidates:
        """The result of several moves; and without `additions`, up to `length` single exchanges."""
        xp = array_module(self.design.columns)
        slots = self.current.slots
        objective = self.current.fit.objective
        exchanges = self.exchange_gains()
        promise = xp.where(additions > 0, self.addition_gain, exchanges.gain.max(axis=0))
        pool, available = best_scores(promise, objective, slot_count(len(slots)) + POOL_EXTRA)
        is_real = np.arange(len(pool)) < available

        # An exchange on the model must promise more than a tie, so that rounding cannot cycle.
        threshold = tie_margin(self.design.rows, objective) + tiny(objective)
        is_worthwhile = (additions > 0) | (promise.max() > threshold)
        combined = cond(
            is_worthwhile,
            lambda: self._searched(pool, is_real, additions, threshold),
            lambda: _CombinedMove(slots, made=np.int32(0)),
        )

        pool_gain = xp.where(is_real[None, :], exchanges.gain[:, pool], -np.inf)
        in_pool = exchanges._replace(gain=pool_gain)
        singles = single_exchanges(self.design, self.current, pool, in_pool)
        # If a round can try every exchange, it does, and the search ends in a true local optimum.
        can_try_all = self.may_exchange.sum() <= length
        worth_trying = xp.minimum(singles.legal, xp.maximum(singles.hopeful, ALWAYS_TRIED))
        count = xp.where(can_try_all, singles.legal, worth_trying)
        return _listed(combined, singles.slots, xp.minimum(count, length), additions)


def moves(
    design: Design,
    current: Incumbent,
    forced: Any,
    additions: Any,
    length: Any,
    price_list: PriceList | None = None,
) -> Candidates:
    """The supports that a local search should solve next. The first `forced` slots never change.

    If `additions` is 1, or the model is unsure, those are the best single additions. If it
    is more, there is one support with that many more features. If it is 0, they are the result of
    several exchanges, if several gain, and then up to `length` of the best single exchanges.
    All keep to the limit of any `price_list`.
    """
    around = Neighbourhood(design, current, forced, price_list)
    one_at_a_time = (additions == 1) | ((additions > 1) & around.is_unsure())
    return cond(one_at_a_time, around.single_additions, lambda: around.several(additions, length))
