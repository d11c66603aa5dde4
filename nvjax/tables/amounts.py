"""Amounts such as a cost or a pack size, each of which is one number or a column of them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.columns import as_numbers, find_column, get_column, matching_columns, place
from nvjax.tables.errors import TableError, check_option, is_between

# A number, or the name of a column.
Amount = float | str


class AmountKind(NamedTuple):
    """The option that gives an amount, what a message calls it, and the values that it can take."""

    option: str
    noun: str
    wanted: str = "a positive number"
    below: float = math.inf
    may_be_zero: bool = False

    def checked(self, given: Any) -> Amount:
        """An option's value, which must be a column's name or a valid number."""
        if isinstance(given, str):
            return given
        is_zero = is_between(given, -1, 1) and given == 0
        is_valid = is_between(given, 0, self.below) or (self.may_be_zero and is_zero)
        check_option(is_valid, self.option, self.wanted, given)
        return float(given)

    def allows(self, values: Floats) -> Flags:
        """Mark the valid ones."""
        is_high_enough = values >= 0 if self.may_be_zero else values > 0
        return np.asarray(is_high_enough & (values < self.below))

    def in_column(self, column: pd.Series, needed: Flags | bool = True) -> Floats:
        """A column's numbers. Those of the `needed` rows must be valid; other bad ones are NaN."""
        values = as_numbers(column)
        is_valid = self.allows(values)
        is_bad = ~is_valid & needed
        if is_bad.any():
            row = int(is_bad.argmax())
            found = "empty" if np.isnan(values[row]) else f"{values[row]:g}"
            raise TableError(
                f"{place(column, row)}: the {self.noun} is {found}, and must be {self.wanted}"
            )
        return np.where(is_valid, values, np.nan)

    def in_rows(self, amount: Amount, table: pd.DataFrame, needed: Flags | bool = True) -> Floats:
        """The amount in each row of a table."""
        if not isinstance(amount, str):
            return np.full(len(table), amount)
        self.check_has_column(table, amount)
        return self.in_column(get_column(table, amount), needed)

    def check_has_column(self, table: pd.DataFrame, name: str) -> None:
        """A text that names no column may be a mistyped number, so the message says both."""
        try:
            find_column(table, name)
        except TableError as error:
            raise TableError(
                f"{self.option} must be {self.wanted}, or a column of the table or of a side "
                f"table, but {error}"
            ) from error


SHORTAGE_COST = AmountKind("--shortage-cost", "shortage cost")
HOLDING_COST = AmountKind("--holding-cost", "holding cost")
SERVICE_LEVEL = AmountKind(
    "--service-level", "service level", "between 0 and 1, such as 0.95", below=1.0
)
PACK_SIZE = AmountKind("--pack", "pack size")
CAPACITY = AmountKind("--capacity", "capacity", "a number, 0 or more", may_be_zero=True)
CAPACITY_USE = AmountKind("--uses", "use of capacity", "a number, 0 or more", may_be_zero=True)

# The columns that hold amounts, each with its kind.
AmountColumns = Mapping[str, AmountKind]


def columns_among(amounts: Mapping[AmountKind, Amount | None]) -> dict[str, AmountKind]:
    """Those of some amounts that are columns."""
    return {amount: kind for kind, amount in amounts.items() if isinstance(amount, str)}


def check_amounts(table: pd.DataFrame, columns: AmountColumns, needed: Flags | bool = True) -> None:
    """Check those of the columns that a table has, while its rows still have their own lines."""
    for name, kind in columns.items():
        if matching_columns(table, name):
            kind.in_column(get_column(table, name), needed)
