"""Greedy growth of a shared support: add the feature that lowers the summed objective most."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design, to_support
from nvjax.core.fit.candidates import LAST_KEY, WARM, Candidates
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.precision import array_module
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.shared.task import SharedFit, SharedTask
from nvjax.solvers.steps.ranking import (
    Shortlist,
    additions,
    hoped_gains,
    listed_additions,
    shortlist,
)
from nvjax.solvers.steps.screening import survivors


class _Addition(NamedTuple):
    """A `feature`, and the policies with it."""

    feature: int
    found: SharedFit


def _visible(shared: SharedTask, current: SharedFit) -> tuple[Design, ...]:
    """The designs, with only those features usable that can be afforded beside `current`."""
    price_list = shared.first.price_list
    if price_list is None:
        return shared.designs
    affordable = price_list.affordable(price_list.basket_of(current.slots))
    return tuple(design._replace(usable=design.usable & affordable) for design in shared.designs)


class _Ranking(NamedTuple):
    """The additions that promise most for the sum, and each problem's `own` predictions.

    `hopes` are the lowest objectives that seem within each feature's reach.
    """

    listed: Candidates
    own: list[Shortlist]
    hopes: Float[Array, "problems features"]


@portable()
def _ranked(designs: tuple[Design, ...], current: SharedFit, least: int) -> _Ranking:
    xp = array_module(designs[0].columns)
    pairs = zip(designs, current.members, strict=True)
    own = [shortlist(design, member, least) for design, member in pairs]
    gains = xp.stack([each.gain for each in own])
    hoped = xp.stack([hoped_gains(*pair) for pair in zip(designs, gains, strict=True)])
    objectives = xp.stack([member.fit.objective for member in current.members])
    return _Ranking(
        listed=listed_additions(current.as_one(), gains.sum(axis=0), hoped.sum(axis=0), least),
        own=own,
        hopes=xp.maximum(objectives[:, None] - hoped, 0.0),
    )


@portable()
def _may_win(
    designs: tuple[Design, ...], current: SharedFit, own: list[Shortlist], best: _Addition
) -> Bool[Array, " features"]:
    """The features that no bound keeps from beating or tying `best`.

    If `best` leaves a share of the sum, one that beats it leaves less of some problem's objective.
    """
    xp = array_module(designs[0].columns)
    share = best.found.objective / xp.where(current.objective > 0, current.objective, 1.0)
    alive = xp.zeros_like(designs[0].usable)
    for design, member, ranked in zip(designs, current.members, own, strict=True):
        to_beat = member.fit._replace(objective=share * member.fit.objective)
        rival = member._replace(fit=to_beat, key=best.feature)
        nothing_listed = ranked.candidates._replace(length=np.int32(0))
        alive |= survivors(design, member, ranked._replace(candidates=nothing_listed), rival).alive
    return alive


def _with_feature(current: SharedFit, feature: int) -> Int[Array, " slots"]:
    return additions(np.asarray(current.slots), np.array([feature], np.int32))[0]


def _better(shared: SharedTask, old: _Addition, new: _Addition) -> _Addition:
    """The one with the lower sum. A tie goes to the lower column."""
    saving = old.found.objective - new.found.objective
    if abs(saving) <= shared.tie_margin(new.found):
        return new if new.feature < old.feature else old
    return new if saving > 0 else old


def best_addition(shared: SharedTask, current: SharedFit, rule: Greedy) -> SharedFit | None:
    """`current` with the best further feature, or `None` if there is none that it can afford."""
    designs = _visible(shared, current)
    if not designs[0].outside(current.slots).any():
        return None
    ranking = _ranked(designs, current, rule.shortlist)
    listed: Candidates = jax.device_get(ranking.listed)
    hopes = np.asarray(ranking.hopes)
    best = _Addition(LAST_KEY, current)
    solved: set[int] = set()
    for place, feature in enumerate(listed.keys[: listed.length].tolist()):
        if listed.hopes[place] >= best.found.objective:
            break
        slots = _with_feature(current, feature)
        found: SharedFit | None
        if place < rule.shortlist:
            found = shared.fit(slots, current, WARM)
        else:
            found = shared.fit_below(slots, current, best.found.objective, hopes[:, feature])
        if found is not None:
            best = _better(shared, best, _Addition(feature, found))
            solved.add(feature)
    if rule.certify:
        alive = np.flatnonzero(_may_win(designs, current, ranking.own, best))
        for feature in np.setdiff1d(alive, list(solved)).tolist():
            found = shared.fit(_with_feature(current, feature), current, WARM)
            best = _better(shared, best, _Addition(feature, found))
    return None if best.feature == LAST_KEY else best.found


def shared_path(shared: SharedTask, rule: Greedy) -> Iterator[SharedFit]:
    """The policies of each size from 0 to the budget. The forced features enter first."""
    current = shared.featureless()
    yield current
    for feature in to_support(shared.first.first_slots).tolist():
        current = shared.fit(_with_feature(current, feature), current, WARM)
        yield current
    while np.sum(current.slots != EMPTY) < shared.first.budget:
        grown = best_addition(shared, current, rule)
        if grown is None:
            return
        current = grown
        yield current
