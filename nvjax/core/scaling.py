"""The moments of features, and the shift and factor that standardise them."""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.runtime.precision import zero_if_rounding

# A column counts as rare above this kurtosis: twice the normal's, and just above that of a weekday
# indicator. The power did best on the training periods of Yaz and Bakery.
RARE_KURTOSIS, RARE_POWER = 6.0, 0.3


# The size and the width of a block of `X` that stays in the processor's cache while it is used.
BLOCK, BLOCK_WIDTH = 62500, 250
# A matrix with this many numbers is cut into `PARTS` parts, which are summed in parallel.
THREADED_SIZE, PARTS = 2**21, 8
# A column whose spread is below this share of its mean varies by rounding alone.
CONSTANT_SPREAD = 1e-15
# So does one whose variance is below this share of the second moment that it is computed from.
CONSTANT_VARIANCE = 1e-9


class Moments(NamedTuple):
    """Weighted means and standard deviations of columns; 0 for a constant column's deviation."""

    mean: Floats
    spread: Floats


def column_moments(X: Floats, weight: Floats) -> Moments:
    """The moments of `X` under weights that sum to one."""
    mean = weight @ X
    height = BLOCK // max(min(X.shape[1], BLOCK_WIDTH), 1)

    def sums_over(tops: Any) -> Floats:
        sums = np.zeros((2, len(mean)))
        with np.errstate(over="ignore", invalid="ignore"):
            for top, left in product(tops, range(0, len(mean), BLOCK_WIDTH)):
                rows, some = slice(top, top + height), slice(left, left + BLOCK_WIDTH)
                block = X[rows, some] - mean[some]
                sums[0, some] += weight[rows] @ block
                sums[1, some] += weight[rows] @ np.square(block, out=block)
        return sums

    tops = np.arange(0, len(X), height)
    if X.size < THREADED_SIZE:
        first, second = sums_over(tops)
    else:
        # The parts do not depend on the machine, and so neither does the rounding.
        with ThreadPoolExecutor(os.cpu_count()) as threads:
            first, second = np.sum(list(threads.map(sums_over, np.array_split(tops, PARTS))), 0)
    return Moments(mean, spread_from(mean, first, second))


def spread_from(mean: Floats, first: Floats, second: Floats) -> Floats:
    """`Moments.spread`, from the first and second moments of columns less their `mean`."""
    if not np.isfinite(second).all():
        raise ValueError(
            f"X has values too large to square in column {np.argmin(np.isfinite(second))}. "
            "Rescale that column."
        )
    # The mean is off by rounding, which `first` measures.
    variance = second - first**2
    spread = np.sqrt(np.maximum(variance, 0.0))
    varies = (variance > CONSTANT_VARIANCE * second) & (spread > CONSTANT_SPREAD * np.abs(mean))
    return np.where(varies, spread, 0.0)


def centred_demand(y: Any, weight: Any) -> Any:
    """Demand less its weighted mean, and exactly zero if it is constant. NumPy or JAX."""
    reference = y[weight.argmax()]
    # The reference may be an outlier, so it is not itself subtracted: that would lose digits.
    shifted = y - (reference + (weight * (y - reference)).sum())
    return shifted - (weight * shifted).sum()


class Scaling(NamedTuple):
    """The shift and factor that standardise each feature. A constant one has the factor 0."""

    mean: Floats
    factor: Floats

    @classmethod
    def of(cls, X: Floats, weight: Floats, shrink_rare: bool = False) -> "Scaling":
        """The scaling that gives `X` mean 0 and variance 1 under `weight`.

        With `shrink_rare`, a column whose variance comes from a few rows is left smaller, so the
        ridge shrinks it more. A fit on a few rows is otherwise easily mistaken for a signal.
        """
        mean, spread = column_moments(X, weight)
        plain = cls(mean, np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0))
        if not shrink_rare:
            return plain
        kurtosis, step = np.zeros_like(mean), max(1, BLOCK // max(len(mean), 1))
        for rows in np.split(np.flatnonzero(weight), range(step, len(X), step)):
            kurtosis += weight[rows] @ np.square(np.square(plain.apply(X[rows])))
        return cls(mean, plain.factor * np.maximum(kurtosis / RARE_KURTOSIS, 1.0) ** -RARE_POWER)

    @classmethod
    def identity(cls, X: Floats, _weight: Floats) -> "Scaling":
        """The scaling that changes nothing."""
        return cls(np.zeros(X.shape[1]), np.ones(X.shape[1]))

    def undo(self, coefs: Any, intercepts: Any, features: Any) -> tuple[Floats, Any]:
        """Policies on the standardised columns `features`, rewritten for their own units."""
        coefs = coefs * self.factor[features]
        mean = self.mean[features]
        size = np.abs(intercepts) + np.abs(coefs) @ np.abs(mean)
        return coefs, zero_if_rounding(intercepts - coefs @ mean, size)

    def apply(self, X: Floats) -> Floats:
        """A standardised copy of `X`."""
        scaled = X - self.mean
        scaled *= self.factor
        return scaled
