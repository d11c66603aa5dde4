"""Wide tables, with a column for each period or for each product, as long ones."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nvjax.tables.columns import as_dates, as_numbers, matching_columns, spelt
from nvjax.tables.demand.roles import DATE
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.merging import Groups
from nvjax.tables.demand.tidying.period_labels import read_dates
from nvjax.tables.errors import TableError, counted, listing, quote
from nvjax.tables.files.dates import is_period, split_period_number
from nvjax.tables.files.layout import is_total

# A training table with fewer columns that are named like periods is not taken for a wide one.
FEWEST_PERIODS = 3
# So many names that start like a date, such as 01-Jan or 13/45, are meant as periods.
MANY_PERIODS = 8
_ABOUT_A_DATE = re.compile(r"\d+[-/. ]+\w|[^\W\d_]{3,}\.? \d\d?$")


def _is_dated_period(name: str) -> bool:
    """Whether a name is a date, a label such as Q1 2023, or a year and a number such as 202337."""
    if is_period(name):
        return True
    number = split_period_number(name)
    return number is not None and number.year is not None


def period_columns(frame: pd.DataFrame, *, numbered: bool) -> list[str]:
    """The columns that are named like periods. Others that are plainly meant as such are errors.

    Features can have names like 7 or m2 too, so those count only if periods may be `numbered`.
    """
    names = [name for name in frame.columns if not is_total(name)]
    wide = [name for name in names if _is_dated_period(name)]
    if numbered and not wide:
        wide = [name for name in dict.fromkeys(names) if split_period_number(name)]
    if len(wide) >= FEWEST_PERIODS:
        # Whatever stands between two periods is meant as one.
        meant = names[names.index(wide[0]) : names.index(wide[-1])]
    else:
        meant = [name for name in names if _ABOUT_A_DATE.match(name)]
        if len(meant) < max(MANY_PERIODS, len(names) / 2):
            return wide
    odd = [name for name in meant if name not in wide]
    if odd:
        raise TableError(
            f"this looks like a table with a column for each period, but {quote(odd[0])} cannot be "
            "read as one; write it like 2024-01-31"
        )
    return wide


def stacked(
    frame: pd.DataFrame, wide: Sequence[str], *, key: str, labels: Any, value: str
) -> pd.DataFrame:
    """A row for each cell of the `wide` columns, with that column's label under `key`.

    A column of totals is left out. Each row keeps its place in the index, so its line is known.
    """
    others = [name for name in frame.columns if name not in wide and not is_total(name)]
    clashes = [name for name in (key, value) if matching_columns(frame[others], name)]
    if clashes:
        raise TableError(f"the wide table already has a column {listing(clashes)}; rename it")
    cells = pd.concat([frame[name] for name in wide], ignore_index=True)
    cell_rows = np.tile(np.arange(len(frame)), len(wide))
    cell_labels = np.repeat(np.asarray(labels), len(frame))
    return frame[others].iloc[cell_rows].assign(**{key: cell_labels, value: cells.array})


def stacked_periods(frame: pd.DataFrame, wide: list[str], value: str, draft: Draft) -> pd.DataFrame:
    """`stacked`, for columns that are periods."""
    # With this index, a message about a bad period says which cell of the header it is.
    places = pd.Index(np.flatnonzero(frame.columns.isin(wide)) + 1, name="header cell")
    header = pd.Series(wide, index=places, dtype=object, name=draft.date)
    dates = as_dates(read_dates(header, draft))
    return stacked(frame, wide, key=draft.date, labels=dates, value=value)


def _with_numbers(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A bad cell is reported here, while its own column can still be named."""
    others = frame.drop(columns=list(names))
    numbers = pd.DataFrame({name: as_numbers(frame[name]) for name in names}, index=frame.index)
    return pd.concat([others, numbers], axis=1)


def _series_columns(wide_frame: pd.DataFrame, draft: Draft) -> tuple[str, ...]:
    """The columns beside a wide table's periods, which must tell its rows apart."""
    made = (draft.date, draft.shape.target)
    keys = tuple(name for name in draft.frame.columns if name not in made)
    if not Groups.of_columns(wide_frame, keys).are_single_rows:
        raise TableError(
            "this is a wide table, but no columns tell all its rows apart; add one that names "
            "each row, or sum the rows of each --by with --per"
        )
    return keys


def stack_periods(draft: Draft) -> None:
    """Recognise a table with a column for each period by its lack of a demand and of a date."""
    frame = draft.frame
    shape = draft.shape
    long_columns = (shape.target, *shape.product_columns, *shape.date_columns)
    if any(draft.has(name) for name in long_columns):
        return
    if draft.is_training:
        wide = period_columns(frame, numbered=shape.date is not None)
        if len(wide) < FEWEST_PERIODS:
            return
        draft.learn(date=shape.date or DATE)
    else:
        wide = period_columns(frame, numbered=shape.numbering is not None)
        if not wide or shape.last_date is None:
            return
    draft.frame = stacked_periods(_with_numbers(frame, wide), wide, shape.target, draft)
    draft.reshaped = True
    text = f"read a wide table of {counted(len(frame), 'row')} and {counted(len(wide), 'period')}"
    if draft.is_training and not shape.by and len(frame) > 1:
        keys = _series_columns(frame, draft)
        draft.learn(by=keys)
        text += f", whose series are told apart by {listing(list(keys))} unless --by says otherwise"
    draft.note(text)


def stack_products(draft: Draft) -> None:
    """Make a series of each product's column. A table without any has rows for them all."""
    frame = draft.frame
    shape = draft.shape
    if not shape.product_columns:
        return
    key = shape.by[-1]
    if not draft.is_training and draft.has(key):
        return
    products = list(shape.product_columns)
    if draft.is_training:
        products = list(dict.fromkeys(spelt(frame, name) for name in products))
        draft.learn(product_columns=tuple(products))
    our_spelling = {spelt(frame, name): name for name in products if draft.has(name)}
    frame = frame.rename(columns=our_spelling)
    missing = {name: np.nan for name in products if name not in frame.columns}
    frame = _with_numbers(frame.assign(**missing), products)
    labels = np.array(products, object)
    draft.frame = stacked(frame, products, key=key, labels=labels, value=shape.target)
    draft.reshaped = True
