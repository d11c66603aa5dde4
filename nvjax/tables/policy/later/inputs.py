"""Reading later tables by the conventions of a policy's training table."""

from collections.abc import Sequence
from datetime import date, datetime

import numpy as np
import pandas as pd

from nvjax.tables.columns import (
    TypedColumns,
    as_dates,
    as_frame,
    get_column,
    matching_columns,
    wall_clock_times,
)
from nvjax.tables.demand.closures import NO_ROW
from nvjax.tables.demand.keys import Key, folded, split_series
from nvjax.tables.demand.tidying.draft import Draft, Trained
from nvjax.tables.demand.tidying.period_labels import read_dates, written_parts, written_periods
from nvjax.tables.demand.tidying.side_tables import SideTable
from nvjax.tables.demand.tidying.tidy import add_fixed_columns, join_all, tidy
from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.read_options import DateOrder
from nvjax.tables.messages import Tell
from nvjax.tables.policy.aim import GivenAim
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.later.history import HistoryBuilder, NewSales
from nvjax.tables.policy.later.rows import SalesForm, past_columns, row_index, shape_of

# A date, or a period as the training table writes one.
Period = date | str | int
SAVED_AIM = GivenAim()


class Inputs:
    """Tidies the tables of one call.

    Attributes:
        aim: What the call asks for, with the policy's own costs and packs where it says nothing.
        columns: Those that the rules and the aim need.
        history: The tidy rows of the demand since the policy's training data, if there are any.
        last_date: The last date for which the policy or these tables say anything about sales.
    """

    def __init__(
        self,
        policy: PolicyContents,
        sales: NewSales,
        sides: Sequence[SideTable],
        tell: Tell,
        *,
        aim: GivenAim = SAVED_AIM,
        date_order: DateOrder | None = None,
    ) -> None:
        self.policy = policy
        self.tell = tell
        self.aim = aim.over(policy.aim)
        self.columns = tuple(dict.fromkeys((*policy.rule_columns, *self.aim.columns)))
        self.shape = shape_of(policy)
        if date_order is not None:
            self.shape = self.shape.model_copy(update={"date_order": date_order})
        if sales.complete:
            self.shape = self.shape.model_copy(update={"slack": None})
        self._sides = sides
        self.trained = Trained(
            keys=[series.key for series in policy.series],
            selling={series.key for series in policy.series if series.featureless_order > 0},
            columns=self.columns,
            past_columns=past_columns(policy),
            clock=policy.table_schema.clock,
        )
        self.last_date: datetime | None = self.shape.last_date
        builder = HistoryBuilder(policy, self.shape, self.trained, self._tidy_past, tell)
        history = builder.build(sales)
        self.history = history.rows
        if history.rows is not None:
            self._learn_from(history.rows, history.last_date)

    def _learn_from(self, rows: pd.DataFrame, last_date: datetime | None) -> None:
        """Take in tidy rows that say something about sales up to a date."""
        if last_date is None:
            return
        later = TypedColumns(rows, self.shape.date)
        fixed = tuple(each.updated(later, self.shape.by) for each in self.shape.fixed_columns)
        self.shape = self.shape.model_copy(update={"fixed_columns": fixed})
        self.last_date = max(last_date, self.last_date or datetime.min)

    def _tidy_past(self, table: pd.DataFrame, tell: Tell, later_keys: list[Key]) -> Draft:
        """Past sales need the policy's own columns, whatever is asked of the periods to come."""
        known = set(map(folded, self.trained.keys))
        keys = self.trained.keys + [key for key in later_keys if folded(key) not in known]
        trained = self.trained._replace(keys=keys, columns=self.policy.columns)
        return tidy(Draft(table, self.shape, tell, trained), self._sides, is_past=True)

    def _draft(self, table: pd.DataFrame, is_past: bool) -> Draft:
        draft = Draft(table, self.shape, self.tell, self.trained, amounts=self.aim.amounts)
        tidy(draft, self._sides, is_past=is_past)
        self._learn_from(draft.frame, draft.last_date)
        return draft

    def tidy(self, table: pd.DataFrame, *, is_past: bool) -> Draft:
        """Tidy the rows to order for or to score. Reshaped ones are sorted by series and date."""
        draft = self._draft(as_frame(table, "table"), is_past)
        if not draft.reshaped:
            return draft
        if self.shape.date:
            draft.frame = draft.frame.iloc[np.argsort(draft.dates(), kind="stable")]
        rows_of_series = split_series(draft.frame, self.shape.by).values()
        draft.frame = draft.frame.iloc[np.concatenate(list(rows_of_series))]
        return draft

    def add_to_history(self, draft: Draft) -> None:
        """Let the rows of a tidy table that have a demand count as history, replacing any."""
        if draft.last_date is None:
            return
        past = draft.frame[draft.dates() <= np.datetime64(draft.last_date)]
        if self.history is None:
            self.history = past
            return
        keys = [name for name in SalesForm(self.policy).keys if draft.has(name)]

        def cells(rows: pd.DataFrame) -> pd.MultiIndex:
            times = wall_clock_times(get_column(rows, draft.date))
            return row_index(times, TypedColumns(rows, None), keys)

        with_demand = past[get_column(past, self.shape.target).notna().to_numpy()]
        is_replaced = cells(self.history).isin(cells(with_demand))
        self.history = pd.concat([self.history[~is_replaced], past])

    def joined(self, rows: pd.DataFrame, wanted: Sequence[str] | None = None) -> pd.DataFrame:
        """Tidy rows, with the side tables that have a `wanted` column, or one of the policy's.

        Columns that they then still lack are added if the series or the date gives them.
        """
        trained = self.trained._replace(columns=tuple(wanted or self.trained.columns))
        draft = Draft(rows, self.shape, self.tell, trained, amounts=self.aim.amounts)
        join_all(self._sides, draft)
        add_fixed_columns(draft)
        return draft.frame

    def with_fixed_columns(self, rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """Tidy rows, with those of the columns `names` that the series or the date gives."""
        draft = Draft(rows, self.shape, self.tell, self.trained)
        draft.learn(
            fixed_columns=tuple(each for each in self.shape.fixed_columns if each.column in names)
        )
        add_fixed_columns(draft)
        return draft.frame

    def date_of(self, period: Period) -> datetime:
        """The date of the period that `--from` names. In summed periods, it is their start."""
        draft = Draft(pd.DataFrame(), self.shape, lambda _: None, self.trained)
        try:
            dates = as_dates(read_dates(pd.Series([period], name="--from"), draft))
        except TableError as error:
            raise TableError(
                f"--from must be a period as the training table has them, not {quote(period)}"
            ) from error
        if self.shape.is_summed:
            dates = draft.clock().starts(draft.clock().containing(dates))
        found: datetime = dates[0].item()
        return found

    def as_written(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Tidy rows for the user: with periods as they were given, and no column of our own.

        If several columns made up the date, they come after the one that joins them.
        """
        rows = rows.drop(columns=NO_ROW, errors="ignore")
        name = self.shape.date
        if name is None or name not in rows:
            return rows
        dates = wall_clock_times(rows[name])
        if np.isnat(dates).any():
            return rows
        periods = written_periods(dates, self.shape, self.policy.table_schema.conventions)
        if periods.dtype.kind != "M":
            rows = rows.assign(**{name: periods})
        parts = written_parts(dates, self.shape)
        rows = rows.drop(columns=list(parts), errors="ignore")
        first_place = rows.columns.tolist().index(name) + 1
        for place, (part, values) in enumerate(parts.items(), first_place):
            rows.insert(place, part, values)
        return rows

    def for_file(self, rows: pd.DataFrame, *, is_text: bool) -> pd.DataFrame:
        """Rows that are `as_written`, with their dates just as the training file had them."""
        name = self.shape.date
        if name is None or name not in rows:
            return rows
        if self.shape.date_parts:
            has_parts = all(matching_columns(rows, part) for part in self.shape.date_parts)
            return rows.drop(columns=name) if has_parts else rows
        if not is_text or rows[name].dtype.kind != "M" or rows[name].hasnans:
            return rows
        conventions = self.policy.table_schema.conventions
        dates = written_periods(as_dates(rows[name]), self.shape, conventions, spell_days=True)
        return rows.assign(**{name: dates})
