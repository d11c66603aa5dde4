"""Finding a table's columns by name and reading them as numbers, dates or labels."""

import difflib
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Dates = NDArray[np.datetime64]

# Keeps a message on one readable line, whatever the cell or the header holds.
SHOWN_CHARACTERS = 60
SHOWN_NAMES = 12


class TableError(ValueError):
    """A mistake in a user's table or settings, with its cause and remedy on one line."""


def quote(value: object) -> str:
    """Show a user's value inside a one-line message."""
    text = str(value)
    return repr(text if len(text) <= SHOWN_CHARACTERS else text[:SHOWN_CHARACTERS] + "...")


def listing(values: list[str]) -> str:
    """Show the first few of a user's values inside a one-line message."""
    more = ", ..." if len(values) > SHOWN_NAMES else ""
    return ", ".join(map(quote, values[:SHOWN_NAMES])) + more


def clean_text(cell: object) -> str:
    """Return a cell's text with composed accents, and without padding or a formula guard."""
    text = unicodedata.normalize("NFC", str(cell)).strip().strip("\u200b\ufeff")
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def fold(text: object) -> str:
    """Reduce text to what is left when letter case and extra spaces do not count."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def name_key(name: object) -> str:
    """Reduce a column's name to what is left without case, spaces, `_` and `-`."""
    return fold(name).replace(" ", "").replace("_", "").replace("-", "")


def matching_columns(table: pd.DataFrame, name: str) -> list[Hashable]:
    """List the columns called exactly `name`, or else those that differ in case and spaces."""
    labels: list[Hashable] = list(table.columns.tolist())
    key = name_key(name)
    return [c for c in labels if str(c) == name] or [c for c in labels if name_key(c) == key]


def find_column(table: pd.DataFrame, name: str) -> Hashable:
    """Return the table's own label for `name`, forgiving letter case, spaces, `_` and `-`.

    Raises:
        TableError: If no column matches, or several do.
    """
    found = matching_columns(table, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise TableError(f"{len(found)} columns are called {quote(name)}; rename all but one")
    names = [str(c) for c in table.columns]
    close = difflib.get_close_matches(name, names, n=1)
    advice = f"did you mean {quote(close[0])}?" if close else f"the columns are {listing(names)}"
    raise TableError(f"there is no column {quote(name)}; {advice}")


def get_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return the column that `find_column` finds."""
    return table[find_column(table, name)]


def place(column: pd.Series, position: int) -> str:
    """Say where a cell is. Tables read from files are indexed by line number."""
    return f"{column.index.name or 'row'} {column.index[position]}, column {quote(column.name)}"


def as_numbers(column: pd.Series) -> Floats:
    """Read a column as floats, NaN where it is empty.

    Raises:
        TableError: At the first cell that is not a finite number.
    """
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        bad = np.isinf(values)
    else:
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        values = numbers.to_numpy(dtype=np.float64, na_value=np.nan)
        codes, labels = as_labels(column)
        bad = ~np.isfinite(values) & (np.array(labels, dtype=object)[codes] != "")
    if bad.any():
        row = int(bad.argmax())
        raise TableError(
            f"{place(column, row)}: {quote(column.iloc[row])} is not a finite number; "
            "correct the cell or empty it"
        )
    return values


def as_dates(column: pd.Series) -> Dates:
    """Read a column of dates or ISO 8601 text as wall-clock times, to the second.

    Raises:
        TableError: At the first cell that is empty or not a date.
    """
    dates = column
    if column.dtype.kind != "M":
        # A zone's offset is cut off, so that the weekday and the hour stay the local ones.
        text = column.astype(str).str.replace(
            r"(:\d\d(?:\.\d+)?)(?:Z|[+-][\d:]+)$", r"\1", regex=True
        )
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if isinstance(dates.dtype, pd.DatetimeTZDtype):
        dates = dates.dt.tz_localize(None)
    values = dates.to_numpy().astype("datetime64[s]")
    if np.isnat(values).any():
        row = int(np.isnat(values).argmax())
        cell = column.iloc[row]
        cause = "the date is missing" if pd.isna(cell) else f"{quote(cell)} is not a date"
        raise TableError(f"{place(column, row)}: {cause}; write it like 2024-01-31")
    return values


def as_labels(column: pd.Series) -> tuple[Integers, list[str]]:
    """Read a column as categories: each row's index into a list of labels.

    Values that differ only in case and spaces share a label, as do 7, 7.0 and "7". The label of
    an empty cell is "". The labels and their order do not depend on the order of the rows.
    """
    codes, values = pd.factorize(column)
    texts = [_label(value) for value in values.tolist()] + [""] * bool((codes < 0).any())
    spelling = {fold(text): text for text in sorted(texts, reverse=True)}
    keys = sorted(spelling, key=lambda key: (len(key) if key.isdigit() else 0, key))
    position = {key: index for index, key in enumerate(keys)}
    recode = np.array([position[fold(text)] for text in texts], dtype=np.int64)
    return recode[codes], [spelling[key] for key in keys]


def _label(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return " ".join(str(value).split())
