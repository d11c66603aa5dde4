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
from nvjax.tables.saved import Saved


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
    if np.isinf(values := np.array(numbers, dtype=np.float64)).any():
        raise ValueError("a number is too large")
    return packed(values)


def _to_text(data: bytes) -> str:
    text = to_json(unpacked(data).tolist(), inf_nan_mode="null").decode()
    return (text[1:-1] + ",").replace(".0,", ",")[:-1]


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
        runs = (self.demand, self.closed or self.demand, *self.columns.values())
        if len(set(map(len, runs))) > 1 or len(self.demand) % 8 or not self.demand:
            raise ValueError("demand, closed and each column must be equally long, and not empty")
        return self
