"""Reading a column's cells as dates, all with the same order of day, month and year."""

import re
from datetime import date, datetime
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates
from nvjax.tables.errors import TableError
from nvjax.tables.files.dates import (
    Readings,
    certain,
    number_as_date,
    split_date,
    split_label,
    without_time,
)
from nvjax.tables.files.distinct_cells import TRIAL_CELLS, Choice, DistinctCells
from nvjax.tables.files.period_styles import PeriodStyle, learn_date_style, spread_sample
from nvjax.tables.files.read_options import DATE_ORDERS, DateOrder

_NAME_AND_TWO_DIGITS = re.compile(r"[^\W\d_]{3,}\W{0,2}\d\d")


class DateCells:
    """The cells of a column that can be read as dates.

    Args:
        cells: The column.
        expected: Whether dates are expected, so that 20240131, 45322 and Q1 2024 count as well.
        day_zero: The day from which dates are counted if they are stored as numbers.

    Attributes:
        style: Once they are `converted`, how the dates were spelt, unless like 2024-01-31.
    """

    def __init__(self, cells: DistinctCells, *, expected: bool, day_zero: datetime) -> None:
        self._cells = cells
        self._expected = expected
        self._day_zero = day_zero
        self.style: PeriodStyle | None = None

    def _read(self, index: int) -> Readings | None:
        value = self._cells.values[index]
        if isinstance(value, date):
            return certain(value)
        text = self._cells.texts[index]
        if not self._expected:
            return split_date(text)
        return number_as_date(text, self._day_zero) or split_date(text) or split_label(text)

    def any_near_start(self) -> bool:
        """Whether one of the first cells is a date. This spares parsing a column of text."""
        return any(map(self._read, self._cells.used[:TRIAL_CELLS]))

    @cached_property
    def readings(self) -> dict[int, Readings]:
        """Each cell that is a date, by its index."""
        readings = {}
        for index in self._cells.used:
            reading = self._read(index)
            if reading is not None:
                readings[index] = reading
        return readings

    def _dates_in(self, order: DateOrder) -> list[datetime]:
        """The dates of the cells that are valid in this order."""
        return [each.by_order[order] for each in self.readings.values() if order in each.by_order]

    def valid_orders(self) -> list[DateOrder]:
        """The orders in which every date is valid."""
        spans = {}
        for order in DATE_ORDERS:
            dates = self._dates_in(order)
            if dates and len(dates) == len(self.readings):
                spans[order] = max(dates) - min(dates)
        # 13/01/24 could be in 2013, but that is believed only if it brings the dates closer.
        other_spans = [span for order, span in spans.items() if order != "ymd"]
        if "ymd" in spans and any(span <= spans["ymd"] for span in other_spans):
            del spans["ymd"]
        return list(spans)

    def converted(self, choice: Choice[DateOrder]) -> pd.Series:
        """The date in each different cell."""
        cells = self._cells
        for index in cells.used:
            if index not in self.readings:
                raise cells.refusal(index, "is not a date like 2024-01-31")
        self._check_has_years()
        order = choice.given or self._choose_order(choice)
        dates: list[datetime | None] = [None] * len(cells.texts)
        for index, reading in self.readings.items():
            if order not in reading.by_order:
                raise cells.refusal(index, f"is not a date in the --date-order {order}")
            dates[index] = reading.by_order[order]
        self._check_not_swapped(order)
        if any(reading.zoned for reading in self.readings.values()):
            cells.note("is read as clock times, without their time zones")
        values = np.array(dates, dtype="datetime64[s]")
        self.style = self._find_style(values)
        return pd.Series(values)

    def _find_style(self, dates: Dates) -> PeriodStyle | None:
        cells = self._cells
        if not cells.used:
            return None
        sample = [cells.used[position] for position in spread_sample(len(cells.used))]
        labels = [without_time(cells.texts[index]) for index in sample]
        return learn_date_style(str(cells.column.name), labels, dates[sample])

    def _check_has_years(self) -> None:
        """Jan-21 is read as a month. But if Jan-22 and Jan-23 follow, they are days."""
        texts = self._cells.texts
        short = [index for index in self.readings if _NAME_AND_TWO_DIGITS.fullmatch(texts[index])]
        months = [texts[index][:-2] for index in short]
        same_month = [earlier == later for earlier, later in pairwise(months)]
        if len(same_month) > 1 and np.mean(same_month) > 0.5:
            raise self._cells.refusal(short[0], "seems to be a day without its year")

    def _check_not_swapped(self, order: DateOrder) -> None:
        """Refuse dates that a spreadsheet imported in the wrong order.

        It then swaps day and month where the day is at most 12, and leaves the others as text.
        """
        stored_days = []
        left_as_text = []
        for index, reading in self.readings.items():
            if isinstance(self._cells.values[index], date):
                stored_days.append(reading.by_order[order].day)
            elif len(reading.by_order) == 1:
                left_as_text.append(index)
        if left_as_text and len(stored_days) > 1 and max(stored_days) <= 12:
            raise TableError(
                f"{self._cells.show(left_as_text[0])} is text among dates whose day and month a "
                "spreadsheet may have swapped; import the original file again with the right "
                "date order"
            )

    def _differing(self, orders: list[DateOrder]) -> list[int]:
        """The cells that mean different dates in these orders."""
        differing = []
        for index, reading in self.readings.items():
            meanings = {reading.by_order[order] for order in orders}
            if len(meanings) > 1:
                differing.append(index)
        return differing

    def _choose_order(self, choice: Choice[DateOrder]) -> DateOrder:
        """The order of a column for which the user gave none."""
        cells = self._cells
        orders = self.valid_orders()
        if not orders:
            # The order that fits the most cells, so that the message names one of the few.
            return max(DATE_ORDERS, key=lambda order: len(self._dates_in(order)))
        if choice.likely == "ymd" and len(self._dates_in("ymd")) == len(self.readings):
            # With this to support it, the year may come first even if that spreads the dates.
            orders.append("ymd")
            unclear = [index for index, each in self.readings.items() if each.depends_on_order]
        else:
            unclear = self._differing(orders)
        if not unclear:
            return orders[0]
        if choice.likely is not None and choice.likely in orders:
            if choice.reason:
                cells.note(f"is read in the date order {choice.likely}, {choice.reason}")
            return choice.likely
        have_dots = all(cells.texts[index].count(".") >= 2 for index in unclear)
        if orders == ["dmy", "mdy"] and have_dots:
            cells.note("is read day first, as dates with dots are; --date-order overrides that")
            return "dmy"
        example = self.readings[unclear[0]]
        meanings = " or ".join(str(example.by_order[order].date()) for order in orders)
        raise TableError(
            f"{cells.show(unclear[0])} could be {meanings}; "
            f"say which with --date-order {' or '.join(orders)}"
        )
