"""A backtest: what a planner who had refitted now and then would have ordered, and its cost."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nvjax.tables.demand.keys import key_index, series_name
from nvjax.tables.demand.tidying.period_labels import period_text, written_periods
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import TableError, check_count, quote
from nvjax.tables.features.generation import generate_recipe
from nvjax.tables.fitting.intake import GivenSales, checked_demand
from nvjax.tables.fitting.pooling import sample_of
from nvjax.tables.fitting.runner import Runner
from nvjax.tables.fitting.trials import Trials, run_trials
from nvjax.tables.messages import Message, Tell, ignore
from nvjax.tables.policy.scores import Score, score_frame
from nvjax.tables.policy.wording.score_text import NamedScore, score_lines, score_table
from nvjax.tables.settings import FitSettings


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
        trials = self._trials
        rows = trials.rows
        keys = np.array(trials.keys, dtype=object).reshape(len(trials.keys), -1)[trials.series]
        dates = written_periods(rows.dates, self._shape)
        amounts = {"order": rows.orders, "formula order": rows.formula}
        if rows.has_stock:
            amounts = {
                "order": rows.delivered,
                "formula order": rows.formula_delivered,
                "stock": rows.orders,
                "formula stock": rows.formula,
            }
        # The columns are named last, since a user's column may be called "order" too.
        frame = pd.DataFrame(dict(enumerate([*keys.T, dates, rows.demand, *amounts.values()])))
        return frame.set_axis([*self.by, self.date, self.target, *amounts], axis=1)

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
        return describe_backtest(self)


def trials_of(result: Backtest) -> Trials:
    """The scored rows. They are no part of the interface of `Backtest`."""
    return result._trials


def named_refits(result: Backtest) -> list[NamedScore]:
    """The score of each refit, by its first period as the user writes periods."""
    scores = trials_of(result).by_refit()
    return [NamedScore(period_text(date, result._shape), scores[date]) for date in scores]


def named_series(result: Backtest) -> list[NamedScore]:
    """The score of each series."""
    scores = trials_of(result).by_series()
    return [NamedScore(series_name(result.by, key), scores[key]) for key in scores]


def describe_backtest(result: Backtest, most: int | None = None) -> str:
    """The total, and a line for each refit and for each series, or the `most` worst of those."""
    lines = [*score_lines("Backtest", result.total), ""]
    lines += score_table("refitted for", named_refits(result), result.total)
    if result.by:
        lines += ["", *score_table("series", named_series(result), result.total, most)]
    return "\n".join(lines)


def backtest_table(
    sales: GivenSales, settings: FitSettings, runner: Runner, tell: Tell, refits: int
) -> Backtest:
    """Refit `refits` times over the last `settings.holdout` of the periods."""
    check_count("--refits", refits, 1)
    if not settings.holdout:
        raise TableError(
            "--holdout is the share of the dates that a backtest covers; it cannot be 0"
        )
    demand = checked_demand(sales, settings, tell)
    shape = demand.shape
    if shape.date is None:
        raise TableError("a backtest refits at past dates, so it needs --date")
    for key, reason in demand.failures.items():
        tell(Message("warning", f"{quote(series_name(shape.by, key))}: left out: {reason}"))
    rules = settings.for_rules(demand.costs)
    if rules.features.keep:
        # The trials pass over a kept feature that they lack, so a mistyped one is refused here.
        for table in demand.tables:
            generate_recipe(sample_of(table), rules.features, rules.costs.share, ignore)
    trials = run_trials(demand, rules, runner, holdout=settings.holdout, refits=refits)
    total = None if trials is None else trials.total()
    if trials is None or total is None:
        raise TableError(f"there are too few dates for {refits} refits; lower --refits")
    return Backtest(shape.target, shape.date, shape.by, total, trials, shape)
