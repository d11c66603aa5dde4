"""A backtest: what a planner who had refitted now and then would have ordered, and its cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nvjax.core.runtime.progress import Reporter
from nvjax.tables.demand.keys import key_index, series_name
from nvjax.tables.demand.tidying.period_labels import as_written, period_text
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.demand.tidying.side_tables import SideTable
from nvjax.tables.errors import TableError, check_count, quote
from nvjax.tables.features.generation import generate_recipe
from nvjax.tables.fitting.intake import checked_demand
from nvjax.tables.fitting.pooling import sample_of
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.fitting.trials import Trials, run_trials
from nvjax.tables.messages import Message, Tell
from nvjax.tables.policy.score_text import score_lines, score_table
from nvjax.tables.policy.scores import Score, score_frame

ORDER_COLUMNS, STOCK_COLUMNS = ["order", "formula order"], ["stock", "formula stock"]


@dataclass(frozen=True)
class Backtest:
    """The result of `backtest`. Its tables of scores have the columns of `Policy.evaluate`.

    Attributes:
        target: The demand column.
        date: The date column.
        by: The columns that tell series apart.
        total: The score of all the orders, with the attributes of `Policy.held_out`.
    """

    target: str
    date: str
    by: tuple[str, ...]
    total: Score
    _trials: Trials = field(repr=False)
    _shape: TableShape = field(repr=False)

    @property
    def orders(self) -> pd.DataFrame:
        """The scored rows: the keys, the date and the demand, `order` and `formula order`.

        With a lead time, these arrived on that date, and `stock` and `formula stock` include them.
        """
        trials, rows = self._trials, self._trials.rows
        keys = np.array(trials.keys, dtype=object).reshape(len(trials.keys), -1)[trials.series]
        dates = as_written(rows.dates, self._shape.numbering)
        columns, names = [rows.orders, rows.formula], ORDER_COLUMNS
        if rows.has_stock:
            columns, names = (
                [rows.delivered, rows.formula_delivered, *columns],
                names + STOCK_COLUMNS,
            )
        frame = pd.DataFrame(dict(enumerate([*keys.T, dates, rows.demand, *columns])))
        return frame.set_axis([*self.by, self.date, self.target, *names], axis=1)

    @property
    def by_date(self) -> pd.DataFrame:
        """The score of each date."""
        scores = self._trials.by_date()
        return score_frame(list(scores.values()), pd.Index(list(scores), name=self.date))

    @property
    def by_refit(self) -> pd.DataFrame:
        """The score of each refit, by the first date that it ordered for."""
        scores = self._trials.by_refit()
        return score_frame(list(scores.values()), pd.Index(list(scores), name=self.date))

    @property
    def by_series(self) -> pd.DataFrame:
        """The score of each series."""
        scores = self._trials.by_series()
        return score_frame(list(scores.values()), key_index(self.by, list(scores)))

    def __str__(self) -> str:
        return describe_backtest(self, self._trials)


def named_refits(result: Backtest) -> list[tuple[str, Score]]:
    """The score of each refit, by its first period as the user writes periods."""
    return [(period_text(date, result._shape), s) for date, s in result._trials.by_refit().items()]


def describe_backtest(result: Backtest, trials: Trials, most: int | None = None) -> str:
    """The total, and a line for each refit and for each series, or the `most` worst of those."""
    lines = [*score_lines("Backtest", result.total), ""]
    lines += score_table("refitted for", named_refits(result), result.total)
    if result.by:
        series = [(series_name(result.by, key), s) for key, s in trials.by_series().items()]
        lines += ["", *score_table("series", series, result.total, most)]
    return "\n".join(lines)


def backtest_table(
    table: pd.DataFrame,
    sides: Sequence[SideTable],
    refits: int,
    settings: FitSettings,
    tell: Tell,
    report: Reporter,
    prepare: Callable[[], None] | None = None,
) -> tuple[Backtest, Trials]:
    """Refit `refits` times over the last `settings.holdout` of the periods."""
    check_count("--refits", refits, 1)
    if not settings.holdout:
        raise TableError(
            "--holdout is the share of the dates that a backtest covers; it cannot be 0"
        )
    tables, failures, shape, settings = checked_demand(table, sides, settings, tell)
    if settings.date is None:
        raise TableError("a backtest refits at past dates, so it needs --date")
    first = tables[0]
    for key, reason in failures.items():
        tell(Message("warning", f"{quote(series_name(first.by, key))}: left out: {reason}"))
    for each in tables if settings.keep else []:
        # The trials pass over a kept feature that they lack, so a mistyped one is refused here.
        generate_recipe(sample_of(each), settings, settings.share, lambda _: None)
    trials = run_trials(tables, refits, settings, report, prepare)
    if trials is None or (total := trials.rows.total(trials.costs)) is None:
        raise TableError(f"there are too few dates for {refits} refits; lower --refits")
    return Backtest(first.target, settings.date, first.by, total, trials, shape), trials
