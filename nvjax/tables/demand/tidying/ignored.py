"""Dates that say nothing about demand, such as those of a lockdown or of panic buying."""

import datetime
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import model_validator

from nvjax.core.arrays import Dates, Flags
from nvjax.tables.errors import TableError, quote
from nvjax.tables.saved import Saved

# Days as a user gives them: texts such as "2020-03-15..2020-05-01" or "2020-12-24", or dates.
GivenDays = str | datetime.date | Sequence[str | datetime.date]


class DayRange(Saved):
    """The days from `first` to `last`, both included."""

    first: datetime.date
    last: datetime.date

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.last < self.first:
            raise ValueError("last must not be before first")
        return self

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}..{self.last}"

    def overlaps(self, starts: Dates, ends: Dates) -> Flags:
        """Whether it has any of the days from each of the `starts` to each of the `ends`."""
        starts_in_time = starts.astype("datetime64[D]") <= np.datetime64(self.last)
        return np.asarray(starts_in_time & (ends >= np.datetime64(self.first)))


def _day_range(text: str) -> DayRange:
    first, separator, last = text.partition("..")
    try:
        first_day = datetime.date.fromisoformat(first.strip())
        last_day = datetime.date.fromisoformat(last.strip()) if separator else first_day
    except ValueError as error:
        raise TableError(
            "--ignore must be a date or a range of dates, such as 2020-03-15..2020-05-01, "
            f"not {quote(text)}"
        ) from error
    if last_day < first_day:
        raise TableError(f"--ignore {quote(text)} ends before it starts")
    return DayRange(first=first_day, last=last_day)


def day_ranges(given: GivenDays | None) -> tuple[DayRange, ...]:
    """The ranges that `--ignore` names. A text may list several, with commas between them."""
    if given is None:
        return ()
    entries = given if isinstance(given, list | tuple) else [given]
    texts: list[str] = []
    for entry in entries:
        if isinstance(entry, datetime.date):
            texts.append(entry.isoformat().partition("T")[0])
        else:
            texts += str(entry).split(",")
    return tuple(map(_day_range, texts))
