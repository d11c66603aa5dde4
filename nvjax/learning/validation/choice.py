"""Choosing a setting from held-out costs, given as `cost[gamma, complexity, fold]`.

Complexity rises along the middle axis: with the number of features, or as a penalty falls.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats

# Mean costs within this share of each other are tied, and the simpler setting wins.
TIE = 1e-7
# In `steady_choice`, a setting's weight falls by a factor of e for each such share of excess cost.
NEAR_BEST = 0.01


@dataclass(frozen=True)
class Setting:
    """A gamma and a size, with their held-out cost.

    Attributes:
        gamma: The gamma.
        gamma_index: Its position in the sweep's `gammas`.
        size: The number of features.
        cost: The mean over folds of the held-out cost.
        standard_error: The standard error of that mean; 0 with one fold.
    """

    gamma: float
    gamma_index: int
    size: int
    cost: float
    standard_error: float


class CostPosition(NamedTuple):
    """A setting, as positions along the first two axes of `cost`."""

    gamma_index: int
    complexity: int


def standard_error(cost: Floats) -> Floats:
    """The standard error of the mean over folds; 0 with one fold."""
    degrees_of_freedom = max(cost.shape[-1] - 1, 1)
    return np.asarray(cost.std(axis=-1) / np.sqrt(degrees_of_freedom))


def weighted_over_folds(cost: Floats, weight: Floats) -> Floats:
    """Shift `cost` so that its plain mean over folds is the weighted one. The spread is kept."""
    shift = cost @ weight - cost.mean(axis=-1)
    return np.asarray(cost + shift[..., None])


def _first_within(costs: Floats, limit: float) -> int:
    """The position of the first cost that is below `limit`, or tied with it."""
    return int(np.argmax(costs <= limit * (1 + TIE)))


def _simplest_within(mean: Floats, limit: float) -> CostPosition:
    """The lowest complexity whose mean cost gets down to `limit`, at its best gamma."""
    complexity = _first_within(mean.min(axis=0), limit)
    by_gamma = mean[:, complexity]
    return CostPosition(gamma_index=_first_within(by_gamma, by_gamma.min()), complexity=complexity)


def choose(cost: Floats, one_standard_error: bool) -> CostPosition:
    """The gamma and the complexity with the lowest mean cost, as positions in `cost`.

    The one-standard-error rule takes instead the lowest complexity within a standard error of that.
    """
    mean = cost.mean(axis=-1)
    best = _simplest_within(mean, mean.min())
    if not one_standard_error:
        return best
    return _simplest_within(mean, mean[best] + standard_error(cost)[best])


def steady_choice(cost: Floats) -> CostPosition:
    """Like `choose`, but the middle of the settings that do about as well as the best.

    Held-out costs are noisy, so on a flat curve the lowest point is an accident, and may lie at
    either end. Each setting gets a weight that falls with its excess cost. The result is the gamma
    with the most weight, and the weighted mean of its complexities.
    """
    mean = cost.mean(axis=-1)
    if mean.min() <= TIE * mean.max():
        return choose(cost, one_standard_error=False)
    weight = np.exp((1 - mean / mean.min()) / NEAR_BEST)
    gamma_index = int(weight.sum(axis=1).argmax())
    by_complexity = weight[gamma_index]
    middle = np.average(np.arange(len(by_complexity)), weights=by_complexity)
    # The mean of two separate good settings can be a poor one, so take the nearest good one.
    good = np.flatnonzero(by_complexity >= by_complexity.max() / np.e)
    nearest = good[np.abs(good - middle).argmin()]
    return CostPosition(gamma_index, complexity=int(nearest))
