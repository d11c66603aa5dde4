"""Terms that set a column beside its own past values."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from pydantic import AliasChoices, Field

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.columns import TypedColumns
from nvjax.tables.demand.grid import Signal
from nvjax.tables.demand.periods import Clock
from nvjax.tables.errors import quote
from nvjax.tables.features.patterns import deviation
from nvjax.tables.features.row_levels import RowLevels
from nvjax.tables.features.terms.base import GridTerm
from nvjax.tables.features.terms.past_demand import MAX_LAG

DeviationPart = Literal["whole", "above", "below", "before"]


def _share_words(relative: bool) -> str:
    """What a name adds if its value is a share of the usual value."""
    return " (as a share)" if relative else ""


def _earlier_deviation(past: RowLevels, signal: Signal, periods: int, relative: bool) -> Floats:
    """A column less its usual value, both as they were so many `periods` before each row."""
    values = past.earlier(past.levels.grid.signals[signal], periods)
    usual = past.earlier(past.levels.usual_value(signal), periods)
    return deviation(values, usual, relative)


class Deviation(GridTerm):
    """A number less its usual value: all of that, a side of it, or that of the period before.

    If `relative`, it is a share of the usual value.
    """

    reads_demand: ClassVar[bool] = False
    kind: Literal["deviation"] = "deviation"
    column: str
    relative: bool
    part: DeviationPart

    @property
    def signals(self) -> tuple[Signal, ...]:
        return (Signal(self.column),)

    def words(self, target: str, clock: Clock) -> str:
        side = self.part if self.part in ("above", "below") else "against"
        when = f" {clock.words(1, 1)} earlier" if self.part == "before" else ""
        return f"{self.column} {side} usual{_share_words(self.relative)}{when}"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        signal = Signal(self.column)
        if self.part == "before":
            return _earlier_deviation(past, signal, periods=1, relative=self.relative)
        usual = past.at(past.levels.usual_value(signal))
        change = deviation(signal.values(rows), usual, self.relative)
        if self.part == "above":
            return np.maximum(change, 0.0)
        if self.part == "below":
            return np.maximum(-change, 0.0)
        return change

    def notes(self, rows: TypedColumns) -> Iterator[str]:
        count = np.isnan(rows.numbers(self.column)).sum()
        if count:
            yield (
                f"{quote(self.column)} is empty in {count} of {len(rows.table)} rows; "
                "its usual value stands in"
            )


class LaggedColumn(GridTerm):
    """A column that is known only afterwards, less its usual value, so many `periods` earlier.

    With a `category`, it is the indicator of that. If `relative`, it is a share of the usual.
    """

    reads_demand: ClassVar[bool] = False
    kind: Literal["lagged_column"] = "lagged_column"
    column: str
    category: str | None = Field(default=None, validation_alias=AliasChoices("category", "level"))
    relative: bool
    periods: int = Field(ge=1, le=MAX_LAG)

    @property
    def signals(self) -> tuple[Signal, ...]:
        return (Signal(self.column, self.category),)

    def words(self, target: str, clock: Clock) -> str:
        (signal,) = self.signals
        when = clock.words(self.periods, self.periods)
        return f"{signal.key} against usual{_share_words(self.relative)} {when} earlier"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        (signal,) = self.signals
        return _earlier_deviation(past, signal, periods=self.periods, relative=self.relative)


class FlagBefore(GridTerm):
    """1 where a column of 0 and 1 was 1 in the period before, or held the `category`."""

    reads_demand: ClassVar[bool] = False
    is_indicator: ClassVar[bool] = True
    kind: Literal["flag_before"] = "flag_before"
    column: str
    category: str | None = Field(default=None, validation_alias=AliasChoices("category", "level"))

    @property
    def signals(self) -> tuple[Signal, ...]:
        return (Signal(self.column, self.category),)

    def words(self, target: str, clock: Clock) -> str:
        (signal,) = self.signals
        return f"{signal.key} {clock.words(1, 1)} earlier"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        (signal,) = self.signals
        flags = past.levels.grid.signals[signal]
        return np.nan_to_num(past.earlier(flags, periods=1))


class ClosedBefore(GridTerm):
    """1 where a column marked the period before as closed."""

    reads_demand: ClassVar[bool] = False
    is_indicator: ClassVar[bool] = True
    kind: Literal["closed_before"] = "closed_before"

    def words(self, target: str, clock: Clock) -> str:
        return f"it was closed {clock.words(1, 1)} earlier"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Flags:
        closed = past.levels.grid.closed.astype(float)
        return np.asarray(past.earlier(closed, periods=1) == 1)
