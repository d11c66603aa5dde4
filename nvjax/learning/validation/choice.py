"""Choosing a setting from held-out costs, given as `cost[gamma, complexity, fold]`.

Complexity rises along the middle axis: with the number of features, or as a penalty falls.
"""

from dataclasses import dataclass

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


def standard_error(cost: Floats) -> Floats:
    """The standard error of the mean over folds; 0 with one fold."""
    return np.asarray(cost.std(axis=-1) / np.sqrt(max(cost.shape[-1] - 1, 1)))


def weighted_over_folds(cost: Floats, weight: Floats) -> Floats:
    """Shift `cost` so that its plain mean over folds is the weighted one. The spread is kept."""
    return np.asarray(cost + (cost @ weight - cost.mean(axis=-1))[..., None])


def choose(cost: Floats, one_standard_error: bool) -> tuple[int, int]:
    """The gamma and the complexity with the lowest mean cost, as positions in `cost`.

    The one-standard-error rule takes instead the lowest complexity within a standard error of that.
    """
    mean = cost.mean(axis=-1)

    def simplest(limit: float) -> tuple[int, int]:
        column = int(np.argmax(mean.min(axis=0) <= limit * (1 + TIE)))
        return int(np.argmax(mean[:, column] <= mean[:, column].min() * (1 + TIE))), column

    best = simplest(mean.min())
    return simplest(mean[best] + standard_error(cost)[best]) if one_standard_error else best


def steady_choice(cost: Floats) -> tuple[int, int]:
    """Like `choose`, but the middle of the settings that do about as well as the best.

    Held-out costs are noisy, so on a flat curve the lowest point is an accident, and may lie at
    either end. Each setting gets a weight that falls with its excess cost. The result is the gamma
    with the most weight, and the weighted mean of its complexities.
    """
    mean = cost.mean(axis=-1)
    if mean.min() <= TIE * mean.max():
        return choose(cost, one_standard_error=False)
    weight = np.exp((1 - mean / mean.min()) / NEAR_BEST)
    row = int(weight.sum(axis=1).argmax())
    middle = np.average(np.arange(mean.shape[1]), weights=weight[row])
    # The mean of two separate good settings can be a poor one, so take the nearest good one.
    (good,) = np.nonzero(weight[row] >= weight[row].max() / np.e)
    return row, int(good[np.abs(good - middle).argmin()])
