"""One value of each column for a group of rows, such as the lines of a day."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import as_flags, as_numbers
from nvjax.tables.demand.keys import group_numbers, series_numbers
from nvjax.tables.demand.tidying.shape import TableShape


class Groups(NamedTuple):
    """The group of each row, and the first row of each group, as `group_numbers` finds them."""

    numbers: Integers
    firsts: Integers

    @classmethod
    def of_codes(cls, codes: Iterable[Integers], rows: int) -> Self:
        """Group the rows that agree in all the codes."""
        numbers, firsts = group_numbers(codes, rows)
        return cls(numbers=numbers, firsts=firsts)

    @classmethod
    def of_columns(cls, frame: pd.DataFrame, names: Sequence[str]) -> Self:
        """Group the rows that have the same labels in these columns."""
        numbers, firsts = series_numbers(frame, names)
        return cls(numbers=numbers, firsts=firsts)

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.firsts)

    @property
    def are_single_rows(self) -> bool:
        """Whether no group has several rows."""
        return self.n_groups == len(self.numbers)

    @property
    def sizes(self) -> Integers:
        """The number of rows in each group."""
        return np.bincount(self.numbers)

    def sums(self, values: Floats) -> Floats:
        """The sum of each group's known values; NaN if it has none."""
        known = ~np.isnan(values)
        sums = np.bincount(self.numbers, weights=np.where(known, values, 0.0))
        has_known = np.bincount(self.numbers, weights=known) > 0
        return np.where(has_known, sums, np.nan)

    def differs_from_first(self, codes: Integers) -> Flags:
        """Mark the rows whose code is not that of their group's first row."""
        first_codes = codes[self.firsts]
        return np.asarray(codes != first_codes[self.numbers])

    def varying(self, column: pd.Series) -> int:
        """In how many groups a column has more than one value."""
        codes, _ = pd.factorize(column)
        return len(pd.unique(self.numbers[self.differs_from_first(codes)]))


def merged(
    column: pd.Series, groups: Groups, shape: TableShape, weight: Floats | float = 1.0
) -> pd.Series:
    """A column's value in each group: the weighted mean of numbers, and the first of any text.

    A group is closed only if all its rows are. It is out of stock, or sold out, if any row is.
    """
    first = column.iloc[groups.firsts]
    name = str(column.name)
    if name in shape.flags:
        usual = shape.flags[name]
        unusual_rows = np.bincount(groups.numbers, weights=as_flags(column, usual) != usual)
        needed_rows = groups.sizes if name in (shape.closed, shape.open) else 1
        flags = np.where(unusual_rows >= needed_rows, not usual, usual)
        return pd.Series(flags, index=first.index)
    if column.dtype.kind not in "biuf" or not groups.varying(column):
        return first
    values = as_numbers(column)
    total_weight = groups.sums(np.where(np.isnan(values), np.nan, weight))
    return pd.Series(groups.sums(values * weight) / total_weight, index=first.index)
