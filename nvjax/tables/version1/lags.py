"""Finding the past demand of some rows, and refusing those whose past is not known."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Integers
from nvjax.tables.columns import TypedColumns, fold, get_column, place
from nvjax.tables.errors import TableError, quote
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.features.terms import Term
from nvjax.tables.version1.lag_history import LagHistory
from nvjax.tables.version1.records import KeyedDemand, LaggedRows, Records, record_keys


def _keys(recipe: Recipe, rows: TypedColumns, slots: dict[str, int]) -> Integers:
    """Key each row by slot and period, numbering new slots in `slots`."""
    assert recipe.clock is not None
    periods = recipe.clock.periods(rows.dates)
    if recipe.slot is None:
        return record_keys(np.zeros_like(periods), periods)
    codes, labels = rows.labels(recipe.slot)
    numbers = [slots.setdefault(fold(label), len(slots)) for label in labels]
    return record_keys(np.array(numbers, dtype=np.int64)[codes], periods)


def _as_table(recipe: Recipe, history: LagHistory) -> TypedColumns:
    dates = np.array(history.dates, dtype="datetime64[s]")
    columns = {recipe.date: dates, recipe.target: np.array(history.demand)}
    if recipe.slot is not None and len(history.slots) == len(dates):
        columns[recipe.slot] = np.array(history.slots, dtype=object)
    return TypedColumns(pd.DataFrame(columns), recipe.date)


def lagged_rows(
    recipe: Recipe, saved: LagHistory, later: Sequence[TypedColumns], rows: TypedColumns
) -> LaggedRows:
    """The rows' own demand overrides that of the `later` tables, which overrides the `saved`."""
    assert recipe.clock is not None
    slots: dict[str, int] = {}
    keys = _keys(recipe, rows, slots)
    tables = [_as_table(recipe, saved), *later]
    if rows.has(recipe.target):
        tables.append(rows)
    sources = [
        KeyedDemand(_keys(recipe, table, slots), table.numbers(recipe.target)) for table in tables
    ]
    return LaggedRows(Records.merge(recipe.clock, sources), keys)


def _lacks_history(
    recipe: Recipe, rows: TypedColumns, row: int, term: Term, records: Records
) -> TableError:
    assert recipe.date is not None
    assert term.lags is not None
    clock = records.clock
    nearest, farthest = term.lags
    period = clock.periods(rows.dates)[row]
    oldest = clock.dates(period - farthest)
    newest = clock.dates(period - nearest)
    if records.last_period is None:
        cause = "there is no history"
    elif records.last_period < period - nearest:
        cause = f"the history ends on {clock.dates(np.array(records.last_period))}"
    else:
        cause = "the history starts later or has a long gap there"
    span = f"of {newest}" if oldest == newest else f"from {oldest} to {newest}"
    return TableError(
        f"{place(get_column(rows.table, recipe.date), row)}: {quote(recipe.term_name(term))} needs "
        f"the demand {span}, but {cause}; give it with --history (0 for closed days), or fit again"
    )


def rows_without_lags(recipe: Recipe, rows: TypedColumns, past: LaggedRows) -> Flags:
    """The rows of the past that are too early to have lags.

    It is an error if a row that is still to come lacks history, or if all rows do.
    """
    gaps = {term: ~past.records.covers(past.keys, *term.lags) for term in recipe.terms if term.lags}
    lacking: Flags = np.any(list(gaps.values()), axis=0)
    needs_order = np.ones(len(lacking), bool)
    if rows.has(recipe.target):
        needs_order = np.isnan(rows.numbers(recipe.target)) | lacking.all()
    for term, gap in gaps.items():
        refused = gap & needs_order
        if refused.any():
            raise _lacks_history(recipe, rows, int(refused.argmax()), term, past.records)
    return lacking
