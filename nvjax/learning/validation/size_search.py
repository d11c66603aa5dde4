"""Choose gamma and the number of features, from the greedy paths of a sweep."""

from typing import Any

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.checks import checked_budget, whole_number
from nvjax.learning.pipeline import TrainingSet, gamma_unit
from nvjax.learning.validation.choice import choose, steady_choice, weighted_over_folds
from nvjax.learning.validation.sweep import GammaGrid, fixed_gammas
from nvjax.learning.validation.sweep_result import Sweep

# The default gammas, in units of `gamma_unit`. On a wider grid, poor ones win more often by chance.
AUTO_GAMMAS = np.array([1.0, 3.0, 10.0, 30.0])


def gamma_grid(gammas: Any) -> GammaGrid:
    """The given gammas, or for `"auto"` a grid that follows the scale of each problem."""
    if not isinstance(gammas, str):
        return fixed_gammas(gammas)
    if gammas != "auto":
        raise ValueError(f"gammas must be positive numbers or 'auto', but is {gammas!r}.")
    return lambda problem: AUTO_GAMMAS * gamma_unit(problem)


def allowed_sizes(training: TrainingSet, max_features: int, sizes: Any) -> list[int]:
    """`sizes` checked, or by default all up to `max_features`. None is above the feature count."""
    first, smallest = training.problems[0], len(training.forced)
    budget, _ = checked_budget(first.n_features, max_features, training.forced)
    largest = min(budget, first.n_features)
    if sizes is None:
        return list(range(min(max(smallest, 1), largest), largest + 1))
    if not (given := np.ravel(sizes).tolist()):
        raise ValueError("sizes is empty. Leave it out to try every size.")
    return [min(whole_number("each of sizes", k, smallest, budget), largest) for k in given]


def choose_size(
    result: Sweep, sizes: list[int], weight: Floats, one_standard_error: bool
) -> tuple[int, int]:
    """The position of the chosen gamma, and the chosen one of `sizes`. Folds count by `weight`."""
    featureless = np.broadcast_to(result.featureless_cost, result.cost[:, :1].shape)
    tried = np.unique(sizes)
    cost = weighted_over_folds(np.hstack([featureless, result.cost])[:, tried], weight)
    index, column = choose(cost, True) if one_standard_error else steady_choice(cost)
    return index, int(tried[column])
