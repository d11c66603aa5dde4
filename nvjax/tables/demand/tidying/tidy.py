"""The steps of tidying, in their order."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Flags
from nvjax.tables.columns import (
    TypedColumns,
    as_flags,
    as_labels,
    as_numbers,
    bytes_as_text,
    decimals_as_numbers,
    find_column,
    get_column,
    line_of,
    matching_columns,
    spelt,
    wall_clock_times,
)
from nvjax.tables.demand.keys import restored_codes, series_name, split_series
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.tidying.absent import fill_absent
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.joins import join
from nvjax.tables.demand.tidying.period_labels import read_periods
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.demand.tidying.side_tables import SideTable, long_form
from nvjax.tables.demand.tidying.summing import sum_into_periods
from nvjax.tables.demand.tidying.wide import stack_periods, stack_products
from nvjax.tables.errors import TableError, counted, listing, quote


def _agree_on_names(draft: Draft) -> None:
    """A training table decides how its columns are spelt, and a later table's are renamed."""
    named = draft.shape.role_columns
    spelling = {name: spelt(draft.frame, name) for name in named if draft.has(name)}
    if draft.is_training:
        draft.shape = draft.shape.renamed(lambda name: spelling.get(name, name))
    else:
        trained_names = {theirs: ours for ours, theirs in spelling.items()}
        draft.frame = draft.frame.rename(columns=trained_names)


def _with_plain_cells(frame: pd.DataFrame, draft: Draft) -> pd.DataFrame:
    """A DataFrame's decimals and bytes become what they would be in a file."""
    if not draft.shape.plain_cells:
        return frame
    return decimals_as_numbers(bytes_as_text(frame), keys=draft.shape.by)


def _spelt_as_bytes(labels: list[str], known: set[str]) -> dict[str, str]:
    """The key b'a', which a policy of version 2 made of bytes, for each label such as a."""
    spellings = {label: str(label.encode()) for label in labels if label not in known}
    return {label: spelling for label, spelling in spellings.items() if spelling in known}


def _restore_keys(draft: Draft) -> None:
    """Find the trained series 0071 for the 71 that a spreadsheet has made of it."""
    for place, name in enumerate(draft.shape.by):
        if draft.trained is None or not draft.has(name):
            continue
        codes, labels = as_labels(draft.frame[name])
        known = {key[place] for key in draft.trained.keys}
        restored = restored_codes(labels, known)
        if not draft.shape.plain_cells:
            restored |= _spelt_as_bytes(labels, known)
        if not restored:
            continue
        values = np.array([restored.get(label, label) for label in labels], object)
        draft.frame = draft.frame.assign(**{name: values[codes]})
        label = min(restored)
        if label != f"{restored[label]}.0":
            text = f"{quote(name)} {quote(label)} is taken for {quote(restored[label])}"
            if len(restored) > 1:
                text += f", and {len(restored) - 1:,} more likewise"
            draft.warn(text)


@contextmanager
def _about(side: SideTable) -> Iterator[None]:
    try:
        yield
    except TableError as error:
        raise TableError(f"{side.title}: {error}") from error


def _is_wanted(side: SideTable, draft: Draft) -> bool:
    """Whether a side table has a column that is of use. The flags of past sales may be of none."""
    if draft.trained is None:
        return True
    date_keys = draft.shape.date_keys
    # The table that brought the date has a row for each receipt, say, and matches nothing else.
    brought_date = all(matching_columns(side.frame, name) for name in date_keys)
    if brought_date and not all(map(draft.has, date_keys)):
        return False
    fillable = {name for name, _ in draft.shape.joined} - {*draft.shape.by, draft.shape.date}
    read = list(draft.trained.columns)
    if draft.has_demand():
        read += draft.trained.past_columns
    wanted = [name for name in read if name in fillable or not draft.has(name)]
    return any(matching_columns(side.frame, name) for name in wanted)


def join_all(sides: Sequence[SideTable], draft: Draft) -> None:
    """Join the side tables in turn, so that one can be matched on an earlier one's columns."""
    for given in sides:
        with _about(given):
            plain = given._replace(frame=_with_plain_cells(given.frame, draft))
            side = long_form(plain, draft)
            if _is_wanted(side, draft):
                join(side, draft)
    _agree_on_names(draft)


def _has_date(frame: pd.DataFrame, draft: Draft) -> bool:
    """Whether a table has the date column, or all the parts of the date."""
    shape = draft.shape
    spellings = (names_in(shape.date), shape.date_parts)
    return any(
        names and all(matching_columns(frame, name) for name in names) for names in spellings
    )


def _join_for_date(sides: Sequence[SideTable], draft: Draft) -> list[SideTable]:
    """If the sales lack their date, join the first side table with it. Return the other ones."""
    if _has_date(draft.frame, draft):
        return list(sides)
    for position, side in enumerate(sides):
        frame = _with_plain_cells(side.frame.rename(columns=str), draft)
        if _has_date(frame, draft) and len(frame):
            with _about(side):
                join(side._replace(frame=frame), draft)
            _agree_on_names(draft)
            return [*sides[:position], *sides[position + 1 :]]
    return list(sides)


def _drop_date_keys(draft: Draft) -> None:
    """A receipt's number has brought the date. It says nothing about a whole period."""
    keys = [name for name in draft.shape.date_keys if name not in draft.shape.role_columns]
    draft.frame = draft.frame.drop(columns=keys, errors="ignore")


def add_fixed_columns(draft: Draft) -> None:
    """Add the columns that a later table lacks, and that its series or its dates give."""
    shape = draft.shape
    if not all(map(draft.has, (shape.date, *shape.by))):
        return
    rows = TypedColumns(draft.frame, shape.date)
    for fixed in shape.fixed_columns:
        if not draft.has(fixed.column) and fixed.covers(rows, shape.by):
            cells = fixed.cells(rows, shape.by)
            draft.frame = draft.frame.assign(**{fixed.column: cells.array})
            source = "series" if fixed.given_by == "series" else "date"
            draft.note(f"{quote(fixed.column)} is taken from the {source}, as in training")


def _blank_keys(column: pd.Series) -> Flags:
    blanks = [cell for cell in column.unique() if pd.isna(cell) or not str(cell).strip()]
    if not blanks:
        return np.zeros(len(column), bool)
    return np.asarray(column.isna() | column.isin(blanks))


def _leave_out_nameless(draft: Draft) -> None:
    """Leave out the sales that no key names, such as a subtotal or a till's "other"."""
    frame = draft.frame
    by = draft.shape.by
    if not by or not all(map(draft.has, by)) or not draft.shape.plain_cells:
        return
    if draft.trained is not None and ("",) * len(by) in draft.trained.keys:
        return
    blank = np.array([_blank_keys(frame[name]) for name in by])
    nameless = blank.all(axis=0)
    if nameless.all():
        return
    for name, is_blank in zip(by, blank & ~nameless, strict=True):
        if draft.is_training and is_blank.any():
            draft.warn(
                f"{quote(name)} is empty in {counted(is_blank.sum(), 'row')}, first "
                f"{line_of(frame, int(is_blank.argmax()))}, which make series of their own; "
                "fill it in if they belong to others"
            )
    if nameless.any():
        draft.warn(
            f"left out {counted(nameless.sum(), 'row')} without any {listing(list(by))}, first "
            f"{line_of(frame, int(nameless.argmax()))}; fill that in to count them"
        )
        draft.frame = frame.iloc[np.flatnonzero(~nameless)]
        draft.reshaped = True


def _last_date(draft: Draft) -> datetime | None:
    if not (draft.has(draft.shape.target) and draft.has(draft.shape.date)):
        return None
    dates = wall_clock_times(draft.frame[draft.date])
    dates = dates[draft.frame[draft.shape.target].notna().to_numpy() & ~np.isnat(dates)]
    return dates.max().item() if len(dates) else None


def _apply_stock_flags(draft: Draft) -> None:
    """Make demand unknown where nothing was in stock, or a period sold out without a sale."""
    frame = draft.frame
    shape = draft.shape
    names = [name for name in (shape.in_stock, shape.sold_out) if name is not None]
    if not names:
        return
    if not draft.is_training and not draft.has_demand():
        # The flags of periods to come cannot be known.
        draft.frame = frame.drop(columns=names, errors="ignore")
        return
    demand = as_numbers(frame[shape.target])
    unknown = np.zeros(len(frame), bool)
    added = {}
    for name in names:
        if not draft.has(name) and not draft.is_training:
            draft.warn(f"there is no column {quote(name)}, so the sales count as the whole demand")
        elif name == shape.in_stock:
            unknown |= ~as_flags(get_column(frame, name), empty=True)
        else:
            sold_out = as_flags(get_column(frame, name), empty=False)
            unknown |= sold_out & (demand <= 0)
            added[name] = np.where(np.isnan(demand), np.nan, sold_out)
    draft.frame = frame.assign(**added, **{shape.target: np.where(unknown, np.nan, demand)})
    count = int(np.sum(unknown & ~np.isnan(demand)))
    if count:
        draft.note(f"nothing was in stock in {counted(count, 'row')}, so demand there is unknown")


def ignored_periods(starts: Dates, shape: TableShape) -> Flags:
    """The periods that lie on an ignored day, or were summed from one."""
    ends = starts
    if shape.is_summed and shape.clock is not None:
        ends = shape.clock.starts(shape.clock.containing(starts) + 1) - np.timedelta64(1, "s")
    is_ignored = np.zeros(len(starts), bool)
    for days in shape.ignored:
        is_ignored |= days.overlaps(starts, ends)
    return is_ignored


def ignore_days(draft: Draft) -> None:
    """Make demand unknown in the `ignored_periods`."""
    shape = draft.shape
    if not shape.ignored or not draft.has(shape.date) or not draft.has_demand():
        return
    starts = wall_clock_times(draft.frame[draft.date])
    is_ignored = ignored_periods(starts, shape)
    for days in shape.ignored:
        alone = shape.model_copy(update={"ignored": (days,)})
        if draft.is_training and not ignored_periods(starts, alone).any():
            draft.warn(f"--ignore {days} matches no row of the table")
    if draft.is_training and is_ignored.all():
        raise TableError("--ignore covers every date, so there is nothing to learn from")
    if is_ignored.any():
        demand = draft.frame[shape.target].where(~is_ignored)
        draft.frame = draft.frame.assign(**{shape.target: demand.array})
        draft.note(f"{counted(is_ignored.sum(), 'row')} fell under --ignore, of unknown demand")


def _check_amounts_of_unlisted(draft: Draft) -> None:
    """A series without any row in a later log has no line to name, and no cost to carry over."""
    if draft.is_training or draft.shape.absent != "zero" or not draft.filled_rows:
        return
    filled = draft.frame[draft.is_filled]
    for name in filter(draft.has, draft.amounts):
        lacking = split_series(filled[get_column(filled, name).isna().to_numpy()], draft.shape.by)
        if lacking:
            series = quote(series_name(draft.shape.by, next(iter(lacking))))
            raise TableError(
                f"{series} has no {draft.amounts[name].noun} where it has no row; "
                f"give {quote(name)} for it in a side table"
            )


def _check_can_tidy(draft: Draft) -> None:
    """Refuse, for a training table, options that lack the columns which they work on."""
    shape = draft.shape
    if shape.count and draft.has(shape.target):
        raise TableError(
            f"--count makes a new column, and there is one called {quote(shape.target)}; omit "
            "--count to sum that, or give the counts another name with --target"
        )
    if not shape.count:
        find_column(draft.frame, shape.target)
    for name in (*names_in(shape.date), *shape.by):
        find_column(draft.frame, name)
    if shape.date is None and (shape.is_summed or shape.absent):
        option = "--per" if shape.is_summed else "--absent"
        raise TableError(f"{option} is about the periods between dates, so it needs --date")
    if shape.date is None and shape.ignored:
        raise TableError("--ignore names dates, so it needs --date")


def _set_aside(draft: Draft) -> None:
    """Leave partial periods out of a training table, and make their demand unknown in another."""
    target = draft.shape.target
    is_whole = ~np.isin(draft.dates(), draft.partial_periods)
    if draft.is_training:
        draft.frame = draft.frame[is_whole]
    else:
        draft.frame = draft.frame.assign(**{target: draft.frame[target].where(is_whole).array})


def tidy(draft: Draft, sides: Sequence[SideTable] = (), *, is_past: bool = True) -> Draft:
    """Make one row for each series and period. A table that is tidy already stays as it is.

    Args:
        draft: The table as it was given.
        sides: The tables to join.
        is_past: Whether its rows are known to be past sales, and not periods to order for.
    """
    draft.frame = draft.frame.rename(columns=str)
    if not len(draft.frame):
        return draft
    _agree_on_names(draft)
    draft.frame = _with_plain_cells(draft.frame, draft)
    stack_periods(draft)
    if not draft.reshaped:
        sides = _join_for_date(sides, draft)
        read_periods(draft)
        stack_products(draft)

    # A side table that gives a key, such as each product's group, is needed before any summing.
    lacking = [name for name in draft.shape.by if not draft.has(name)]
    early_sides = []
    late_sides = []
    for side in sides:
        if any(matching_columns(side.frame, name) for name in lacking):
            early_sides.append(side)
        else:
            late_sides.append(side)
    join_all(early_sides, draft)
    _restore_keys(draft)

    if draft.is_training:
        _check_can_tidy(draft)
    # Each row of a table to order for gets an order, unless the rows are a log's.
    if is_past or (draft.shape.is_summed and draft.has_demand()):
        _leave_out_nameless(draft)
    if draft.shape.is_summed:
        _drop_date_keys(draft)
        draft.partial_periods = sum_into_periods(draft, is_past=is_past)
    if draft.shape.absent in ("zero", "closed") and draft.has(draft.shape.target):
        fill_absent(draft)
    if len(draft.partial_periods):
        _set_aside(draft)
    join_all(late_sides, draft)
    add_fixed_columns(draft)
    draft.last_date = _last_date(draft)
    _apply_stock_flags(draft)
    ignore_days(draft)
    _check_amounts_of_unlisted(draft)
    return draft
