"""Columns that need not be given for periods to come, because the series or the date gives them.

A product's group is one, and so are a quarter and the name of the weekday.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Integers
from nvjax.tables.columns import TypedColumns, get_column
from nvjax.tables.demand.keys import Key, folded, series_numbers, split_series
from nvjax.tables.saved import Saved

DatePart = Literal["weekday", "hour", "quarter", "month", "week", "day", "year"]
Cell = bool | int | float | str | None
# A column that is no copy of a part of the date follows it if it has done so for this many turns.
# With fewer, a price that changes on the first of each month would pass for a name of the month.
FEWEST_TURNS: dict[DatePart, int] = {"weekday": 4, "hour": 4, "quarter": 2, "month": 2}


def _part_of(dates: Dates, part: DatePart) -> Integers:
    """The number of each date's part. Monday is 0, and weeks are ISO weeks."""
    codes, distinct = pd.factorize(dates)
    days = pd.DatetimeIndex(distinct)
    if part == "week":
        return days.isocalendar()["week"].to_numpy(np.int64)[codes]
    numbers = days.day_of_week if part == "weekday" else getattr(days, part)
    return np.asarray(numbers, np.int64)[codes]


class FixedColumn(Saved):
    """A column whose value in a row follows from the row's series, or from a part of its date.

    Attributes:
        values: The value for each series' folded key, or for each number of the part, as a key of
            one text. It is empty if the column holds the part's own number.
    """

    column: str
    given_by: Literal["series"] | DatePart
    values: tuple[tuple[Key, Cell], ...] = ()

    def covers(self, rows: TypedColumns, by: Sequence[str]) -> bool:
        """Whether its value is known for every row. It is not for a new series, say."""
        if self.given_by != "series" and not self.values:
            return True
        return _groups(rows, by, self.given_by).keys() <= dict(self.values).keys()

    def cells(self, rows: TypedColumns, by: Sequence[str]) -> pd.Series:
        """Its value in each row; empty where that is not known."""
        if self.given_by != "series" and not self.values:
            return pd.Series(_part_of(rows.dates, self.given_by), rows.table.index)
        known = dict(self.values)
        cells = np.empty(len(rows.table), object)
        for key, positions in _groups(rows, by, self.given_by).items():
            value = known.get(key)
            cells[positions] = np.nan if value is None else value
        return pd.Series(cells, rows.table.index).infer_objects()

    def updated(self, later: TypedColumns, by: Sequence[str]) -> "FixedColumn":
        """With the last values that a later table has for its series, which may be new ones."""
        if self.given_by != "series" or not all(map(later.has, (self.column, *by))):
            return self
        column = get_column(later.table, self.column)
        values = dict(self.values)
        for key, positions in _groups(later, by, "series").items():
            filled = column.iloc[positions].dropna()
            if len(filled):
                values[key] = plain_cell(filled.iloc[-1])
        return self.model_copy(update={"values": tuple(values.items())})


def plain_cell(cell: object) -> Cell:
    """A cell as JSON can hold it."""
    value = cell.item() if isinstance(cell, np.generic) else cell
    if pd.isna([value])[0]:
        return None
    return value if isinstance(value, bool | int | float) else str(value)


def _groups(
    rows: TypedColumns, by: Sequence[str], given_by: Literal["series"] | DatePart
) -> dict[Key, Integers]:
    """The positions of the rows for each key of `FixedColumn.values`."""
    if given_by == "series":
        return {folded(key): positions for key, positions in split_series(rows.table, by).items()}
    numbers = _part_of(rows.dates, given_by)
    return {(str(number),): np.flatnonzero(numbers == number) for number in np.unique(numbers)}


def _is_constant_within(groups: Integers, codes: Integers) -> bool:
    one_code_of_group = np.zeros(groups.max() + 1, codes.dtype)
    one_code_of_group[groups] = codes
    return bool((one_code_of_group[groups] == codes).all())


def _with_values(
    rows: TypedColumns, name: str, by: Sequence[str], given_by: Literal["series"] | DatePart
) -> FixedColumn:
    column = get_column(rows.table, name)
    groups = _groups(rows, by, given_by)
    values = tuple(
        (key, plain_cell(column.iloc[positions[0]])) for key, positions in groups.items()
    )
    return FixedColumn(column=name, given_by=given_by, values=values)


def given_by_date(rows: TypedColumns, name: str) -> FixedColumn | None:
    """How a part of the date gives a column, if one does."""
    column = get_column(rows.table, name)
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    date_codes, dates = pd.factorize(rows.dates, sort=True)
    if len(distinct) < 2 or not _is_constant_within(date_codes, codes):
        return None
    row_of_date = np.zeros(len(dates), np.int64)
    row_of_date[date_codes] = np.arange(len(column))
    cells = [plain_cell(cell) for cell in column.iloc[row_of_date]]
    for part in get_args(DatePart):
        if cells == _part_of(dates, part).tolist():
            return FixedColumn(column=name, given_by=part)
    for part, fewest_turns in FEWEST_TURNS.items():
        numbers = _part_of(dates, part)
        turns = (np.count_nonzero(np.diff(numbers)) + 1) / len(np.unique(numbers))
        if turns >= fewest_turns and _is_constant_within(numbers, codes[row_of_date]):
            return _with_values(rows, name, by=(), given_by=part)
    return None


def find_fixed_columns(
    tables: Sequence[TypedColumns], names: Iterable[str], by: Sequence[str]
) -> tuple[FixedColumn, ...]:
    """Those of some columns that the series or the date gives, in all of some dated tables."""
    date = tables[0].date
    names = [name for name in dict.fromkeys(names) if name not in (date, *by)]
    if date is None or not names:
        return ()
    rows = TypedColumns(pd.concat([each.table[[date, *by, *names]] for each in tables]), date)
    series, _ = series_numbers(rows.table, by)
    found = []
    for name in names:
        codes, _ = pd.factorize(rows.table[name], use_na_sentinel=False)
        if _is_constant_within(series, codes):
            found.append(_with_values(rows, name, by, "series"))
            continue
        by_date = given_by_date(rows, name)
        if by_date is not None:
            found.append(by_date)
    return tuple(found)
