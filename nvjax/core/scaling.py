"""The moments of features, and the shift and factor that standardise them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.runtime.precision import array_module, zero_if_rounding
from nvjax.core.runtime.threads import BLOCK, for_blocks
from nvjax.core.storage.access import storage_of
from nvjax.core.storage.base import Storage

# A column counts as rare above this kurtosis: twice the normal's, and just above that of a weekday
# indicator.
RARE_KURTOSIS = 6.0
# A rare column is divided by its kurtosis over that one, to this power. It did best on the training
# periods of Yaz and Bakery.
RARE_POWER = 0.3
# A block has at least this many rows, so that the blocks' sums are far smaller than `X`.
FEWEST_BLOCK_ROWS = 64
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
    storage = storage_of(X)
    if storage is not None:
        centred, mean = storage.centred(weight)
        return Moments(mean, centred_spread(centred, mean, weight))
    mean = weight @ X
    sums_from_row: dict[int, Floats] = {}

    def add_up(rows: slice) -> None:
        block = X[rows] - mean
        first = weight[rows] @ block
        second = weight[rows] @ np.square(block, out=block)
        sums_from_row[rows.start] = np.stack([first, second])

    for_blocks(add_up, count=len(X), numbers_each=len(mean), least=FEWEST_BLOCK_ROWS)
    # Threads finish in any order, which must not change the rounding.
    in_order = [sums_from_row[row] for row in sorted(sums_from_row)]
    first, second = np.sum(in_order, axis=0)
    return Moments(mean, spread_from(mean, first, second))


def centred_spread(centred: Storage, mean: Floats, weight: Floats) -> Floats:
    """`Moments.spread` of stored columns, off which their `mean` was taken."""
    first = centred.products(weight[:, None])[:, 0]
    return spread_from(mean, first, second=centred.power_sums(weight, 2))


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


def on_heaviest_row(values: Any, weight: Any) -> Any:
    """The first of the rows of `values` that have the most weight. NumPy or JAX."""
    if array_module(values, weight) is np:
        return values[weight.argmax()]
    # To index rows that are sharded, the compiler would first copy them all to every device.
    is_heaviest = jnp.arange(len(weight)) == weight.argmax()
    return jnp.where(is_heaviest.reshape(-1, *[1] * (values.ndim - 1)), values, 0).sum(axis=0)


def centred_demand(y: Any, weight: Any) -> Any:
    """Demand less its weighted mean, and exactly zero if it is constant. NumPy or JAX."""
    reference = on_heaviest_row(y, weight)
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
        factor = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
        standard = cls(mean, factor)
        if not shrink_rare:
            return standard
        rarity = np.maximum(_kurtosis(X, weight, standard) / RARE_KURTOSIS, 1.0)
        return cls(mean, factor * rarity**-RARE_POWER)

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

    def apply(self, X: Any) -> Any:
        """A standardised copy of `X`. A stored one is not copied, and stays stored."""
        storage = storage_of(X)
        if storage is not None:
            return storage.scaled(self.mean, self.factor)
        scaled = X - self.mean
        scaled *= self.factor
        return scaled


def _kurtosis(X: Floats, weight: Floats, standard: Scaling) -> Floats:
    """The kurtosis of each column of `X`, which `standard` standardises."""
    storage = storage_of(X)
    if storage is not None:
        centred, _ = storage.centred(weight)
        return centred.scaled(0 * standard.mean, standard.factor).power_sums(weight, 4)
    kurtosis = np.zeros_like(standard.mean)
    block_rows = max(1, BLOCK // max(len(kurtosis), 1))
    block_starts = range(block_rows, len(X), block_rows)
    for rows in np.split(np.flatnonzero(weight), block_starts):
        kurtosis += weight[rows] @ np.square(np.square(standard.apply(X[rows])))
    return kurtosis
