"""A fitted policy for one series or many, and what a user does with it."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from nvjax.tables.columns import as_frame
from nvjax.tables.demand.keys import key_index
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.demand.tidying.side_tables import Join, side_tables
from nvjax.tables.files.read_options import Conventions, ReadOptions
from nvjax.tables.messages import Message, only_warnings, warn_caller
from nvjax.tables.policy.column_uses import ColumnUse
from nvjax.tables.policy.contents import Failure, PolicyContents
from nvjax.tables.policy.file import read_policy, write_policy
from nvjax.tables.policy.orders.inputs import Inputs, Period, shape_of
from nvjax.tables.policy.orders.next_periods import next_rows
from nvjax.tables.policy.orders.pack_sizes import Packs
from nvjax.tables.policy.orders.pipeline import OrderOptions, Orders, place_orders
from nvjax.tables.policy.orders.stock import StockColumns
from nvjax.tables.policy.scores import Score, score_frame
from nvjax.tables.policy.scoring.evaluation import evaluate_table
from nvjax.tables.policy.summary import describe
from nvjax.tables.policy.version2 import views
from nvjax.tables.policy.version2.layout import LeadTime, LinearRule, Rule, SharedRule
from nvjax.tables.policy.version2.upgrade import upgraded_pickle, upgraded_rule
from nvjax.tables.saved import Saved


class Policy(Saved):
    """An order rule for each series of a table. `fit_policy` makes one, and `print` shows it."""

    # This is how the file is laid out. It is no part of the interface, and may change.
    contents: PolicyContents

    def order(
        self,
        table: pd.DataFrame,
        *,
        history: pd.DataFrame | None = None,
        pack: float | None = None,
        rounding: Literal["nearest", "up", "down"] | None = None,
        join: Join = None,
        on_hand: str | None = None,
        arriving: str | Sequence[str] = (),
    ) -> pd.Series:
        """The order for each row, on the table's index.

        A series that fails gets NaN and a `TableWarning`. Rows beyond the horizon are served from
        the latest demand, with a `TableWarning` too. A log or a wide table gets an order for each
        of its periods, indexed by `by` and the date.

        Args:
            table: Rows with the policy's `columns`. Demand cells serve as history for later rows.
            history: The rows since the training data ended: the date, the target and `by`, and
                if possible the other `columns`. Both tables are read like the training table.
            pack: Round to multiples of this; 1 for whole units.
            rounding: The direction; to the nearest pack by default.
            join: Side tables with some of the columns, as for `fit_policy`.
            on_hand: With a lead time, the column of the stock now. A row's date is then that of
                its order's arrival; without a date column, the order is one that is placed now.
            arriving: The columns of the deliveries of each period before the order's own.

        Raises:
            TableError: If no series can be ordered for, as when a column is missing.
        """
        table = as_frame(table, "table")
        options = OrderOptions(Packs(pack, rounding), StockColumns(on_hand, names_in(arriving)))
        placed = self._place(table, history, join, options)
        warn_caller(placed.messages)
        index = table.index
        if placed.made_rows is not None:
            index = placed.made_rows.set_index([*self.by, *names_in(self.date)]).index
        return pd.Series(np.asarray(placed.columns["order"]), index=index, name="order")

    def plan(
        self,
        table: pd.DataFrame,
        *,
        on_hand: str,
        arriving: str | Sequence[str] = (),
        history: pd.DataFrame | None = None,
        pack: float | None = None,
        rounding: Literal["nearest", "up", "down"] | None = None,
        join: Join = None,
    ) -> pd.DataFrame:
        """With a lead time, the orders and their reasons. The arguments are those of `order`.

        Returns:
            On the table's index, the `expected stock` at the arrival, the `target` and the `order`;
            and the arrival's date, if the table has none.
        """
        table = as_frame(table, "table")
        options = OrderOptions(Packs(pack, rounding), StockColumns(on_hand, names_in(arriving)))
        placed = self._place(table, history, join, options)
        warn_caller(placed.messages)
        return pd.DataFrame(placed.columns, table.index)

    def _place(
        self, table: pd.DataFrame, history: pd.DataFrame | None, join: Join, options: OrderOptions
    ) -> Orders:
        """The orders, with the warnings of tidying before their own messages."""
        warnings: list[Message] = []
        placed = place_orders(self._inputs(history, join, warnings), table, options)
        return placed._replace(messages=[*warnings, *placed.messages])

    def _inputs(self, history: pd.DataFrame | None, join: Join, warnings: list[Message]) -> Inputs:
        """Tidying's notes say only what was asked for, so just its `warnings` are collected."""
        tell = only_warnings(warnings.append)
        sides = side_tables(join, shape_of(self.contents), ReadOptions(), self.conventions, tell)
        return Inputs(self.contents, history, sides, tell)

    def next_rows(
        self,
        periods: int,
        *,
        history: pd.DataFrame | None = None,
        join: Join = None,
        start: Period | None = None,
    ) -> pd.DataFrame:
        """The keys and dates of each series' next `periods`, after the training data or `history`.

        With a lead time they start at the next arrival; `start` names any other first period. Add
        those of the policy's `columns` that are still missing, and pass the table to `order`.
        """
        warnings: list[Message] = []
        inputs = self._inputs(history, join, warnings)
        rows = inputs.as_written(inputs.joined(next_rows(inputs, periods, start)))
        warn_caller(warnings)
        return rows

    def evaluate(
        self,
        table: pd.DataFrame,
        *,
        history: pd.DataFrame | None = None,
        pack: float | None = None,
        rounding: Literal["nearest", "up", "down"] | None = None,
        join: Join = None,
    ) -> pd.DataFrame:
        """Score the orders on rows whose demand is known. The arguments are those of `order`.

        Returns:
            A row for each series, indexed by its key, with the columns `rows`, `demand`, `cost`,
            `featureless_cost`, `service_level`, `fill_rate` and `saving`; and `formula_cost`,
            `formula_saving`, `formula_saving_low` and `formula_saving_high`. With a lead time the
            stock is simulated from nothing, and there are also `holding_cost`, `lost_sales` and
            `mean_stock`, each for the formula too, and `formula_fill_rate`.
        """
        packs = Packs(pack, rounding)
        warnings: list[Message] = []
        found = evaluate_table(self._inputs(history, join, warnings), table, packs)
        warn_caller([*warnings, *found.messages])
        return score_frame(list(found.scores.values()), key_index(self.by, list(found.scores)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as JSON. What was there is replaced all at once or not at all.

        A text that ends in a slash, such as `"policy/"`, makes a folder with a Parquet history.
        """
        write_policy(self.contents, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read and validate a policy file or folder. Nothing in it is run as code.

        Raises:
            TableError: If the file is missing, damaged, of a newer version, or no policy.
        """
        return cls(contents=read_policy(path))

    @property
    def target(self) -> str:
        """The demand column."""
        return self.contents.target

    @property
    def date(self) -> str | None:
        """The date column, if there is one."""
        return self.contents.date

    @property
    def by(self) -> tuple[str, ...]:
        """The columns that tell series apart."""
        return self.contents.by

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that `order` needs: `by`, and the sources of the chosen features."""
        return self.contents.columns

    @property
    def column_uses(self) -> tuple[ColumnUse, ...]:
        """For each other column of the training table, its `name`, `status` and `saving`.

        The status is `"needed"`, or says why it is not. A needed column saves `saving` a period in
        validation, which is `saving_share` of the cost without it.
        """
        return self.contents.column_uses

    @property
    def shortage_cost(self) -> float:
        """The cost of each unit ordered too few."""
        return self.contents.costs.shortage

    @property
    def holding_cost(self) -> float:
        """The cost of each unit ordered too many."""
        return self.contents.costs.holding

    @property
    def costs(self) -> tuple[float, float]:
        """The shortage cost and the holding cost."""
        return self.contents.costs.pair

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rule of each series, with its `key`, `intercept` and `coefficients` by name.

        Series that share a rule have the same coefficients.
        """
        return self._joined_series

    @cached_property
    def _joined_series(self) -> tuple[Rule, ...]:
        return views.shown_series(self.contents)

    @property
    def shared(self) -> tuple[SharedRule, ...]:
        """The shared rules. The first also serves series that were not in training."""
        return tuple(views.shown_rule(rule) for rule in self.contents.rules if rule.is_shared)

    @property
    def distinct_rules(self) -> list[LinearRule]:
        """Each shared rule that a series uses, and then each series' own."""
        shared = [views.shown_rule(rule) for rule in self.contents.rules_in_use if rule.is_shared]
        own = [rule for rule in self.rules if rule.shared is None]
        return [*shared, *own]

    @property
    def lead_time(self) -> LeadTime | None:
        """With a lead time, its `periods`, the chosen `quantile`, and the `earlier` rules."""
        lead_time = self.contents.lead_time
        return None if lead_time is None else views.shown_lead_time(lead_time)

    @property
    def earlier_rules(self) -> tuple[SharedRule, ...]:
        """With a lead time, the rules for the periods before an order arrives."""
        return tuple(map(views.shown_rule, self.contents.earlier_rules))

    @property
    def failures(self) -> tuple[Failure, ...]:
        """The `key` and the `reason` of each series that could not be fitted."""
        return self.contents.failures

    @property
    def first_order(self) -> float | None:
        """The order for a series of which no demand is known."""
        return self.contents.first_order

    @property
    def held_out(self) -> Score | None:
        """The `cost`, `service_level` and savings on all series' held-out rows, if any."""
        return self.contents.held_out

    @property
    def total(self) -> Score | None:
        """The same as `held_out`, but None in a policy that began as version 1."""
        return self.contents.total

    @property
    def conventions(self) -> Conventions:
        """How the training file was written."""
        return self.contents.table_schema.conventions

    @property
    def shape(self) -> TableShape | None:
        """How the training table was tidied; None in a policy that began as version 1."""
        return self.contents.table_schema.shape

    @property
    def format(self) -> str:
        """The name of the file format."""
        return self.contents.format

    @property
    def version(self) -> int:
        """The version of the file format that `save` writes."""
        return self.contents.version

    def with_rule(self, rule: SharedRule) -> Self:
        """The same series with their history, all under one of `shared` or `earlier_rules`."""
        contents = self.contents
        changes = {
            "rules": (upgraded_rule(rule, contents.costs.share),),
            "series": tuple(each.model_copy(update={"rule": 0}) for each in contents.series),
            "lead_time": None,
            "column_uses": (),
        }
        return type(self)(contents=PolicyContents(**contents.field_values() | changes))

    def __setstate__(self, state: dict[Any, Any]) -> None:
        if "contents" not in state["__dict__"]:
            state = type(self)(contents=upgraded_pickle(state)).__getstate__()
        super().__setstate__(state)

    def __str__(self) -> str:
        return describe(self.contents)

    def __repr__(self) -> str:
        count = len(self.contents.series)
        return f"<Policy for {self.target!r}: {count} series, needs {self.columns}>"
