"""Reading later tables by the conventions of a policy's training table."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from nvjax.tables.columns import TypedColumns, as_dates, as_frame, fold
from nvjax.tables.demand.closures import NO_ROW
from nvjax.tables.demand.keys import split_series
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.tidying.draft import Draft, Trained
from nvjax.tables.demand.tidying.period_labels import as_written
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.demand.tidying.side_tables import SideTable
from nvjax.tables.demand.tidying.tidy import join_all, tidy
from nvjax.tables.errors import TableError
from nvjax.tables.files.read_options import DateOrder
from nvjax.tables.messages import Message, Tell
from nvjax.tables.policy.contents import PolicyContents


def shape_of(policy: PolicyContents) -> TableShape:
    """The policy's conventions. One of version 1 has none, beyond the names of its columns."""
    if policy.table_schema.shape is not None:
        return policy.table_schema.shape
    date = policy.date if policy.date in policy.columns else None
    return TableShape(target=policy.target, date=date, by=policy.by)


def past_columns(policy: PolicyContents) -> tuple[str, ...]:
    """The columns that a policy reads in past periods, beside the keys and the date."""
    shape = shape_of(policy)
    columns = [shape.target, *shape.product_columns, *shape.flags]
    for rule in (*policy.rules_in_use, *policy.earlier_rules):
        recipe = rule.recipe
        columns += names_in(recipe.slot)
        if recipe.on_grid:
            columns += recipe.source_columns
        columns += recipe.lagged_columns
    return tuple(dict.fromkeys(columns))


def row_index(times: np.ndarray, rows: TypedColumns, keys: Sequence[str]) -> pd.MultiIndex:
    """An index to match rows by: their `times`, and their `keys` whatever the letter case."""
    parts = [times]
    for key in keys:
        codes, labels = rows.labels(key)
        parts.append(np.array(list(map(fold, labels)))[codes])
    return pd.MultiIndex.from_arrays(parts)


class Inputs:
    """Tidies the tables of one call.

    Attributes:
        history: The tidy rows of the demand since the policy's own history ends, if any.
        last_date: The last date for which the policy or these tables say anything about sales.
    """

    def __init__(
        self,
        policy: PolicyContents,
        history: pd.DataFrame | None,
        sides: Sequence[SideTable],
        tell: Tell,
        date_order: DateOrder | None = None,
    ) -> None:
        self.policy = policy
        self.tell = tell
        self.shape = shape_of(policy)
        if date_order is not None:
            self.shape = self.shape.model_copy(update={"date_order": date_order})
        self._sides = sides
        self._trained = Trained(
            keys=[series.key for series in policy.series],
            selling={series.key for series in policy.series if series.featureless_order > 0},
            columns=policy.columns,
            past_columns=past_columns(policy),
            clock=policy.table_schema.clock,
        )
        self.last_date: datetime | None = self.shape.last_date
        self.history = None if history is None else self._tidy_history(history)

    def _draft(self, table: pd.DataFrame, tell: Tell, is_past: bool) -> Draft:
        draft = tidy(Draft(table, self.shape, tell, self._trained), self._sides, is_past=is_past)
        if draft.last_date is not None:
            self.last_date = max(draft.last_date, self.last_date or datetime.min)
        return draft

    def _tidy_history(self, history: pd.DataFrame) -> pd.DataFrame:
        def tell(message: Message) -> None:
            self.tell(Message(message.severity, f"in the history, {message.text}"))

        table = as_frame(history, "history")
        try:
            return self._draft(table, tell, is_past=True).frame
        except TableError as error:
            raise TableError(f"in the history, {error}") from error

    def tidy(self, table: pd.DataFrame, *, is_past: bool) -> Draft:
        """Tidy the rows to order for or to score. Reshaped ones are sorted by series and date."""
        draft = self._draft(as_frame(table, "table"), self.tell, is_past)
        if not draft.reshaped:
            return draft
        if self.shape.date:
            draft.frame = draft.frame.iloc[np.argsort(draft.dates(), kind="stable")]
        rows_of_series = split_series(draft.frame, self.shape.by).values()
        draft.frame = draft.frame.iloc[np.concatenate(list(rows_of_series))]
        return draft

    def add_to_history(self, draft: Draft) -> None:
        """Let the rows of a tidy table that have a demand count as history."""
        if draft.last_date is not None:
            past = draft.frame[draft.dates() <= np.datetime64(draft.last_date)]
            self.history = past if self.history is None else pd.concat([self.history, past])

    def joined(self, rows: pd.DataFrame, wanted: Sequence[str] | None = None) -> pd.DataFrame:
        """Tidy rows, with the side tables that have a `wanted` column, or one of the policy's."""
        trained = self._trained._replace(columns=tuple(wanted or self._trained.columns))
        draft = Draft(rows, self.shape, self.tell, trained)
        join_all(self._sides, draft)
        return draft.frame

    def as_written(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Tidy rows for the user: with numbered periods as numbers, and no column of our own."""
        date = self.shape.date
        rows = rows.drop(columns=NO_ROW, errors="ignore")
        if date is None or self.shape.numbering is None:
            return rows
        return rows.assign(**{date: as_written(as_dates(rows[date]), self.shape.numbering)})
