"""Telling what the rules will not take at face value in the history: one-off sales and closures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nvjax.tables.demand.grid import SeriesRows, batches, lay_out
from nvjax.tables.demand.keys import Key, series_name
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.features.cleaning.cleaned_past import CleanedPast
from nvjax.tables.features.cleaning.findings import (
    CappedSale,
    capped_sales,
    capped_text,
    closure_texts,
)
from nvjax.tables.fitting.all_series import Learnt
from nvjax.tables.messages import Message, grouped
from nvjax.tables.policy.rules import OrderRule


class _CleanedBatch(NamedTuple):
    past: CleanedPast
    keys: list[Key]


def _cleaned_batches(table: DemandTable, rule: OrderRule) -> Iterator[_CleanedBatch]:
    """The past of the rule's series, as ordering will see it."""
    compared_keys = set(rule.compared if rule.is_shared else table.keys)
    is_compared = np.array([key in compared_keys for key in table.keys])
    compared = np.flatnonzero(is_compared)
    others = np.flatnonzero(~is_compared)
    cells_each = max(np.ptp(table.periods) + 1, np.diff(table.starts).max())
    for part in batches(len(others), cells_each) or [range(0)]:
        numbers = np.append(compared, others[part.start : part.stop])
        batch = table.where(table.rows_of(numbers)) if len(others) else table
        rows = SeriesRows(batch.rows, batch.series)
        saved = [()] * len(numbers)
        grid, _ = lay_out(rule.recipe.layout, saved, [rows], len(compared), table.holidays)
        yield _CleanedBatch(CleanedPast(grid, rule.recipe), batch.keys)


def history_messages(learnt: Learnt, shape: TableShape) -> list[Message]:
    """A note for the closures, and a warning for the capped sales."""
    capped: list[CappedSale] = []
    notes_of: dict[Key, list[Message]] = {}
    for rule, _, users in learnt.rules:
        if users is None or not rule.recipe.skips_pauses:
            continue
        for past, keys in _cleaned_batches(users, rule):
            capped += capped_sales(past.one_offs, past.given, keys)
            texts = closure_texts(past.closures, past.given, shape)
            notes = [Message("note", text) for text in texts]
            notes_of |= dict.fromkeys(keys, notes)
    named = [(series_name(shape.by, key), notes) for key, notes in notes_of.items()]
    messages = list(grouped(named))
    if capped:
        # The series that stand for all are in every batch.
        distinct = list(dict.fromkeys(capped))
        messages.append(Message("warning", capped_text(distinct, shape.by, shape)))
    return messages
