"""Finding a table's columns by name and reading them as numbers, dates or labels."""

import difflib
import unicodedata
from collections.abc import Callable, Collection, Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Flags, Floats, Integers
from nvjax.tables.errors import TableError, listing, quote

_YES = ("1", "true", "yes", "y", "x")
_NO = ("0", "false", "no", "n")
_ANSWERS = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
# The end of an ISO 8601 time, and then its zone.
_ZONED_TIME = r"([T ]\d[\d:.]*) ?(?:Z|UTC|GMT|[+-]\d[\d:]*)$"
# From here on, a float cannot tell all whole numbers apart.
_INEXACT = 2**53


class CodedLabels(NamedTuple):
    """A column of categories: its different `labels`, and each row's index into them."""

    codes: Integers
    labels: list[str]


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
    exact = [label for label in labels if str(label) == name]
    if exact:
        return exact
    key = name_key(name)
    return [label for label in labels if name_key(label) == key]


def find_column(table: pd.DataFrame, name: str) -> Hashable:
    """Return the table's one label for `name`, forgiving letter case, spaces, `_` and `-`."""
    found = matching_columns(table, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise TableError(f"{len(found)} columns are called {quote(name)}; rename all but one")
    names = [str(label) for label in table.columns]
    close = difflib.get_close_matches(name, names, n=1)
    advice = f"did you mean {quote(close[0])}?" if close else f"the columns are {listing(names)}"
    raise TableError(f"there is no column {quote(name)}; {advice}")


def spelt(table: pd.DataFrame, name: str) -> str:
    """Return the name of the column that `find_column` finds, as the table spells it."""
    return str(find_column(table, name))


def get_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return the column that `find_column` finds."""
    return table[find_column(table, name)]


def line_of(rows: pd.Series | pd.DataFrame, position: int) -> str:
    """Say where a row is. Tables read from files are indexed by line number."""
    return f"{rows.index.name or 'row'} {rows.index[position]}"


def place(column: pd.Series, position: int) -> str:
    """Say where a cell is."""
    return f"{line_of(column, position)}, column {quote(column.name)}"


def as_numbers(column: pd.Series) -> Floats:
    """Read a column as floats, NaN where it is empty. Any other cell must be a finite number."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        bad = np.isinf(values)
    else:
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        values = numbers.to_numpy(dtype=np.float64, na_value=np.nan)
        codes, labels = as_labels(column)
        is_filled = np.array(labels, dtype=object)[codes] != ""
        bad = is_filled & ~np.isfinite(values)
    if bad.any():
        row = int(bad.argmax())
        raise TableError(
            f"{place(column, row)}: {quote(column.iloc[row])} is not a finite number; "
            "correct the cell or empty it"
        )
    return values


def _has_zone(dates: pd.Series) -> bool:
    """Whether a column of dates has a time zone, be it stored by NumPy or by Arrow."""
    stored_type = getattr(dates.dtype, "pyarrow_dtype", dates.dtype)
    return getattr(stored_type, "tz", None) is not None


def wall_clock_times(column: pd.Series) -> Dates:
    """Read a column of dates or ISO 8601 text, with NaT for any other cell."""
    dates = column
    if column.dtype.kind != "M":
        # A zone's offset is cut off, so that the weekday and the hour stay the local ones.
        text = column.astype(str).str.replace(_ZONED_TIME, r"\1", regex=True)
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if _has_zone(dates):
        dates = dates.dt.tz_localize(None)
    if isinstance(dates.dtype, pd.ArrowDtype):
        dates = dates.astype("datetime64[us]")
    return dates.to_numpy().astype("datetime64[s]", copy=False)


def as_dates(column: pd.Series) -> Dates:
    """Read a column's `wall_clock_times`. No cell may be empty."""
    values = wall_clock_times(column)
    if np.isnat(values).any():
        row = int(np.isnat(values).argmax())
        cell = column.iloc[row]
        cause = "the date is missing" if pd.isna(cell) else f"{quote(cell)} is not a date"
        raise TableError(f"{place(column, row)}: {cause}; write it like 2024-01-31")
    return values


def as_labels(column: pd.Series) -> CodedLabels:
    """Read a column as categories: each row's index into a list of labels.

    Values that differ only in case and spaces share a label, as do 7, 7.0 and "7". The label of
    an empty cell is "". The labels and their order do not depend on the order of the rows.
    """
    codes, values = pd.factorize(column)
    texts = [_label(value) for value in values.tolist()]
    if (codes < 0).any():
        # An empty cell has the code -1, and so finds the last text.
        texts.append("")
    # Of several spellings, the one that sorts first is kept.
    spelling = {fold(text): text for text in sorted(texts, reverse=True)}
    keys = sorted(spelling, key=label_order)
    position = {key: index for index, key in enumerate(keys)}
    recode = np.array([position[fold(text)] for text in texts], dtype=np.int64)
    return CodedLabels(codes=recode[codes], labels=[spelling[key] for key in keys])


def label_order(label: str) -> tuple[int, str]:
    """The key that sorts folded labels: words first, and then whole numbers by their size."""
    digits = len(label) if label.isdigit() else 0
    return digits, label


def is_answer(text: str) -> bool:
    """Whether `as_flags` can read a cell."""
    return fold(text) in _ANSWERS


def as_flags(column: pd.Series, empty: bool) -> Flags:
    """Read a column of yes and no, 1 and 0, or true and false. An empty cell counts as `empty`."""
    codes, labels = as_labels(column)
    answers = [_ANSWERS.get(fold(label)) if label else empty for label in labels]
    if None in answers:
        row = int(np.argmax(codes == answers.index(None)))
        raise TableError(
            f"{place(column, row)}: {quote(column.iloc[row])} is neither yes nor no; "
            "write 1 or 0, true or false, or yes or no"
        )
    return np.array(answers, dtype=bool)[codes]


def whole_as_int(value: object) -> object:
    """7 for the float 7.0, which is how a spreadsheet shows it; any other value as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _label(value: object) -> str:
    return " ".join(str(whole_as_int(value)).split())


class TypedColumns:
    """A table whose columns are converted once, however many terms read them."""

    def __init__(self, table: pd.DataFrame, date: str | None) -> None:
        self.table = table
        self.date = date
        self._numbers: dict[str, Floats] = {}
        self._labels: dict[str, CodedLabels] = {}

    @cached_property
    def dates(self) -> Dates:
        """The date column."""
        assert self.date is not None
        return as_dates(get_column(self.table, self.date))

    def numbers(self, column: str) -> Floats:
        """Return `as_numbers` of a column."""
        if column not in self._numbers:
            self._numbers[column] = as_numbers(get_column(self.table, column))
        return self._numbers[column]

    def labels(self, column: str) -> CodedLabels:
        """Return `as_labels` of a column."""
        if column not in self._labels:
            self._labels[column] = as_labels(get_column(self.table, column))
        return self._labels[column]

    def holds(self, column: str, label: str) -> Flags:
        """Mark the rows in which a column holds `label`, whatever its letter case."""
        codes, labels = self.labels(column)
        key = fold(label)
        return np.array([fold(each) == key for each in labels], dtype=bool)[codes]

    def has(self, column: str) -> bool:
        """Whether the table has such a column."""
        return bool(matching_columns(self.table, column))


def _converted(
    frame: pd.DataFrame,
    kind: str,
    convert: Callable[[pd.Series], pd.Series],
    skipped: Collection[str] = (),
) -> pd.DataFrame:
    """The table with `convert` applied to each column whose cells pandas calls this `kind`."""
    for position, (name, column) in enumerate(frame.items()):
        if name in skipped or column.dtype.kind in "biuMm":
            continue
        values = column.cat.categories if column.dtype == "category" else column
        if pd.api.types.infer_dtype(values, skipna=True) == kind:
            frame = frame.copy(deep=False)
            frame.isetitem(position, convert(column).array)
    return frame


def _decoded(cell: bytes) -> str:
    """The text in some bytes, or else their hexadecimal digits, as for a binary identifier."""
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.hex()


def bytes_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with text in place of bytes, which is how some databases export it."""
    return _converted(frame, "bytes", lambda column: column.map(_decoded, na_action="ignore"))


def _floats_unless_long(decimals: pd.Series) -> pd.Series:
    """Numbers that are too long for a float are identifiers, and stay as they are."""
    floats = decimals.astype(object).map(float, na_action="ignore").astype("Float64")
    return decimals if (floats.abs() >= _INEXACT).any() else floats.astype(float)


def decimals_as_numbers(frame: pd.DataFrame, keys: Collection[str]) -> pd.DataFrame:
    """The table with floats in place of `Decimal` objects, in all columns but the `keys`."""
    return _converted(frame, "decimal", _floats_unless_long, skipped=keys)


def _to_pandas(table: Any) -> Any:
    """Convert a table of polars or Arrow, without rounding long integers beside an empty cell."""
    frame = table.to_pandas()
    arrow = table.to_arrow() if hasattr(table, "to_arrow") else table
    if not isinstance(frame, pd.DataFrame) or not hasattr(arrow, "column_names"):
        return frame
    for name, column in frame.items():
        if column.dtype.kind == "f" and (column.abs() >= _INEXACT).any():
            exact = arrow[name].to_pandas(integer_object_nulls=True)
            frame[name] = exact.set_axis(frame.index)
    return frame


def as_frame(table: Any, argument: str) -> pd.DataFrame:
    """A pandas DataFrame from one, or from a table that can make one, such as polars'."""
    frame = _to_pandas(table) if hasattr(table, "to_pandas") else table
    if not isinstance(frame, pd.DataFrame):
        raise TableError(
            f"{argument} must be a DataFrame, not {type(table).__name__}; "
            "nvjax.tables.read_table reads one from a file"
        )
    return frame
