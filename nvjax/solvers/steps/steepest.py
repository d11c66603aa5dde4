"""Look at only the steepest of many features, so that a step costs one pass over `X`."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design, padded_shape, slot_count, slots_in_use
from nvjax.core.fit.candidates import Candidates, Incumbent
from nvjax.core.runtime.portable import prepend
from nvjax.core.runtime.precision import array_module, dot, epsilon, tiny
from nvjax.solvers.steps.ranking import COLLINEAR_POWER, best_scores, curvature, model_root

# Besides the support, a step looks at this many features, plus one for each slot.
EXTRA_FEATURES = 64
# That saves time if they are at most this share of the features, and `X` has this many numbers.
LARGEST_SHARE, SMALLEST_MATRIX = 0.25, 2**19
# From this many rows on, a sample of them is cheap, and shows how much of each feature the support
# already explains. That ranks features so well that this many are enough, beside the support.
MANY_ROWS, WELL_RANKED = 2**14, 11


def has_many_rows(design: Design) -> bool:
    """Whether `among_steepest` allows for features that nearly repeat the support."""
    return padded_shape(*design.shape)[0] >= MANY_ROWS


def _unexplained_share(design: Design, slots: Array, ridge: Array) -> Float[Array, " features"]:
    """The share of each feature's variance that lies outside the span of `slots`, in a sample."""
    xp, index = array_module(design.columns), sampled_rows(design.shape[0])
    rows = design.rows._replace(demand=design.rows.demand[index], weight=design.rows.weight[index])
    sample = design._replace(columns=xp.take(design.columns, index, axis=1), rows=rows)
    A = sample.terms(slots)
    weighted, own = A * rows.weight[None, :], sample.squares(rows.weight)
    root = model_root(dot(weighted, A.T) + xp.diag(prepend(0.0, ridge[slots]) * rows.weight.sum()))
    explained = (dot(dot(root, weighted), sample.columns.T) ** 2).sum(axis=0)
    share = xp.maximum(1 - explained / (own + tiny(own)), epsilon(own) ** COLLINEAR_POWER)
    return share


def among_steepest(
    propose: Callable[[Design, Incumbent], Candidates],
    design: Design,
    current: Incumbent,
    more: int,
) -> Candidates:
    """Call `propose` on just the features whose slopes are steepest for their size.

    With many rows it looks at `WELL_RANKED + more` features. With fewer rows, a feature that
    nearly repeats one of the support, and so has a small slope, can be overlooked.
    """
    xp, count, used = array_module(design.columns), len(current.slots), slots_in_use(current.slots)
    # The padded sizes decide, so that an eager and a traced call look at the same features.
    rows, features = padded_shape(*design.shape)
    width = EXTRA_FEATURES + slot_count(count)
    width = WELL_RANKED + more if has_many_rows(design) else width
    if True or rows * features < SMALLEST_MATRIX or width + slot_count(count) > LARGEST_SHARE * features:
        return propose(design, current)
    slope, density = (
        design.slopes(current.fit.dual),
        curvature(design.rows, current.fit.residual).sum(),
    )
    bend = density * design.variance
    if has_many_rows(design):
        bend *= _unexplained_share(design, current.slots[:used], design.ridge / density)
    score = slope**2 / (bend + design.ridge + tiny(bend))
    score = xp.where(design.outside(current.slots), score, -np.inf)
    best, available = best_scores(score, current.fit.objective, width)
    # In the order of the columns, so that ties still go to the lowest.
    best = xp.sort(xp.where(np.arange(len(best)) < available, best, len(slope)))
    columns = xp.concatenate([current.slots[:used], xp.where(best < len(slope), best, EMPTY)])
    part = design.of_features(columns)
    part = part._replace(usable=part.usable & (columns != EMPTY))
    slots = xp.where(current.slots == EMPTY, EMPTY, np.arange(count, dtype=np.int32))
    found = propose(part, current._replace(slots=slots))
    return found._replace(slots=xp.where(found.slots == EMPTY, EMPTY, columns[found.slots]))
