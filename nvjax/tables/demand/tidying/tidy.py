"""The steps of tidying, in their order."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates
from nvjax.tables.columns import (
    as_flags,
    as_labels,
    as_numbers,
    bytes_as_text,
    decimals_as_numbers,
    find_column,
    get_column,
    matching_columns,
    spelt,
    wall_clock_times,
)
from nvjax.tables.demand.keys import restored_codes
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.tidying.absent import fill_absent
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.joins import join
from nvjax.tables.demand.tidying.period_labels import read_periods
from nvjax.tables.demand.tidying.side_tables import SideTable, long_form
from nvjax.tables.demand.tidying.summing import sum_into_periods
from nvjax.tables.demand.tidying.wide import stack_periods, stack_products
from nvjax.tables.errors import TableError, counted, quote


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
    fillable = {name for name, _ in draft.shape.joined} - set(draft.shape.by)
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


def _set_aside(draft: Draft, partial_periods: Dates) -> None:
    """Leave partial periods out of a training table, and make their demand unknown in another."""
    target = draft.shape.target
    is_whole = ~np.isin(draft.dates(), partial_periods)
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
    partial_periods = None
    if draft.shape.is_summed:
        partial_periods = sum_into_periods(draft, is_past=is_past)
    if draft.shape.absent in ("zero", "closed") and draft.has(draft.shape.target):
        fill_absent(draft)
    if partial_periods is not None and len(partial_periods):
        _set_aside(draft, partial_periods)
    join_all(late_sides, draft)
    draft.last_date = _last_date(draft)
    _apply_stock_flags(draft)
    return draft
