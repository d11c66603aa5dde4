"""A column as its different cells, so that each is parsed once however often it occurs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from nvjax.tables.columns import clean_text, place, whole_as_int
from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.numerals import is_blank

T = TypeVar("T")

# A column is text if none of its first so many different cells is a number or a date.
TRIAL_CELLS = 200


@dataclass(frozen=True, kw_only=True)
class Choice(Generic[T]):
    """What settles a column that its own cells leave ambiguous.

    Attributes:
        given: The user's option, which every cell must obey.
        likely: What the file's other columns prove, or else a hint.
        reason: Why `likely` is believed, for a note; empty if the file proves it.
    """

    given: T | None = None
    likely: T | None = None
    reason: str = ""


class DistinctCells:
    """A column's different cells. An `index` in the methods is a position in `values`.

    Attributes:
        column: The column as it is in the file.
        may_be_text: Whether the user could keep the column as text, to get around a bad cell.
        codes: The index of each row's cell.
        values: The different cells, with "" for an empty one.
        texts: Their clean text.
        used: The indexes of those that are not blank.
        notes: Lines for the user about how the column was read.
    """

    def __init__(self, column: pd.Series, *, may_be_text: bool) -> None:
        try:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
        except TypeError:  # Lists and records cannot be hashed.
            codes, distinct = pd.factorize(column.map(str))
        smallest_signed_type = np.min_scalar_type(-len(distinct))
        self.column = column
        self.may_be_text = may_be_text
        self.codes = codes.astype(smallest_signed_type)
        self.values = ["" if pd.isna(value) else value for value in distinct.tolist()]
        self.texts = [clean_text(whole_as_int(value)) for value in self.values]
        self.used = [index for index, text in enumerate(self.texts) if not is_blank(text)]
        self.notes: list[str] = []

    def rows_with(self, indexes: Iterable[int]) -> int:
        """The number of rows that hold one of these cells."""
        return int(np.bincount(self.codes)[list(indexes)].sum())

    def share(self, indexes: Iterable[int]) -> float:
        """The share of the rows that hold one of these cells, among those that are not blank."""
        return self.rows_with(indexes) / self.rows_with(self.used)

    def show(self, index: int) -> str:
        """Quote a cell, and say where it first occurs."""
        row = int((self.codes == index).argmax())
        return f"{place(self.column, row)}: {quote(self.texts[index])}"

    def note(self, text: str) -> None:
        """Add a note that starts with the column's name."""
        self.notes.append(f"{quote(self.column.name)} {text}")

    def refusal(self, index: int, cause: str) -> TableError:
        """The error for a bad cell."""
        remedy = "correct the cell"
        if self.may_be_text:
            remedy += f", or keep the column as text: --text {quote(self.column.name)}"
        return TableError(f"{self.show(index)} {cause}; {remedy}")
