"""Reading side tables, and bringing each into long form with the sales' name for its date."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from nvjax.tables.columns import as_dates, as_frame, as_labels, fold, matching_columns, spelt
from nvjax.tables.demand.tidying.draft import Draft, Trained
from nvjax.tables.demand.tidying.merging import Groups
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


class _SideFile(NamedTuple):
    """The parts of `NAME=FILE#SHEET`, of which only the file is needed."""

    name: str | None
    path: str
    sheet: str | None


def _side_file(given: str) -> _SideFile:
    """Split a `--join` option. A file that exists may have `=` or `#` in its own name."""
    name = None
    sheet = None
    path = given
    if not Path(path).exists() and "=" in path:
        name, path = path.split("=", 1)
    if not Path(path).exists() and "#" in path:
        path, sheet = path.rsplit("#", 1)
    return _SideFile(name=name, path=path, sheet=sheet)


def side_files(join: Iterable[str]) -> list[str]:
    """The files that some `--join` options read."""
    return [_side_file(given).path for given in join]


def _with_names(join: Join) -> list[tuple[str | None, Joinable]]:
    """Each table or file of `join`, after its name if it was given one."""
    if join is None:
        return []
    if isinstance(join, Mapping):
        return list(join.items())
    if isinstance(join, list | tuple):
        return [(None, each) for each in join]
    return [(None, cast(Joinable, join))]


def side_tables(
    join: Join, shape: TableShape, options: ReadOptions, hints: Conventions, tell: Tell
) -> list[SideTable]:
    """The tables of `join`. The values of a wide file are named after it, or after its sheet."""
    sides = []
    for number, (name, given) in enumerate(_with_names(join), 1):
        if not isinstance(given, str | os.PathLike):
            title = f"the side table {quote(name) if name else number}"
            sides.append(SideTable(as_frame(given, "join"), title=title, name=name))
            continue
        file = _side_file(os.fspath(given))
        table = load_beside(
            file.path, options, file.sheet, hints=hints, kinds=shape.kinds, amounts=()
        )
        tell_notes(tell, (f"in {file.path}, {note}" for note in table.notes))
        stem = Path(file.path).name.split(".")[0]
        name = name or file.name or file.sheet or stem
        sides.append(SideTable(table.frame, title=file.path, name=name))
    return sides


def _value_name(side: SideTable) -> str:
    if side.name is None:
        raise TableError("it is wide, so its values need a name; give join={name: table}")
    return side.name


def _product_columns(frame: pd.DataFrame, draft: Draft) -> tuple[str, list[str]] | None:
    """A key that the side table lacks, and those of its columns that are named after its values."""
    for key in draft.shape.by:
        if not draft.has(key) or matching_columns(frame, key):
            continue
        labels = {fold(label) for label in as_labels(draft.frame[key]).labels}
        own = [name for name in frame.columns if not draft.has(name)]
        undated = [name for name in own if frame[name].dtype.kind != "M"]
        matches = sum(fold(name) in labels for name in undated)
        # Two matches are no chance. One is enough if there is one label, or few columns.
        needed = min(2, len(labels), len(undated) / 2)
        if matches and matches >= needed:
            return key, undated
    return None


def _holds_periods(column: pd.Series) -> bool:
    first = str(column.iloc[0])
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if time_unit(str(column.name)):
        return bool(is_period(first) or split_period_number(first))
    return column.dtype.kind not in "biuf" and not first.isdigit() and is_period(first)


def _date_columns(frame: pd.DataFrame, draft: Draft) -> list[str]:
    """The columns that make up the side table's dates; none if it is not matched on dates."""
    shape = draft.shape
    if matching_columns(frame, draft.date):
        return [spelt(frame, draft.date)]
    if shape.date_parts and all(matching_columns(frame, name) for name in shape.date_parts):
        return [spelt(frame, name) for name in shape.date_parts]
    own = [name for name in frame.columns if not draft.has(name)]
    shared = frame.columns.drop(own).tolist()
    was_joined_by_date = any(shape.joined_clocks(own))
    if shared and not was_joined_by_date and Groups.of_columns(frame, shared).are_single_rows:
        # Its keys alone tell its rows apart, so a date among its columns is one like a launch.
        return []
    parts = [name for name in own if time_unit(name)]
    has_year = any(time_unit(name) == "year" for name in parts)
    if has_year and len(parts) > 1:
        return parts
    with_periods = [name for name in own if _holds_periods(frame[name])]
    return with_periods if len(with_periods) == 1 else []


def _with_date(frame: pd.DataFrame, draft: Draft) -> pd.DataFrame:
    """The side table with its dates, if it has any, in a column that is named like the sales'."""
    parts = _date_columns(frame, draft)
    if not parts:
        return frame
    if len(parts) > 1:
        dates = joined_dates(frame, parts, draft)
    else:
        dates = as_dates(read_dates(frame[parts[0]], draft))
    return frame.drop(columns=parts).assign(**{draft.date: dates})


def long_form(side: SideTable, draft: Draft) -> SideTable:
    """A side table with a row for each key and date."""
    frame = side.frame.rename(columns=str)
    shape = draft.shape
    if frame.empty:
        raise TableError("it has no rows")
    # How a side table writes its periods says nothing about the sales. So it gets its own draft,
    # which is that of a later table: it obeys the conventions, and does not find them.
    nothing = Trained(keys=[], selling=set(), columns=(), past_columns=(), clock=None)
    side_draft = replace(draft, trained=draft.trained or nothing)
    products = _product_columns(frame, draft)
    if products is not None:
        key, wide = products
        labels = np.array(wide, object)
        frame = stacked(frame, wide, key=key, labels=labels, value=_value_name(side))
    elif shape.date and not matching_columns(frame, shape.date):
        wide = period_columns(frame, numbered=shape.numbering is not None)
        if wide:
            frame = stacked_periods(frame, wide, _value_name(side), side_draft)
            return side._replace(frame=frame)
    if shape.date:
        frame = _with_date(frame, side_draft)
    return side._replace(frame=frame)
