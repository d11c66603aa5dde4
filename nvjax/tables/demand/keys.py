"""Telling a table's series apart by their keys."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.columns import as_labels, fold, get_column, label_order
from nvjax.tables.errors import TableError, quote

# A series' value in each of the `by` columns; empty when the table is one series.
Key = tuple[str, ...]
T = TypeVar("T")


def split_series(table: pd.DataFrame, by: Sequence[str]) -> dict[Key, Integers]:
    """The row positions of each series. The keys' order does not depend on that of the rows."""
    if len(table) == 0:
        return {}
    if not by:
        return {(): np.arange(len(table))}
    columns = [as_labels(get_column(table, name)) for name in by]
    all_codes = np.stack([codes for codes, _ in columns])
    # `lexsort` sorts by its last key first.
    order = np.lexsort(all_codes[::-1])
    key_changes = np.diff(all_codes[:, order]).any(axis=0)
    starts = np.flatnonzero(key_changes) + 1
    rows_by_key = {}
    for rows in np.split(order, starts):
        first_row = rows[0]
        key = tuple(labels[codes[first_row]] for codes, labels in columns)
        rows_by_key[key] = rows
    return rows_by_key


def group_numbers(codes: Iterable[Integers], rows: int) -> tuple[Integers, Integers]:
    """Group the rows that agree in all the codes, and number the groups as they first appear.

    Returns:
        The group of each row, and the first row of each group.
    """
    groups = np.zeros(rows, np.int64)
    for column in codes:
        code_count = int(np.ptp(column)) + 1
        group_and_code = groups * code_count + (column - column.min())
        groups, _ = pd.factorize(group_and_code)
    # A group first appears where the highest number so far rises.
    highest_so_far = np.maximum.accumulate(groups)
    first_rows = np.flatnonzero(np.diff(highest_so_far, prepend=-1))
    return groups, first_rows


def series_numbers(table: pd.DataFrame, by: Sequence[str]) -> tuple[Integers, Integers]:
    """The `group_numbers` of a table's series."""
    columns = (as_labels(get_column(table, name)) for name in by)
    return group_numbers((codes for codes, _ in columns), rows=len(table))


def _as_number(label: str) -> Decimal | None:
    """The number that a label of plain digits stands for; None for any other label."""
    return Decimal(label) if re.fullmatch(r"[0-9]+(\.[0-9]+)?", label) else None


def restored_codes(labels: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """The known code for each label that a spreadsheet made of it: 0071 for 71, or 7 for 7.0."""
    given = set(labels)
    spellings: defaultdict[Decimal | None, set[str]] = defaultdict(set)
    for code in known:
        spellings[_as_number(code)].add(code)
    restored = {}
    for label in given:
        number = _as_number(label)
        if number is None or len(spellings[number]) != 1:
            continue
        (code,) = spellings[number]
        lost_zeros = len(label) < len(code)
        gained_a_decimal = label == f"{code}.0"
        if code not in given and (lost_zeros or gained_a_decimal):
            restored[label] = code
    return restored


def folded(key: Key) -> Key:
    """What is left of a key when letter case and extra spaces do not count."""
    return tuple(map(fold, key))


def key_order(key: Key) -> list[tuple[int, str]]:
    """What sorts keys into the order of `split_series`."""
    return [label_order(value) for value in folded(key)]


def key_index(by: Sequence[str], keys: Sequence[Key]) -> Any:
    """The pandas index of some series; None if the table is one series."""
    if not by:
        return None
    if len(by) == 1:
        return pd.Index([key[0] for key in keys], name=by[0])
    return pd.MultiIndex.from_tuples(keys, names=list(by))


def failures_of(keys: Iterable[Key], attempt: Callable[[Key], object]) -> dict[Key, str]:
    """The series on which `attempt` raises a `TableError`, each with its message."""
    failures = {}
    for key in keys:
        try:
            attempt(key)
        except TableError as error:
            failures[key] = str(error)
    return failures


def read_series(
    table: pd.DataFrame, by: tuple[str, ...], read: Callable[[pd.DataFrame], T]
) -> tuple[T, dict[Key, str]]:
    """`read` the table. If that fails, read it without the series that fail on their own.

    Returns:
        What was read, and the error message of each series that was left out.
    """
    try:
        return read(table), {}
    except TableError:
        rows_by_key = split_series(table, by)
    failures = failures_of(rows_by_key, lambda key: read(table.iloc[rows_by_key[key]]))
    if len(failures) == len(rows_by_key):
        raise no_series_worked(by, failures)
    readable = [rows for key, rows in rows_by_key.items() if key not in failures]
    return read(table.iloc[np.concatenate(readable)]), failures


def series_name(by: Sequence[str], key: Key) -> str:
    """A series in words, such as "store 2, product 101"."""
    return ", ".join(f"{name} {value or '(empty)'}" for name, value in zip(by, key, strict=True))


def no_series_worked(by: tuple[str, ...], failures: dict[Key, str]) -> TableError:
    """The error for a run in which every series failed: the first one's cause."""
    key, cause = next(iter(failures.items()))
    if not by:
        return TableError(cause)
    message = f"{quote(series_name(by, key))}: {cause}"
    if len(failures) > 1:
        message = f"all {len(failures):,} series failed, first {message}"
    return TableError(message)
