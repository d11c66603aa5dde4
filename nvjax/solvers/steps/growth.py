"""Greedy growth: add the best feature to a support, one at a time.

`Greedy` and the paths of a sweep both grow by `greedy_path`, whether they are traced or not.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design, Rows
from nvjax.core.fit.candidates import (
    LIST_LENGTH,
    Candidates,
    Incumbent,
    SolveOptions,
    best_among,
    best_of,
    featureless,
)
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.portable import cond, for_loop, put
from nvjax.core.runtime.precision import array_module, is_traced
from nvjax.core.runtime.progress import Progress, Reporter, no_report
from nvjax.core.scaling import Moments
from nvjax.solvers.steps.ranking import Shortlist, additions, contenders, predicted_gains, shortlist
from nvjax.solvers.steps.screening import survivors
from nvjax.solvers.steps.steepest import among_steepest, has_many_rows


@dataclass(frozen=True)
class GrowthRule:
    """How a step chooses its feature.

    Attributes:
        shortlist: How many of the most promising features are solved first.
        certify: Whether every other feature is then either ruled out by a bound, or solved too.
        prove: Whether those fits are checked, so that the `lower_bound` holds for every addition.
    """

    shortlist: int
    certify: bool
    prove: bool
    batching: Batching


def _promising(design: Design, current: Incumbent, length: int) -> Candidates:
    """The shortlist. On many rows predictions are accurate, and it can be found more cheaply."""
    if not has_many_rows(design):
        return shortlist(design, current, length).candidates

    def propose(design: Design, current: Incumbent) -> Candidates:
        return contenders(current, predicted_gains(design, current)[0], length)

    return among_steepest(propose, design, current, length)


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
    if not rule.certify:
        candidates = cond(
            given == EMPTY, partial(_promising, design, current, rule.shortlist), lambda: single
        )
        return best_of(design, current, candidates, SolveOptions(), batching)

    # The choice is the same for any shortlist, so let it fill the last batch with real candidates.
    length = min(rule.shortlist + -rule.shortlist % batching.size, LIST_LENGTH)
    unranked = Shortlist(single, 0 * design.variance, 0 * design.variance)
    ranked = cond(given == EMPTY, partial(shortlist, design, current, length), lambda: unranked)
    options = SolveOptions()
    best = best_of(design, current, ranked.candidates, options, batching, check=rule.prove)
    screen = partial(survivors, design, current, ranked, best, ceiling)
    alive, bound = cond(given == EMPTY, screen, lambda: (design.usable & False, best.lower_bound))
    features = xp.argsort(~alive, stable=True).astype(np.int32)
    rivals = Candidates(additions(current.slots, features), features, alive.sum(dtype=np.int32))
    best, options = best._replace(lower_bound=bound), options._replace(replace=False)
    return best_among(design, best, rivals, options, batching, rule.prove)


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
        if not is_traced(last):
            report(Progress("adding features", int(done) + 1, size, float(last.fit.objective)))
        return Growth(last, put(growth.coefs, done + 1, last.fit.coef[1:]))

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
    moments: Moments,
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

    def one(columns: Array, moments: Any, ridge: Array, rows: Rows) -> PathArrays:
        mean, spread = moments
        design = Design(columns, ridge + 0 * mean, spread > 0, rows, spread**2, mean)
        last, coefs = greedy_path(design, forced, size, rule)
        return PathArrays(last.slots, coefs, last.reliable)

    each_design = partial(Batching(len(columns)).vmap, one, columns, moments)
    paths: PathArrays = batching.vmap(each_design, ridge, rows)
    return paths
