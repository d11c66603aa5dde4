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
    if not by or not len(table):
        return {(): np.arange(len(table))} if len(table) else {}
    codes, labels = zip(*(as_labels(get_column(table, name)) for name in by), strict=True)
    order = np.lexsort(codes[::-1])
    starts = np.flatnonzero(np.diff(np.stack(codes)[:, order]).any(axis=0)) + 1
    return {
        tuple(known[code[rows[0]]] for code, known in zip(codes, labels, strict=True)): rows
        for rows in np.split(order, starts)
    }


def group_numbers(codes: Iterable[Integers], rows: int) -> tuple[Integers, Integers]:
    """Number the rows that agree in all the codes, as they first appear; and find those firsts."""
    groups = np.zeros(rows, np.int64)
    for each in codes:
        groups = pd.factorize(groups * (int(np.ptp(each)) + 1) + (each - each.min()))[0]
    return groups, np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))


def series_numbers(table: pd.DataFrame, by: Sequence[str]) -> tuple[Integers, Integers]:
    """The `group_numbers` of a table's series."""
    return group_numbers((as_labels(get_column(table, name))[0] for name in by), len(table))


def _as_number(label: str) -> Decimal | None:
    return Decimal(label) if re.fullmatch(r"[0-9]+(\.[0-9]+)?", label) else None


def restored_codes(labels: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """The known code for each label that a spreadsheet made of it: 0071 for 71, or 7 for 7.0."""
    given, spellings = set(labels), defaultdict[Decimal | None, set[str]](set)
    for code in known:
        spellings[_as_number(code)].add(code)
    found = {}
    for label in given:
        if (number := _as_number(label)) is not None and len(spellings[number]) == 1:
            (code,) = spellings[number]
            if code not in given and (len(label) < len(code) or label == f"{code}.0"):
                found[label] = code
    return found


def folded(key: Key) -> Key:
    """What is left of a key when letter case and extra spaces do not count."""
    return tuple(map(fold, key))


def key_order(key: Key) -> list[tuple[int, str]]:
    """What sorts keys into the order of `split_series`."""
    return [label_order(value) for value in folded(key)]


def key_index(by: Sequence[str], keys: Sequence[Key]) -> Any:
    """The pandas index of some series; None if the table is one series."""
    if len(by) > 1:
        return pd.MultiIndex.from_tuples(keys, names=list(by))
    return pd.Index([key[0] for key in keys], name=by[0]) if by else None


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
    """`read` the table, or if that fails, the series that it can; and why it cannot the others."""
    try:
        return read(table), {}
    except TableError:
        rows = split_series(table, by)
    failures = failures_of(rows, lambda key: read(table.iloc[rows[key]]))
    if len(failures) == len(rows):
        raise no_series_worked(by, failures)
    others = np.concatenate([at for key, at in rows.items() if key not in failures])
    return read(table.iloc[others]), failures


def series_name(by: Sequence[str], key: Key) -> str:
    """A series in words, such as "store 2, product 101"."""
    return ", ".join(f"{name} {value or '(empty)'}" for name, value in zip(by, key, strict=True))


def no_series_worked(by: tuple[str, ...], failures: dict[Key, str]) -> TableError:
    """The error for a run in which every series failed: the first one's cause."""
    key, cause = next(iter(failures.items()))
    count = f"all {len(failures):,} series failed, first " if len(failures) > 1 else ""
    return TableError(f"{count}{quote(series_name(by, key))}: {cause}" if by else cause)
