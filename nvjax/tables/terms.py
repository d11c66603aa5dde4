"""The base features of a recipe, and their values on a table. A feature multiplies terms."""

from datetime import datetime
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, NaiveDatetime, model_validator

from nvjax.tables.columns import (
    Dates,
    Flags,
    Floats,
    Integers,
    as_dates,
    as_labels,
    as_numbers,
    fold,
    get_column,
)
from nvjax.tables.history import Saved

CalendarPart = Literal["weekday", "month", "hour"]

# Spelt out because the standard library's names follow the locale, and saved names must not.
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
CALENDAR_NAMES = {"weekday": WEEKDAYS, "month": MONTHS, "hour": tuple(map(str, range(24)))}
SECONDS_A_YEAR = 365.25 * 86400
# Far beyond any real lag (19 years of minutes), and far inside the range of a record's key.
MAX_LAG = 10**7


def calendar_part(dates: Dates, part: CalendarPart) -> Integers:
    """Give each date's weekday (Monday is 0), month (January is 0) or hour."""
    if part == "weekday":
        # NumPy's day 0 is a Thursday.
        return (dates.astype("datetime64[D]").astype(np.int64) + 3) % 7
    unit, cycle = ("datetime64[M]", 12) if part == "month" else ("datetime64[h]", 24)
    return dates.astype(unit).astype(np.int64) % cycle


class Rows:
    """A table whose columns are converted once, however many terms read them."""

    def __init__(self, table: pd.DataFrame, date: str | None) -> None:
        self.table = table
        self._date = date
        self._numbers: dict[str, Floats] = {}
        self._labels: dict[str, tuple[Integers, list[str]]] = {}

    @cached_property
    def dates(self) -> Dates:
        """The date column."""
        assert self._date is not None
        return as_dates(get_column(self.table, self._date))

    def numbers(self, column: str) -> Floats:
        """Return `as_numbers` of a column."""
        if column not in self._numbers:
            self._numbers[column] = as_numbers(get_column(self.table, column))
        return self._numbers[column]

    def labels(self, column: str) -> tuple[Integers, list[str]]:
        """Return `as_labels` of a column."""
        if column not in self._labels:
            self._labels[column] = as_labels(get_column(self.table, column))
        return self._labels[column]


class Number(Saved):
    """A column's value, or `fill` (the training median) where the cell is empty."""

    kind: Literal["number"] = "number"
    column: str
    fill: float

    @property
    def name(self) -> str:
        return self.column

    def values(self, rows: Rows) -> Floats:
        numbers = rows.numbers(self.column)
        return np.where(np.isnan(numbers), self.fill, numbers)


class Level(Saved):
    """1 where a column holds `level`, whatever its case. The level "" is the empty cell."""

    kind: Literal["level"] = "level"
    column: str
    level: str

    @property
    def name(self) -> str:
        return f"{self.column} = {self.level}" if self.level else f"{self.column} is missing"

    def values(self, rows: Rows) -> Flags:
        codes, labels = rows.labels(self.column)
        key = fold(self.level)
        return np.array([fold(label) == key for label in labels], dtype=bool)[codes]


class Calendar(Saved):
    """1 where the date's `part` is `value`, counted from Monday, January or midnight as 0."""

    kind: Literal["calendar"] = "calendar"
    part: CalendarPart
    value: int = Field(ge=0)

    @model_validator(mode="after")
    def _check_value(self) -> Self:
        if self.value >= len(CALENDAR_NAMES[self.part]):
            raise ValueError(f"there is no {self.part} {self.value}")
        return self

    @property
    def name(self) -> str:
        return f"{self.part} is {CALENDAR_NAMES[self.part][self.value]}"

    def values(self, rows: Rows) -> Flags:
        return np.asarray(calendar_part(rows.dates, self.part) == self.value)


class Trend(Saved):
    """Years since `start`. It stops at `end`, so that an old policy's orders cannot run away."""

    kind: Literal["trend"] = "trend"
    start: NaiveDatetime
    end: NaiveDatetime

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.end <= self.start:
            raise ValueError("a trend must end after it starts")
        return self

    @property
    def name(self) -> str:
        return f"years since {self.start.date()}"

    def values(self, rows: Rows) -> Floats:
        seconds = rows.dates.astype(np.int64) - _seconds(self.start)
        return np.clip(seconds, 0, _seconds(self.end) - _seconds(self.start)) / SECONDS_A_YEAR


def _seconds(moment: datetime) -> int:
    return int(np.datetime64(moment, "s").astype(np.int64))


class PastDemand(Saved):
    """Mean demand from `farthest` to `nearest` periods before the row: a lag if they are equal."""

    kind: Literal["past_demand"] = "past_demand"
    nearest: int = Field(ge=1)
    farthest: int = Field(le=MAX_LAG)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.farthest < self.nearest:
            raise ValueError("farthest must be at least nearest")
        return self


Term = Annotated[Number | Level | Calendar | Trend | PastDemand, Field(discriminator="kind")]
