"""Greedy growth: add the best feature to a support, one at a time.

`Greedy` and the paths of a sweep both grow by `greedy_path`, whether they are traced or not.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, ColumnSummary, Design, Rows, padded_shape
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
from nvjax.solvers.steps.screening import survivors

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


@portable("rule")
def add_feature(
    design: Design, current: Incumbent, rule: GrowthRule, given: Any = EMPTY, ceiling: Any = np.inf
) -> Incumbent:
    """Add the feature `given`, or if that is `EMPTY`, the best one.

    If no addition gets below `ceiling`, the one returned need not be the best.
    """
    xp, batching = array_module(design.columns), rule.batching
    feature = xp.asarray(given, np.int32)
    single = Candidates.of(additions(current.slots, feature[None]), feature, 1)
    unranked = Shortlist(single, 0 * design.variance, 0 * design.variance)
    least = rule.shortlist
    if padded_shape(*design.shape)[0] >= MANY_ROWS:
        least = math.ceil(least * FEWEST_SOLVED / SHORTLIST)
    if rule.certify:
        # The choice is the same for any shortlist, so fill the last batch with real candidates.
        least = min(least + -least % batching.size, LIST_LENGTH)
    ranked = cond(given == EMPTY, partial(shortlist, design, current, least), lambda: unranked)
    options = SolveOptions()
    if not rule.certify:
        return best_of(design, current, ranked.candidates, options, batching)

    listed = ranked.candidates._replace(length=xp.minimum(ranked.candidates.length, least))
    ranked = ranked._replace(candidates=listed)
    best = current._replace(lower_bound=current.lower_bound + np.inf)
    if least:
        best = best_of(design, current, listed, options, batching, check=rule.prove)
    screen = partial(survivors, design, current, ranked, best, ceiling)
    alive, bound = cond(given == EMPTY, screen, lambda: (design.usable & False, best.lower_bound))
    features = xp.argsort(~alive, stable=True).astype(np.int32)
    rivals = LongList(additions(current.slots, features), features, alive.sum(dtype=np.int32))
    best, options = best._replace(lower_bound=bound), options._replace(replace=False)
    return best_among(design, best, rivals, options, batching, rule.prove)


def _same_policy_if_tied(rows: Rows, before: Incumbent, after: Incumbent) -> Incumbent:
    """`after`, but if its new feature gains nothing, with the coefficient 0 for it."""
    old = before.fit
    tied = after.fit.objective >= old.objective - tie_margin(rows, old.objective)
    same = after.fit._replace(coef=old.coef, residual=old.residual, objective=old.objective)
    return after._replace(fit=pick(tied, same, after.fit))


def _reported_coef(design: Design, found: Incumbent) -> Float[Array, " slots"]:
    """The features' coefficients, with 0 for one too small to change the objective beyond a tie."""
    rows, coef = design.rows, found.fit.coef[1:]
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
    report: Reporter = no_report,
) -> Growth:
    """Grow a support to `size` features, of which the first are those in `given`."""
    xp = array_module(design.columns, given)

    def grow(done: Any, growth: Growth) -> Growth:
        last = add_feature(design, growth.last, rule, xp.asarray(given)[done])
        last = _same_policy_if_tied(design.rows, growth.last, last)
        if not is_traced(last):
            report(Progress("adding features", int(done) + 1, size, float(last.fit.objective)))
        return Growth(last, put(growth.coefs, done + 1, _reported_coef(design, last)))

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
    ridge: Float[Array, "settings designs"],
    rows: Rows,
    forced: Int[Array, " slots"],
    size: int,
    rule: GrowthRule,
    batching: Batching,
) -> PathArrays:
    """One path for each setting and design. `rows` has the same two first axes as `ridge`.

    The settings share each design, so ranking its features for all of them is one matrix product.
    """

    def one(columns: Array, summary: ColumnSummary, ridge: Array, rows: Rows) -> PathArrays:
        design = Design.of(columns, summary, ridge, rows)
        last, coefs = greedy_path(design, forced, size, rule)
        return PathArrays(last.slots, coefs, last.reliable)

    each_design = partial(Batching(len(columns)).vmap, one, columns, summary)
    paths: PathArrays = batching.vmap(each_design, ridge, rows)
    return paths
