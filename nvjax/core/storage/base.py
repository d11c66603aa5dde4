"""What the solvers need of a matrix: products with all columns, and a few columns in full."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Floats, Indices


class Extremes(NamedTuple):
    """The range of each column."""

    lowest: Floats
    highest: Floats


@dataclass(frozen=True, eq=False)
class Storage(ABC):
    """The matrix `(values - shift) * factor`, which is never formed.

    `shift` and `factor` have an entry for each feature, and no factor is negative.
    """

    # How a message describes such a matrix.
    kind: ClassVar[str]
    values: Any
    shift: Floats
    factor: Floats

    @classmethod
    def of(cls, values: Any) -> Self:
        """The matrix `values` as it is."""
        features = values.shape[1]
        return cls(values, shift=np.zeros(features), factor=np.ones(features))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of features."""
        rows, features = self.values.shape
        return rows, features

    @property
    @abstractmethod
    def host_numbers(self) -> int:
        """How many float64 numbers would take as much of the host's memory."""

    @property
    @abstractmethod
    def rounding(self) -> Floats:
        """How many times the rounding error of a dense product each of `products` may have."""

    def scaled(self, shift: Floats, factor: Floats) -> Self:
        """The matrix `(self - shift) * factor`."""
        own_shift = np.divide(shift, self.factor, out=np.zeros_like(shift), where=self.factor > 0)
        return replace(self, shift=self.shift + own_shift, factor=self.factor * factor)

    def centred(self, weight: Floats) -> tuple[Self, Floats]:
        """The matrix less its columns' means under weights that sum to one; and those means."""
        mean = self.of_values().products(weight[:, None])[:, 0]
        return self._shifted_by(mean, weight), (mean - self.shift) * self.factor

    def of_values(self) -> Self:
        """The matrix without its shift and factor."""
        return replace(self, shift=np.zeros_like(self.shift), factor=np.ones_like(self.factor))

    def _shifted_by(self, mean: Floats, weight: Floats) -> Self:
        """The matrix `(values - mean) * factor`, where `mean` is that under `weight`."""
        return replace(self, shift=mean)

    @abstractmethod
    def of_rows(self, chosen: Indices) -> Self:
        """The matrix of some of the rows, which may be repeated."""

    @abstractmethod
    def write_columns(self, chosen: Indices, out: Float[Any, "chosen rows"]) -> None:
        """Write each of the `chosen` columns to a row of `out`."""

    @abstractmethod
    def products(self, vectors: Float[Any, "rows vectors"]) -> Float[Any, "features vectors"]:
        """Each column times each of the `vectors`."""

    @abstractmethod
    def power_sums(self, weight: Floats, power: int) -> Floats:
        """The weighted sum of each column's entries to this `power`."""

    @abstractmethod
    def extremes(self) -> Extremes:
        """The range of each column, over all rows."""
