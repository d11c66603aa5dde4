"""A series' past as the policy file holds it: a run of numbers for its demand and each column."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    NaiveDatetime,
    PlainSerializer,
    ValidationInfo,
    model_validator,
)
from pydantic_core import from_json, to_json

from nvjax.core.arrays import Floats
from nvjax.tables.demand.periods import Clock
from nvjax.tables.saved import Saved

BYTES_A_NUMBER = 8


def packed(values: Floats) -> bytes:
    """The numbers as bytes, in which all unknown ones are alike."""
    return np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()


def unpacked(data: bytes) -> Floats:
    """Undo `packed`."""
    return np.frombuffer(data, "<f8")


def _from_text(value: Any, info: ValidationInfo) -> Any:
    if info.mode != "json" or not isinstance(value, str):
        return value
    numbers = from_json(f"[{value}]", allow_inf_nan=False)
    if value.replace("null", "").strip("0123456789.,-+eE ").strip():
        raise ValueError("this must be numbers or null, with commas between them")
    values = np.array(numbers, dtype=np.float64)
    if np.isinf(values).any():
        raise ValueError("a number is too large")
    return packed(values)


def _to_text(data: bytes) -> str:
    as_list = to_json(unpacked(data).tolist(), inf_nan_mode="null").decode()
    return as_list.strip("[]").replace(".0,", ",").removesuffix(".0")


# Thousands of series have millions of numbers. So they are bytes in memory, and in a file they are
# one text such as "12,7.5,null,9", where a JSON list would take a line for each.
Numbers = Annotated[bytes, BeforeValidator(_from_text), PlainSerializer(_to_text, when_used="json")]


class Past(Saved):
    """What is known of one series, or of one of its slots, in each period from `first` on.

    Attributes:
        slot: The value of the recipe's `slot` column; empty if there is none.
        first: A date in the first period.
        demand: Unknown where there was no row, or the business was closed.
        closed: 1 where a column marked the period as closed; empty if none ever did.
        columns: The values of each `Signal` that the rule's features read, by its `key`.
    """

    slot: str = ""
    first: NaiveDatetime
    demand: Numbers
    closed: Numbers = b""
    columns: dict[str, Numbers] = {}  # noqa: RUF012 (pydantic copies it)

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        lengths = {len(run) for run in (self.demand, *self.columns.values())}
        if self.closed:
            lengths.add(len(self.closed))
        if len(lengths) > 1 or len(self.demand) % BYTES_A_NUMBER or not self.demand:
            raise ValueError("demand and each other run must be equally long, and not empty")
        return self

    @property
    def length(self) -> int:
        """The number of periods."""
        return len(self.demand) // BYTES_A_NUMBER

    def appended(self, later: "Past", clock: Clock) -> "Past":
        """Both pasts as one. A period for which `later` has a row is taken from it."""
        first_dates = np.array([self.first, later.first], "datetime64[s]")
        firsts = clock.periods(first_dates)
        own_start, later_start = firsts - firsts.min()
        length = max(own_start + self.length, later_start + later.length)

        def placed(run: bytes, start: int) -> Floats:
            values = unpacked(run)
            whole = np.full(length, np.nan)
            whole[start : start + len(values)] = values
            return whole

        has_row = ~np.isnan(placed(later.demand, later_start))
        has_row |= placed(later.closed, later_start) == 1

        def by_row(own_run: bytes, later_run: bytes) -> Floats:
            return np.where(has_row, placed(later_run, later_start), placed(own_run, own_start))

        columns = {}
        for key in self.columns | later.columns:
            old = placed(self.columns.get(key, b""), own_start)
            new = placed(later.columns.get(key, b""), later_start)
            columns[key] = packed(np.where(np.isnan(new), old, new))
        closed = np.nan_to_num(by_row(self.closed, later.closed))
        return Past(
            slot=self.slot,
            first=min(self.first, later.first),
            demand=packed(by_row(self.demand, later.demand)),
            closed=packed(closed) if closed.any() else b"",
            columns=columns,
        )
