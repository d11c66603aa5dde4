"""Wide tables, with a column for each period or for each product, as long ones."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nvjax.tables.columns import as_dates, as_numbers, fold, matching_columns, spelt
from nvjax.tables.demand.keys import series_numbers
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.period_labels import read_dates
from nvjax.tables.demand.tidying.shape import DATE
from nvjax.tables.errors import TableError, counted, listing, quote
from nvjax.tables.files.dates import is_period, split_period_number
from nvjax.tables.files.layout import TOTAL

# A training table with fewer columns that are named like periods is not taken for a wide one.
FEWEST_PERIODS = 3
# So many names that start like a date, such as 01-Jan or 13/45, are meant as periods.
MANY_PERIODS = 8
_ABOUT_A_DATE = re.compile(r"\d+[-/. ]+\w|[^\W\d_]{3,}\.? \d\d?$")


def period_columns(frame: pd.DataFrame, *, numbered: bool) -> list[str]:
    """The columns that are named like periods. Others that are plainly meant as such are errors.

    Features can have names like 7 or m2 too, so those count only if periods may be `numbered`.
    """
    names = [name for name in frame.columns if not TOTAL.fullmatch(fold(name))]
    numbers = {name: number for name in names if (number := split_period_number(name))}
    wide = [name for name in names if is_period(name) or (name in numbers and numbers[name].year)]
    wide = wide or list(numbers) * numbered
    meant = [name for name in names if _ABOUT_A_DATE.match(name)]
    if len(wide) >= FEWEST_PERIODS:
        meant = names[names.index(wide[0]) : names.index(wide[-1])]
    elif len(meant) < max(MANY_PERIODS, len(names) / 2):
        return wide
    if odd := [name for name in meant if name not in wide]:
        raise TableError(
            f"this looks like a table with a column for each period, but {quote(odd[0])} cannot be "
            "read as one; write it like 2024-01-31"
        )
    return wide


def stacked(
    frame: pd.DataFrame, wide: Sequence[str], key: str, labels: Any, value: str
) -> pd.DataFrame:
    """A row for each cell of the `wide` columns, with that column's label under `key`.

    A column of totals is left out. Each row keeps its place in the index, so its line is known.
    """
    others = [
        name for name in frame.columns if name not in wide and not TOTAL.fullmatch(fold(name))
    ]
    if clashes := [name for name in (key, value) if matching_columns(frame[others], name)]:
        raise TableError(f"the wide table already has a column {listing(clashes)}; rename it")
    cells = pd.concat([frame[name] for name in wide], ignore_index=True)
    rows = frame[others].iloc[np.tile(np.arange(len(frame)), len(wide))]
    return rows.assign(**{key: np.repeat(np.asarray(labels), len(frame)), value: cells.array})


def stacked_periods(frame: pd.DataFrame, wide: list[str], value: str, draft: Draft) -> pd.DataFrame:
    """`stacked`, for columns that are periods."""
    places = pd.Index(np.flatnonzero(frame.columns.isin(wide)) + 1, name="header cell")
    dates = read_dates(pd.Series(wide, places, object, draft.date), draft)
    return stacked(frame, wide, draft.date, as_dates(dates), value)


def _with_numbers(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A bad cell is reported here, while its own column can still be named."""
    return pd.concat(
        [
            frame.drop(columns=list(names)),
            pd.DataFrame({n: as_numbers(frame[n]) for n in names}, frame.index),
        ],
        axis=1,
    )


def stack_periods(draft: Draft) -> None:
    """Recognise a table with a column for each period by its lack of a demand and of a date."""
    frame, shape = draft.frame, draft.shape
    if any(map(draft.has, (shape.target, *shape.product_columns, *shape.date_columns))):
        return
    expects_numbers = shape.date is not None if draft.is_training else shape.numbering is not None
    wide = period_columns(frame, numbered=expects_numbers)
    if draft.is_training:
        if len(wide) < FEWEST_PERIODS:
            return
        draft.learn(date=shape.date or DATE)
    elif not wide or shape.last_date is None:
        return
    draft.frame = stacked_periods(_with_numbers(frame, wide), wide, shape.target, draft)
    draft.reshaped = True
    text = f"read a wide table of {counted(len(frame), 'row')} and {counted(len(wide), 'period')}"
    if draft.is_training and not shape.by and len(frame) > 1:
        keys = tuple(name for name in draft.frame.columns if name not in (draft.date, shape.target))
        if len(series_numbers(frame, keys)[1]) < len(frame):
            raise TableError(
                "this is a wide table, but no columns tell all its rows apart; add one that names "
                "each row, or sum the rows of each --by with --per"
            )
        draft.learn(by=keys)
        text += f", whose series are told apart by {listing(list(keys))} unless --by says otherwise"
    draft.note(text)


def stack_products(draft: Draft) -> None:
    """Make a series of each product's column. A table without any has rows for them all."""
    frame, shape = draft.frame, draft.shape
    if not shape.product_columns or (not draft.is_training and draft.has(shape.by[-1])):
        return
    products = list(shape.product_columns)
    if draft.is_training:
        products = list(dict.fromkeys(spelt(frame, name) for name in products))
        draft.learn(product_columns=tuple(products))
    frame = frame.rename(columns={spelt(frame, name): name for name in products if draft.has(name)})
    frame = frame.assign(**{name: np.nan for name in products if name not in frame.columns})
    frame = _with_numbers(frame, products)
    draft.frame = stacked(frame, products, shape.by[-1], np.array(products, object), shape.target)
    draft.reshaped = True
