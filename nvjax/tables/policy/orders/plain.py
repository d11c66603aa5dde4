"""Orders from a rule that needs no grid: one without dates, or one of format version 1."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns, fold, get_column, place
from nvjax.tables.demand.history import History, LaggedRows, Records, record_keys
from nvjax.tables.errors import TableError, quote
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.features.terms import Term
from nvjax.tables.features.terms.base import TermInputs
from nvjax.tables.messages import Message, Tell, tell_notes
from nvjax.tables.policy.rule import Rule


def _keys(recipe: Recipe, rows: TypedColumns, slots: dict[str, int]) -> Integers:
    """Key each row by slot and period, numbering new slots in `slots`."""
    assert recipe.clock is not None
    periods = recipe.clock.periods(rows.dates)
    if recipe.slot is None:
        return record_keys(np.zeros_like(periods), periods)
    codes, labels = rows.labels(recipe.slot)
    numbers = [slots.setdefault(fold(label), len(slots)) for label in labels]
    return record_keys(np.array(numbers, dtype=np.int64)[codes], periods)


def _as_table(recipe: Recipe, history: History) -> TypedColumns:
    dates = np.array(history.dates, dtype="datetime64[s]")
    columns = {recipe.date: dates, recipe.target: np.array(history.demand)}
    if recipe.slot is not None and len(history.slots) == len(dates):
        columns[recipe.slot] = np.array(history.slots, dtype=object)
    return TypedColumns(pd.DataFrame(columns), recipe.date)


def _lagged(rule: Rule, rows: TypedColumns, history: Sequence[TypedColumns]) -> LaggedRows:
    """The rows' own demand overrides that of `history`, which overrides the rule's."""
    recipe, slots = rule.recipe, dict[str, int]()
    assert recipe.clock is not None
    keys = _keys(recipe, rows, slots)
    tables = [_as_table(recipe, rule.history), *history, *([rows] * rows.has(recipe.target))]
    sources = [(_keys(recipe, each, slots), each.numbers(recipe.target)) for each in tables]
    return LaggedRows(Records.merge(recipe.clock, sources), keys)


def _lacks_history(
    recipe: Recipe, rows: TypedColumns, row: int, term: Term, past: Records
) -> TableError:
    assert recipe.date is not None
    assert term.lags is not None
    period = past.clock.periods(rows.dates)[row]
    ends = [period - term.lags[1], period - term.lags[0], past.last_period or 0]
    oldest, newest, last = past.clock.dates(np.array(ends))
    if past.last_period is None:
        cause = "there is no history"
    elif last < newest:
        cause = f"the history ends on {last}"
    else:
        cause = "the history starts later or has a long gap there"
    span = f"of {newest}" if oldest == newest else f"from {oldest} to {newest}"
    return TableError(
        f"{place(get_column(rows.table, recipe.date), row)}: {quote(recipe.term_name(term))} needs "
        f"the demand {span}, but {cause}; give it with --history (0 for closed days), or fit again"
    )


def _lacking(recipe: Recipe, rows: TypedColumns, past: LaggedRows) -> Flags:
    """The rows of the past that are too early to have lags.

    It is an error if a row that is still to come lacks history, or if all rows do.
    """
    gaps = {t: ~past.records.covers(past.keys, *t.lags) for t in recipe.terms if t.lags}
    lacking: Flags = np.any(list(gaps.values()), axis=0)
    to_come = np.isnan(rows.numbers(recipe.target)) if rows.has(recipe.target) else True
    for term, gap in gaps.items():
        if (refused := gap & (to_come | lacking.all())).any():
            raise _lacks_history(recipe, rows, int(refused.argmax()), term, past.records)
    return lacking


def plain_orders(
    rule: Rule, rows: TypedColumns, history: Sequence[TypedColumns], tell: Tell
) -> tuple[Floats, Floats]:
    """The order for each row, or NaN for a past row without history; and the rows' features."""
    recipe, lacking = rule.recipe, np.zeros(len(rows.table), bool)
    past = _lagged(rule, rows, history) if recipe.reads_demand else None
    if past is not None and (lacking := _lacking(recipe, rows, past)).any():
        note = f"{lacking.sum()} past rows get no order: the demand before them is not known"
        tell(Message("note", note))
    features = recipe.matrix(TermInputs(rows, past))
    tell_notes(tell, recipe.notes(rows))
    return np.where(lacking, np.nan, rule.orders(features)), features
