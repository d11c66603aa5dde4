"""The sales that were added to a policy after its fit, as the tidy rows that they came in.

They stay rows, with the columns that the rules read, so that the orders for them can be worked out
again. Scores and the tracking of a service level need that.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from pydantic import NaiveDatetime, model_validator

from nvjax.tables.demand.past import BYTES_A_NUMBER, Numbers, packed, unpacked
from nvjax.tables.demand.tidying.fixed_columns import Cell, plain_cell
from nvjax.tables.policy.scores import Score
from nvjax.tables.saved import Saved

# The column that tells, within a period, which rows came in one table. It holds the number of the
# first of their series among that period's, from 1, or `FILLED`. No user's file has it.
PART = "part of the period's sales"
# The part of a row that no table gave.
FILLED = 0


class SavedColumn(Saved):
    """A column of numbers or, if it has `cells`, of positions among those."""

    name: str
    cells: tuple[Cell, ...] | None = None
    numbers: Numbers

    @model_validator(mode="after")
    def _check_positions(self) -> Self:
        if self.cells is not None:
            positions = unpacked(self.numbers)
            if not np.isin(positions, np.arange(len(self.cells))).all():
                raise ValueError("a number is no position among the cells")
        return self

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        """Dates become texts."""
        name = str(column.name)
        if column.dtype.kind in "iuf":
            return cls(name=name, numbers=packed(column.to_numpy(float, na_value=np.nan)))
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        cells = tuple(map(plain_cell, distinct))
        return cls(name=name, cells=cells, numbers=packed(codes.astype(float)))

    def values(self) -> pd.Series:
        """Undo `of`."""
        numbers = unpacked(self.numbers)
        if self.cells is None:
            return pd.Series(numbers)
        cells = pd.Series([np.nan if cell is None else cell for cell in self.cells], dtype=object)
        return cells.infer_objects().iloc[numbers.astype(np.int64)].reset_index(drop=True)


class LaterSales(Saved):
    """Tidy rows, column by column.

    Attributes:
        last_date: The last date for which they say anything about sales.
        score: That of the policy's orders for those of them that come after its training data.
    """

    last_date: NaiveDatetime | None
    score: Score | None = None
    columns: tuple[SavedColumn, ...]

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        lengths = {len(column.numbers) for column in self.columns}
        if len(lengths) > 1 or any(length % BYTES_A_NUMBER for length in lengths):
            raise ValueError("the columns must be equally long")
        return self

    def check_columns(self, date: str | None, others: Sequence[str]) -> None:
        """Refuse rows without readable dates, or without some other columns."""
        columns = {column.name: column for column in self.columns}
        if date is None or not columns.keys() >= {date, PART, *others}:
            raise ValueError("the later sales lack one of their columns")
        dates = np.array(columns[date].cells or [None], "datetime64[s]")
        if np.isnat(dates).any():
            raise ValueError("a row of the later sales has no date")

    def frame(self, date: str) -> pd.DataFrame:
        """The rows, with dates in the column `date`."""
        frame = pd.DataFrame({column.name: column.values() for column in self.columns})
        codes, texts = pd.factorize(frame[date])
        frame[date] = np.array(texts, "datetime64[s]")[codes]
        return frame
