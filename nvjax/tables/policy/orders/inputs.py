"""Reading later tables by the conventions of a policy's training table."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from nvjax.tables.columns import as_dates, as_frame
from nvjax.tables.demand.closures import NO_ROW
from nvjax.tables.demand.keys import split_series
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
    date = policy.date if policy.date in policy.columns else None
    return policy.shape or TableShape(target=policy.target, date=date, by=policy.by)


def past_columns(policy: PolicyContents) -> tuple[str, ...]:
    """The columns that a policy reads in past periods, beside the keys and the date."""
    rules = (*policy.distinct_rules, *policy.earlier_rules)
    shape, recipes = shape_of(policy), [rule.recipe for rule in rules]
    read = (c for r in recipes for c in (r.slot, *r.source_columns * r.on_grid, *r.lagged_columns))
    columns = (shape.target, *shape.product_columns, *shape.flags, *read)
    return tuple(name for name in dict.fromkeys(columns) if name is not None)


class Inputs:
    """Tidies the tables of one call, and holds the history and the last date that they show."""

    def __init__(
        self,
        policy: PolicyContents,
        history: pd.DataFrame | None,
        sides: Sequence[SideTable],
        tell: Tell,
        date_order: DateOrder | None = None,
    ) -> None:
        self.shape, self._sides, self._tell = shape_of(policy), sides, tell
        self.shape = self.shape.model_copy(
            update={"date_order": date_order or self.shape.date_order}
        )
        self._trained = Trained(
            keys=[rule.key for rule in policy.rules],
            selling={rule.key for rule in policy.rules if rule.featureless_order > 0},
            columns=policy.columns,
            past_columns=past_columns(policy),
            clock=policy.distinct_rules[0].recipe.clock,
        )
        self.last_date: datetime | None = self.shape.last_date
        self.history = None if history is None else self._tidy_history(history)

    def _tidy(self, table: pd.DataFrame, tell: Tell, is_past: bool) -> Draft:
        draft = tidy(Draft(table, self.shape, tell, self._trained), self._sides, is_past=is_past)
        self.last_date = max(filter(None, (self.last_date, draft.last_date)), default=None)
        return draft

    def _tidy_history(self, history: pd.DataFrame) -> pd.DataFrame:
        def tell(message: Message) -> None:
            self._tell(Message(message.severity, f"in the history, {message.text}"))

        table = as_frame(history, "history")
        try:
            return self._tidy(table, tell, is_past=True).frame
        except TableError as error:
            raise TableError(f"in the history, {error}") from error

    def table(self, table: pd.DataFrame, *, is_past: bool) -> Draft:
        """Tidy the rows to order for or to score. Reshaped ones are sorted by series and date."""
        draft = self._tidy(as_frame(table, "table"), self._tell, is_past)
        if draft.reshaped:
            order = np.argsort(draft.dates(), kind="stable") if self.shape.date else slice(None)
            frame = draft.frame.iloc[order]
            draft.frame = frame.iloc[np.concatenate([*split_series(frame, self.shape.by).values()])]
        return draft

    def add_to_history(self, draft: Draft) -> None:
        """Let the rows of a tidy table that have a demand count as history."""
        if draft.last_date is not None:
            past = draft.frame[draft.dates() <= np.datetime64(draft.last_date)]
            self.history = past if self.history is None else pd.concat([self.history, past])

    def joined(self, rows: pd.DataFrame, wanted: Sequence[str] | None = None) -> pd.DataFrame:
        """Tidy rows, with the side tables that have a `wanted` column, or one of the policy's."""
        trained = self._trained._replace(columns=tuple(wanted or self._trained.columns))
        join_all(self._sides, draft := Draft(rows, self.shape, self._tell, trained))
        return draft.frame

    def as_written(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Tidy rows for the user: with numbered periods as numbers, and no column of our own."""
        date, rows = self.shape.date, rows.drop(columns=NO_ROW, errors="ignore")
        if date is None or self.shape.numbering is None:
            return rows
        return rows.assign(**{date: as_written(as_dates(rows[date]), self.shape.numbering)})
