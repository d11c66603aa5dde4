"""Greedy growth: add the best feature to a support, one at a time.

`Greedy` and the paths of a sweep both grow by `greedy_path`, whether they are traced or not.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array, rounded_up
from nvjax.core.box import Box
from nvjax.core.budget.price_list import PriceList
from nvjax.core.design import EMPTY, ColumnSummary, Design, Rows, padded_length
from nvjax.core.fit.candidates import (
    LIST_LENGTH,
    Candidates,
    Incumbent,
    LongList,
    SolveOptions,
    best_among,
    best_of,
    featureless,
)
from nvjax.core.fit.interior_point import tie_margin
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import cond, for_loop, pick, put
from nvjax.core.runtime.precision import array_module, is_traced
from nvjax.core.runtime.progress import Progress, Reporter, no_report
from nvjax.solvers.steps.ranking import FEWEST_SOLVED, SHORTLIST, Shortlist, additions, shortlist
from nvjax.solvers.steps.screening import Survivors, survivors

# From this many rows on, solves are dear and predictions are accurate, so the shortlist shrinks.
MANY_ROWS = 2**14


@dataclass(frozen=True)
class GrowthRule:
    """How a step chooses its feature.

    Attributes:
        shortlist: How many of the most promising features are solved first. It may be 0 in a
            certified step whose `ceiling` lies below the current objective.
        certify: Whether every other feature is then either ruled out by a bound, or solved too.
        prove: Whether those fits are checked, so that the `lower_bound` holds for every addition.
    """

    shortlist: int
    certify: bool
    prove: bool
    batching: Batching


def _surely_solved(design: Design, rule: GrowthRule) -> int:
    """How many of the most promising features a step solves, whatever their predicted gains."""
    count = rule.shortlist
    if padded_length(len(design.rows.demand)) >= MANY_ROWS:
        count = math.ceil(count * FEWEST_SOLVED / SHORTLIST)
    if rule.certify:
        # The choice is the same for any shortlist, so fill the last batch with real candidates.
        count = min(rounded_up(count, rule.batching.size), LIST_LENGTH)
    return count


def _list_of_one(design: Design, current: Incumbent, given: Any) -> Shortlist:
    """The shortlist of a step whose feature is `given`. It predicts nothing."""
    feature = array_module(design.columns).asarray(given, np.int32)
    single = Candidates.of(additions(current.slots, feature[None]), keys=feature, length=1)
    return Shortlist(single, gain=0 * design.variance, slope=0 * design.variance)


@portable("rule")
def add_feature(
    design: Design, current: Incumbent, rule: GrowthRule, given: Any = EMPTY, ceiling: Any = np.inf
) -> Incumbent:
    """Add the feature `given`, or if that is `EMPTY`, the best one.

    If no addition gets below `ceiling`, the one returned need not be the best.
    """
    xp = array_module(design.columns)
    has_choice = given == EMPTY
    least = _surely_solved(design, rule)
    unranked = _list_of_one(design, current, given)
    ranked = cond(has_choice, lambda: shortlist(design, current, least), lambda: unranked)
    if not rule.certify:
        return best_of(design, current, ranked.candidates, SolveOptions(), rule.batching)

    # Solve the start of the list.
    listed = ranked.candidates._replace(length=xp.minimum(ranked.candidates.length, least))
    ranked = ranked._replace(candidates=listed)
    best = current._replace(lower_bound=current.lower_bound + np.inf)
    if least:
        best = best_of(design, current, listed, SolveOptions(), rule.batching, check=rule.prove)

    # Then solve every other feature that no bound rules out.
    left = cond(
        has_choice,
        lambda: survivors(design, current, ranked, best, ceiling),
        lambda: Survivors(alive=xp.zeros_like(design.usable), lower_bound=best.lower_bound),
    )
    alive_first = xp.argsort(~left.alive, stable=True).astype(np.int32)
    rivals = LongList(
        slots=additions(current.slots, alive_first),
        keys=alive_first,
        length=left.alive.sum(dtype=np.int32),
    )
    to_beat = best._replace(lower_bound=left.lower_bound)
    options = SolveOptions(replace=False)
    return best_among(design, to_beat, rivals, options, rule.batching, check=rule.prove)


def _same_policy_if_tied(rows: Rows, before: Incumbent, after: Incumbent) -> Incumbent:
    """`after`, but if its new feature gains nothing, with the coefficient 0 for it."""
    old = before.fit
    tied = after.fit.objective >= old.objective - tie_margin(rows, old.objective)
    same = after.fit._replace(coef=old.coef, residual=old.residual, objective=old.objective)
    return after._replace(fit=pick(tied, same, after.fit))


def coef_for_path(design: Design, found: Incumbent) -> Float[Array, " slots"]:
    """The features' coefficients, with 0 for one too small to change the objective beyond a tie."""
    rows = design.rows
    coef = found.fit.coef[1:]
    mean_effect = abs(coef) * design.variance[found.slots] ** 0.5
    most_cost = (rows.shortage + rows.holding) * mean_effect
    is_idle = most_cost <= tie_margin(rows, found.fit.objective)
    return array_module(coef).where(is_idle, 0.0, coef)


class Growth(NamedTuple):
    """The last fit, and in row `k` of `coefs` the fit on the first `k` features of its slots."""

    last: Incumbent
    coefs: Float[Array, "slots+1 slots"]


def greedy_path(
    design: Design,
    given: Int[Array, " slots"],
    size: Any,
    rule: GrowthRule,
    price_list: PriceList | None = None,
    on_progress: Reporter = no_report,
) -> Growth:
    """Grow a support to `size` features, of which the first are those in `given`.

    With a `price_list`, each step chooses among the features that it can afford, if there are any.
    """
    xp = array_module(design.columns, given)

    def grown(last: Incumbent, feature: Any) -> Incumbent:
        if price_list is None:
            return add_feature(design, last, rule, feature)
        affordable = price_list.affordable(price_list.basket_of(last.slots))
        visible = design._replace(usable=design.usable & affordable)
        can_grow = (feature != EMPTY) | visible.outside(last.slots).any()
        return cond(can_grow, lambda: add_feature(visible, last, rule, feature), lambda: last)

    def grow(done: Any, growth: Growth) -> Growth:
        last = grown(growth.last, feature=xp.asarray(given)[done])
        last = _same_policy_if_tied(design.rows, growth.last, last)
        if not is_traced(last):
            objective = float(last.fit.objective)
            on_progress(Progress("adding features", int(done) + 1, total=size, objective=objective))
        coefs = put(growth.coefs, done + 1, coef_for_path(design, last))
        return Growth(last, coefs)

    first = featureless(design.rows, len(given))
    # The path starts at the empty support, so that counts among the supports solved.
    first = first._replace(solves=first.solves + 1)
    coefs = xp.zeros((len(given) + 1, len(given)), design.columns.dtype)
    return for_loop(size, grow, Growth(first, coefs))


class PathArrays(NamedTuple):
    """The features in order of entry, the coefficients of `Growth`, and whether all converged."""

    order: Int[Array, " slots"]
    coefs: Float[Array, "slots+1 slots"]
    reliable: Bool[Array, ""]


@portable("rule", "batching")
def greedy_paths(
    columns: Float[Array, "designs features rows"],
    summary: ColumnSummary,
    box: Box | None,
    ridge: Float[Array, "settings designs"],
    rows: Rows,
    forced: Int[Array, " slots"],
    size: int,
    rule: GrowthRule,
    price_list: PriceList | None,
    batching: Batching,
) -> PathArrays:
    """One path for each setting and design. `rows` has the same two first axes as `ridge`.

    The settings share each design, so ranking its features for all of them is one matrix product.
    """

    def one(
        columns: Array, summary: ColumnSummary, box: Box | None, ridge: Array, rows: Rows
    ) -> PathArrays:
        design = Design.of(columns, summary, ridge, rows, box)
        last, coefs = greedy_path(design, forced, size, rule, price_list)
        return PathArrays(order=last.slots, coefs=coefs, reliable=last.reliable)

    def on_every_design(ridge: Array, rows: Rows) -> Any:
        return Batching(size=len(columns)).vmap(one, columns, summary, box, ridge, rows)

    paths: PathArrays = batching.vmap(on_every_design, ridge, rows)
    return paths
