"""One history from the sales that a policy has been given since its fit, and from new tables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.columns import get_column, wall_clock_times
from nvjax.tables.demand.keys import Key, folded, series_name, split_series
from nvjax.tables.demand.tidying.draft import Draft, Trained
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.shape import Absent, TableShape
from nvjax.tables.demand.tidying.tidy import ignore_days
from nvjax.tables.errors import TableError, check_option, listing, quote
from nvjax.tables.messages import Message, Tell, ignore
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.forecast.aiming import open_rows
from nvjax.tables.policy.forecast.routing import history_rows
from nvjax.tables.policy.later.gaps import find_gaps, gap_rows, gaps_text
from nvjax.tables.policy.later.merging import merged_sales, refilled, stacked_rows, without_repeats
from nvjax.tables.policy.later.rows import SalesForm

# Tidies a table of past sales, in which these series are known beside the trained ones.
TidyPast = Callable[[pd.DataFrame, Tell, list[Key]], Draft]


class TitledTable(NamedTuple):
    """A table of sales, and what a message calls it, such as "the history"."""

    title: str
    frame: pd.DataFrame


@dataclass(frozen=True)
class NewSales:
    """Tables of sales, of which a later one corrects the earlier ones.

    Attributes:
        absent: What the periods mean for which there is no row at all.
        complete: Whether the first and the last period of a log are whole, however they look.
        to_keep: Whether the sales are to be saved with the policy.
    """

    tables: Sequence[TitledTable] = ()
    absent: Absent | None = None
    complete: bool = False
    to_keep: bool = False

    def __post_init__(self) -> None:
        is_known = self.absent in (None, *get_args(Absent))
        check_option(is_known, "--absent", "zero, closed or unknown", self.absent)

    @property
    def stops_at_gap(self) -> bool:
        """Releases have taken one history with gaps, so that gets only a warning."""
        return self.to_keep or len(self.tables) > 1


class LaterHistory(NamedTuple):
    """Tidy rows, if there are any, and the last date for which they say anything about sales."""

    rows: pd.DataFrame | None = None
    last_date: datetime | None = None


@contextmanager
def _about(table: TitledTable, tell: Tell) -> Iterator[Tell]:
    """Name the table in every message and error."""

    def tell_about(message: Message) -> None:
        tell(Message(message.severity, f"in {table.title}, {message.text}"))

    try:
        yield tell_about
    except TableError as error:
        raise TableError(f"in {table.title}, {error}") from error


class HistoryBuilder:
    """Tidies new sales, checks them, and puts them over those that the policy has."""

    def __init__(
        self,
        policy: PolicyContents,
        shape: TableShape,
        trained: Trained,
        tidy: TidyPast,
        tell: Tell,
    ) -> None:
        self.policy = policy
        self.shape = shape
        self.trained = trained
        self.tidy = tidy
        self.tell = tell

    def build(self, sales: NewSales) -> LaterHistory:
        """The policy's later sales with the new ones."""
        policy = self.policy
        if policy.date is None:
            if sales.tables or sales.to_keep:
                use = "nvjax update" if sales.to_keep else "--history"
                raise TableError(
                    f"the policy was fitted without --date, so it has no use for {use}"
                )
            return LaterHistory()
        saved = LaterHistory()
        if policy.later is not None:
            saved = LaterHistory(policy.later.frame(policy.date), policy.later.last_date)
        if not sales.tables:
            return saved
        if saved.rows is None and not sales.stops_at_gap and sales.absent is None:
            return self._alone(sales.tables[0])
        return self._merged(saved, sales)

    def _alone(self, table: TitledTable) -> LaterHistory:
        """One table as it is, so that a series with a bad cell loses no other."""
        with _about(table, self.tell) as tell:
            draft = self.tidy(table.frame, tell, [])
        history_rows(self.policy, draft.frame)
        form = SalesForm(self.policy)
        dates = wall_clock_times(get_column(draft.frame, form.date))
        is_given = ~np.isnat(dates) & ~draft.is_filled
        has_demand = is_given & get_column(draft.frame, form.target).notna().to_numpy()
        if has_demand.any():
            last = int(form.clock.periods(dates[has_demand]).max())
            self._gaps(form.clock.periods(dates[is_given]), last, form, NewSales())
        return LaterHistory(draft.frame, draft.last_date)

    def _gaps(self, present: Integers, last: int, form: SalesForm, sales: NewSales) -> Integers:
        """The periods up to the `last` that have no row, once the user has heard of them."""
        gaps = find_gaps(present, last, form, self.shape)
        if not len(gaps):
            return gaps
        found = gaps_text(gaps, present[present <= last], form, self.shape)
        if sales.absent is not None:
            self.tell(Message("note", f"{found}; that counts as {sales.absent}"))
            return gaps
        text = (
            f"{found}; add those sales or correct the dates, or say what the gap means with "
            "--absent zero, closed or unknown"
        )
        if sales.stops_at_gap:
            raise TableError(text)
        self.tell(Message("warning", f"in the history, {text}"))
        return gaps[:0]

    def _tell_of_series(self, rows: pd.DataFrame, given: pd.DataFrame, form: SalesForm) -> None:
        """Name the series that are new, and those that the new periods lack."""
        by = self.policy.by
        earlier = rows[form.periods(rows) < form.periods(given).min()]
        known = {folded(key) for key in (*self.trained.keys, *split_series(earlier, by))}
        new = [series_name(by, key) for key in split_series(given, by) if folded(key) not in known]
        if new:
            text = f"there are new series ({listing(new)}); check that none is misspelt"
            self.tell(Message("warning", text))
        if self.shape.absent in ("zero", "closed"):
            return
        of_new_periods = rows[np.isin(form.periods(rows), form.periods(given))]
        listed = set(map(folded, split_series(of_new_periods, by)))
        selling = [key for key in self.trained.keys if key in self.trained.selling]
        lacking = [series_name(by, key) for key in selling if folded(key) not in listed]
        if lacking and form.periods(given).max() > form.last_trained:
            text = f"some series have no new row ({listing(lacking)}), so their demand is unknown"
            self.tell(Message("note", text))

    def _check_has_sales(self, draft: Draft, rows: pd.DataFrame, tell: Tell) -> None:
        if len(draft.frame) and not len(rows):
            period = period_text(draft.partial_periods[0], self.shape)
            raise TableError(
                f"there is only a part of the {self.shape.per} of {period}; send it when it is "
                "over, or give --complete if it is"
            )
        if not len(rows):
            raise TableError("there are no rows")
        sums_days = self.shape.per in ("week", "month") and self.shape.slack is not None
        if sums_days and not draft.reshaped:
            text = f"each row counts as a whole {self.shape.per}; --complete ends this warning"
            tell(Message("warning", text))
        if draft.last_date is None and open_rows(self.policy, rows).any():
            tell(Message("warning", f"{quote(self.policy.target)} is empty, so no sale is added"))

    def _merged(self, saved: LaterHistory, sales: NewSales) -> LaterHistory:
        form = SalesForm(self.policy)
        rows = saved.rows
        last_dates = [saved.last_date]
        all_given = []
        for table in sales.tables:
            later_keys = [] if rows is None else list(split_series(rows, self.policy.by))
            with _about(table, self.tell) as tell:
                if not len(table.frame) and not sales.to_keep:
                    continue
                draft = self.tidy(table.frame, tell, later_keys)
                new = form.of_draft(draft) if len(draft.frame) else draft.frame
                if sales.to_keep:
                    self._check_has_sales(draft, new, tell)
                new = without_repeats(new, form, tell)
                rows = merged_sales(new[:0] if rows is None else rows, new, form, tell)
            last_dates.append(draft.last_date)
            all_given.append(new[form.is_given(new)])
        if rows is None or not any(map(len, all_given)):
            return saved

        given = stacked_rows(all_given)
        if sales.to_keep:
            self._tell_of_series(rows, given, form)
        history = LaterHistory(rows, max(filter(None, last_dates), default=None))
        rows = self._with_gaps(history, saved, given, form, sales)
        rows = refilled(rows, form, self.shape, self.trained)
        draft = Draft(rows, self.shape, ignore, self.trained)
        ignore_days(draft)
        rows = form.in_order(draft.frame)
        rows.index.name = given.index.name
        return history._replace(rows=rows)

    def _with_gaps(
        self,
        history: LaterHistory,
        saved: LaterHistory,
        given: pd.DataFrame,
        form: SalesForm,
        sales: NewSales,
    ) -> pd.DataFrame:
        """The history's rows, with what `--absent` says of the periods that no table has."""
        rows = history.rows
        assert rows is not None
        present = form.periods(given)
        if saved.rows is not None:
            # An open row that was sent ahead of its sales must not hide that those never came.
            last_date = np.datetime64(saved.last_date or self.policy.trained_until)
            is_past = saved.rows[form.date].to_numpy() <= last_date
            is_settled = is_past | ~open_rows(self.policy, saved.rows)
            present = np.append(present, form.periods(saved.rows)[is_settled])
        # A period that was out of stock has no demand, but the history goes on to it.
        is_known = rows[form.target].notna() | (rows[form.date] == history.last_date)
        last = int(np.max(form.periods(rows)[is_known], initial=form.last_trained))
        gaps = self._gaps(present, last, form, sales)
        if not len(gaps):
            return rows
        assert sales.absent is not None
        outside = rows[~np.isin(form.periods(rows), gaps)]
        return stacked_rows([outside, gap_rows(gaps, sales.absent, rows, form)])
