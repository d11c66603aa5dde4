"""Reading side tables, and bringing each into long form with the sales' name for its date."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from nvjax.tables.columns import as_dates, as_frame, as_labels, fold, matching_columns, spelt
from nvjax.tables.demand.keys import series_numbers
from nvjax.tables.demand.tidying.draft import Draft, Trained
from nvjax.tables.demand.tidying.period_labels import joined_dates, read_dates
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.demand.tidying.wide import period_columns, stacked, stacked_periods
from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.calendar_words import time_unit
from nvjax.tables.files.dates import is_period, split_period_number
from nvjax.tables.files.read import load_beside
from nvjax.tables.files.read_options import Conventions, ReadOptions
from nvjax.tables.messages import Tell, tell_notes


class SideTable(NamedTuple):
    """A table to join, what messages call it, and what its values are called if it is wide."""

    frame: pd.DataFrame
    title: str
    name: str | None


# What `join=` takes: a table or a file, a list of them, or a dictionary that names each.
Joinable = pd.DataFrame | str | os.PathLike[str]
Join = Joinable | Sequence[Joinable] | Mapping[str, Joinable] | None


def _file_and_sheet(given: str) -> tuple[str | None, str, str | None]:
    """Split `NAME=FILE#SHEET`, in which only the file is needed."""
    name, path, sheet = None, given, None
    if not Path(path).exists() and "=" in path:
        name, path = path.split("=", 1)
    if not Path(path).exists() and "#" in path:
        path, sheet = path.rsplit("#", 1)
    return name, path, sheet


def side_files(join: Iterable[str]) -> list[str]:
    """The files that some `--join` options read."""
    return [_file_and_sheet(given)[1] for given in join]


def side_tables(
    join: Join, shape: TableShape, options: ReadOptions, hints: Conventions, tell: Tell
) -> list[SideTable]:
    """The tables of `join`. The values of a wide file are named after it, or after its sheet."""
    named: list[tuple[str | None, Joinable]] = []
    if isinstance(join, Mapping):
        named += join.items()
    elif isinstance(join, list | tuple):
        named += ((None, each) for each in join)
    elif join is not None:
        named.append((None, cast(Joinable, join)))
    sides = []
    for number, (name, given) in enumerate(named, 1):
        if not isinstance(given, str | os.PathLike):
            title = f"the side table {quote(name) if name else number}"
            sides.append(SideTable(as_frame(given, "join"), title, name))
            continue
        own_name, path, sheet = _file_and_sheet(os.fspath(given))
        table = load_beside(path, options, sheet, hints=hints, kinds=shape.kinds)
        tell_notes(tell, (f"in {path}, {note}" for note in table.notes))
        name = name or own_name or sheet or Path(path).name.split(".")[0]
        sides.append(SideTable(table.frame, path, name))
    return sides


def _value_name(side: SideTable) -> str:
    if side.name is None:
        raise TableError("it is wide, so its values need a name; give join={name: table}")
    return side.name


def _product_columns(frame: pd.DataFrame, draft: Draft) -> tuple[str, list[str]] | None:
    """A key that the side table lacks, and those of its columns that are named after its values."""
    for key in draft.shape.by:
        if draft.has(key) and not matching_columns(frame, key):
            labels = set(map(fold, as_labels(draft.frame[key])[1]))
            others = [n for n in frame.columns if not draft.has(n) and frame[n].dtype.kind != "M"]
            named = sum(fold(name) in labels for name in others)
            if named and named >= min(len(labels), len(others) / 2, 2):
                return key, others
    return None


def _holds_periods(column: pd.Series) -> bool:
    first = str(column.iloc[0])
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if time_unit(str(column.name)):
        return bool(is_period(first) or split_period_number(first))
    return column.dtype.kind not in "biuf" and not first.isdigit() and is_period(first)


def _with_date(frame: pd.DataFrame, draft: Draft) -> pd.DataFrame:
    """The side table with its dates, if it has any, in a column that is named like the sales'."""
    shape = draft.shape
    own = [name for name in frame.columns if not draft.has(name)]
    shared = frame.columns.drop(own).tolist()
    parts = [name for name in own if time_unit(name)]
    if matching_columns(frame, draft.date):
        parts = [spelt(frame, draft.date)]
    elif shape.date_parts and all(matching_columns(frame, name) for name in shape.date_parts):
        parts = [spelt(frame, name) for name in shape.date_parts]
    elif (
        shared
        and len(series_numbers(frame, shared)[1]) == len(frame)
        and not any(shape.joined_clocks(own))
    ):
        # Its keys alone tell its rows apart, so a date among its columns is one like a launch.
        return frame
    elif len(parts) < 2 or "year" not in map(time_unit, parts):
        parts = [name for name in own if _holds_periods(frame[name])]
        if len(parts) != 1:
            return frame
    if len(parts) > 1:
        dates = joined_dates(frame, parts, draft)
    else:
        dates = as_dates(read_dates(frame[parts[0]], draft))
    return frame.drop(columns=parts).assign(**{draft.date: dates})


def long_form(side: SideTable, draft: Draft) -> SideTable:
    """A side table with a row for each key and date."""
    frame, shape = side.frame.rename(columns=str), draft.shape
    if frame.empty:
        raise TableError("it has no rows")
    # How a side table writes its periods says nothing about the sales, so it gets its own draft.
    own = replace(draft, trained=draft.trained or Trained([], set(), (), (), None))
    if (products := _product_columns(frame, draft)) is not None:
        key, wide = products
        frame = stacked(frame, wide, key, np.array(wide, object), _value_name(side))
    elif shape.date and not matching_columns(frame, shape.date):
        wide = period_columns(frame, numbered=shape.numbering is not None)
        if wide:
            return side._replace(frame=stacked_periods(frame, wide, _value_name(side), own))
    return side._replace(frame=_with_date(frame, own) if shape.date else frame)
