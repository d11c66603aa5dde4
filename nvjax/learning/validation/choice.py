"""Choosing a setting from held-out costs, given as `cost[gamma, complexity, fold]`.

Complexity rises along the middle axis: with the number of features, or as a penalty falls.
"""

from dataclasses import dataclass

import numpy as np

from nvjax.core.arrays import Floats

# Mean costs within this share of each other are tied, and the simpler setting wins.
TIE = 1e-7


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
