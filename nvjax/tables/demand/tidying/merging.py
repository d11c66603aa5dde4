"""One value of each column for a group of rows, such as the lines of a day."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.columns import as_flags, as_numbers
from nvjax.tables.demand.tidying.shape import TableShape


class Groups(NamedTuple):
    """The group of each row, and the first row of each group, as `group_numbers` finds them."""

    numbers: Integers
    firsts: Integers

    @property
    def sizes(self) -> Integers:
        """The number of rows in each group."""
        return np.bincount(self.numbers)

    def sums(self, values: Floats) -> Floats:
        """The sum of each group's known values; NaN if it has none."""
        known = ~np.isnan(values)
        sums = np.bincount(self.numbers, np.where(known, values, 0.0))
        return np.where(np.bincount(self.numbers, known) > 0, sums, np.nan)

    def varying(self, column: pd.Series) -> int:
        """In how many groups a column has more than one value."""
        codes = pd.factorize(column)[0]
        return len(pd.unique(self.numbers[codes != codes[self.firsts][self.numbers]]))


def merged(
    column: pd.Series, groups: Groups, shape: TableShape, weight: Floats | float = 1.0
) -> pd.Series:
    """A column's value in each group: the weighted mean of numbers, and the first of any text.

    A group is closed only if all its rows are. It is out of stock, or sold out, if any row is.
    """
    first, name = column.iloc[groups.firsts], str(column.name)
    if name in shape.flags:
        usual = shape.flags[name]
        unusual = np.bincount(groups.numbers, as_flags(column, usual) != usual)
        needed = groups.sizes if name in (shape.closed, shape.open) else 1
        return pd.Series((unusual >= needed) != usual, first.index)
    if column.dtype.kind not in "biuf" or not groups.varying(column):
        return first
    values = as_numbers(column)
    total = groups.sums(np.where(np.isnan(values), np.nan, weight))
    return pd.Series(groups.sums(values * weight) / total, first.index)
