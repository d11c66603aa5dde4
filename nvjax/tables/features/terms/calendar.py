"""The indicator of a weekday, a month or an hour."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from nvjax.core.arrays import Flags
from nvjax.tables.columns import fold
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.sources import MIN_ROWS, CalendarPart, TermSources, calendar_part
from nvjax.tables.features.terms.base import BaseTerm, TermInputs
from nvjax.tables.files.calendar_words import MONTHS, WEEKDAYS

HOURS = tuple(str(hour) for hour in range(24))
CALENDAR_NAMES = {"weekday": WEEKDAYS, "month": MONTHS, "hour": HOURS}


class Calendar(BaseTerm):
    """1 where the date's `part` is `value`, counted from Monday, January or midnight as 0."""

    is_indicator: ClassVar[bool] = True
    kind: Literal["calendar"] = "calendar"
    part: CalendarPart
    value: int = Field(ge=0)

    @model_validator(mode="after")
    def _check_value(self) -> Self:
        if self.value >= len(CALENDAR_NAMES[self.part]):
            raise ValueError(f"there is no {self.part} {self.value}")
        return self

    @classmethod
    def propose(cls, sources: TermSources) -> Iterator[Self]:
        for part, values in sources.calendar.items():
            counts = np.bincount(values)
            is_common = counts >= MIN_ROWS
            is_constant = counts == len(values)
            for value in np.flatnonzero(is_common & ~is_constant):
                yield cls(part=part, value=int(value))

    def name(self, target: str, clock: Clock | None) -> str:
        return f"{self.part} is {CALENDAR_NAMES[self.part][self.value]}"

    def values(self, inputs: TermInputs) -> Flags:
        return np.asarray(calendar_part(inputs.rows.dates, self.part) == self.value)

    def belongs_to(self, name: str) -> bool:
        return self.part == fold(name)
