"""A fitted policy for one series or many, and what a user does with it."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, Self

import pandas as pd

from nvjax.tables.columns import as_frame
from nvjax.tables.demand.keys import key_index
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.tidying.options import GivenDays, day_ranges
from nvjax.tables.demand.tidying.shape import Absent, TableShape
from nvjax.tables.demand.tidying.side_tables import Join, side_tables
from nvjax.tables.files.read_options import Conventions, ReadOptions
from nvjax.tables.messages import Message, only_warnings, warn_caller
from nvjax.tables.policy.aim import Capacity, GivenAim
from nvjax.tables.policy.column_uses import ColumnUse
from nvjax.tables.policy.contents import Failure, PolicyContents
from nvjax.tables.policy.costs import CostColumns, GivenCosts
from nvjax.tables.policy.later.history import NewSales, TitledTable
from nvjax.tables.policy.later.inputs import SAVED_AIM, Inputs, Period
from nvjax.tables.policy.later.rows import shape_of
from nvjax.tables.policy.orders.next_periods import next_rows
from nvjax.tables.policy.orders.pipeline import OrderOptions, Orders, place_orders
from nvjax.tables.policy.orders.stock import StockColumns
from nvjax.tables.policy.pack_sizes import Packs
from nvjax.tables.policy.scores import Score, score_frame
from nvjax.tables.policy.scoring.evaluation import evaluate_table
from nvjax.tables.policy.storage.file import read_policy, write_policy
from nvjax.tables.policy.updating.update import ignoring, updated
from nvjax.tables.policy.version2 import views
from nvjax.tables.policy.version2.layout import LeadTime, LinearRule, Rule, SharedRule
from nvjax.tables.policy.version2.upgrade import upgraded_pickle, upgraded_rule
from nvjax.tables.policy.wording.since_fit import refit_reason
from nvjax.tables.policy.wording.summary import describe
from nvjax.tables.saved import Saved

# One table, or several.
Tables = pd.DataFrame | Sequence[pd.DataFrame]


def _titled(tables: Tables | None, argument: str) -> list[TitledTable]:
    if tables is None:
        return []
    if not isinstance(tables, list | tuple):
        return [TitledTable(f"the {argument}", as_frame(tables, argument))]
    numbered = enumerate(tables, 1)
    return [
        TitledTable(f"{argument} {number}", as_frame(each, argument)) for number, each in numbered
    ]


def _inputs(
    policy: PolicyContents,
    sales: NewSales,
    join: Join,
    warnings: list[Message],
    aim: GivenAim = SAVED_AIM,
) -> Inputs:
    """Tidying's notes say only what was asked for, so just its `warnings` are collected."""
    tell = only_warnings(warnings.append)
    conventions = policy.table_schema.conventions
    sides = side_tables(join, shape_of(policy), ReadOptions(), conventions, tell)
    return Inputs(policy, sales, sides, tell, aim=aim)


class Policy(Saved):
    """An order rule for each series of a table. `fit_policy` makes one, and `print` shows it."""

    # This is how the file is laid out. It is no part of the interface, and may change.
    contents: PolicyContents

    def order(
        self,
        table: pd.DataFrame,
        *,
        history: Tables | None = None,
        pack: float | str | None = None,
        rounding: Literal["nearest", "up", "down"] | None = None,
        join: Join = None,
        on_hand: str | None = None,
        arriving: str | Sequence[str] = (),
        shortage_cost: float | str | None = None,
        holding_cost: float | str | None = None,
        service_level: float | str | None = None,
        capacity: float | str | None = None,
        uses: float | str | None = None,
        within: str | Sequence[str] = (),
        absent: Absent | None = None,
        complete: bool = False,
    ) -> pd.Series:
        """The order for each row, on the table's index.

        A series that fails gets NaN and a `TableWarning`. Rows beyond the horizon are served from
        the latest demand, with a `TableWarning` too. A log or a wide table gets an order for each
        of its periods, indexed by `by` and the date.

        Args:
            table: Rows with the policy's `columns`. Demand cells serve as history for later rows.
            history: The rows since the training data ended: the date, the target and `by`, and
                if possible the other `columns`. Both tables are read like the training table.
                In a list of tables, a later one corrects the earlier ones, and a gap is an error.
            pack: Round to multiples of this, or of a column's sizes; 1 for whole units.
            rounding: The direction; to the nearest pack by default.
            join: Side tables with some of the columns, as for `fit_policy`.
            on_hand: With a lead time, the column of the stock now. A row's date is then that of
                its order's arrival; without a date column, the order is one that is placed now.
            arriving: The columns of the deliveries of each period before the order's own.
            shortage_cost: A number or a column, in place of the policy's own.
            holding_cost: Likewise.
            service_level: Likewise, in place of both costs.
            capacity: A limit on each date's orders together, or its column. Orders that would
                pass it become the cheapest ones that do not.
            uses: What one unit takes of the capacity, or its column; 1 by default.
            within: The columns that tell apart the groups which each have such a capacity.
            absent: What the periods mean that `history` has no row for, as for `update`.
            complete: Whether the first and the last period of a log are whole.

        Raises:
            TableError: If no series can be ordered for, as when a column is missing.
        """
        table = as_frame(table, "table")
        aim = GivenAim(
            costs=GivenCosts(
                shortage_cost=shortage_cost, holding_cost=holding_cost, service_level=service_level
            ),
            packs=Packs(pack, rounding),
            capacity=Capacity(capacity, uses, names_in(within)),
        )
        sales = NewSales(_titled(history, "history"), absent, complete)
        options = OrderOptions(StockColumns(on_hand, names_in(arriving)))
        placed = self._place(table, sales, join, aim, options)
        warn_caller(placed.messages)
        return self._as_frame(placed, table)["order"]

    def plan(
        self,
        table: pd.DataFrame,
        *,
        on_hand: str | None = None,
        arriving: str | Sequence[str] = (),
        history: Tables | None = None,
        pack: float | str | None = None,
        rounding: Literal["nearest", "up", "down"] | None = None,
        join: Join = None,
        shortage_cost: float | str | None = None,
        holding_cost: float | str | None = None,
        service_level: float | str | None = None,
        capacity: float | str | None = None,
        uses: float | str | None = None,
        within: str | Sequence[str] = (),
        absent: Absent | None = None,
        complete: bool = False,
        details: bool = False,
    ) -> pd.DataFrame:
        """The orders, with their reasons beside them. The arguments are those of `order`.

        Returns:
            On the index of `order`, the `expected demand`, the `recent sales`, the `service level`
            that the order is expected to reach, and the `order`. With a lead time, the first three
            need `details=True`; there are also the `expected stock` at the arrival and the
            `target`, and the arrival's date if the table has none. With a capacity there is the
            `worth of capacity`, which is the cost that one more unit of it would save.
        """
        table = as_frame(table, "table")
        aim = GivenAim(
            costs=GivenCosts(
                shortage_cost=shortage_cost, holding_cost=holding_cost, service_level=service_level
            ),
            packs=Packs(pack, rounding),
            capacity=Capacity(capacity, uses, names_in(within)),
        )
        sales = NewSales(_titled(history, "history"), absent, complete)
        stock = StockColumns(on_hand, names_in(arriving))
        options = OrderOptions(stock, details=details or self.contents.lead_time is None)
        placed = self._place(table, sales, join, aim, options)
        warn_caller(placed.messages)
        return self._as_frame(placed, table)

    def _place(
        self, table: pd.DataFrame, sales: NewSales, join: Join, aim: GivenAim, options: OrderOptions
    ) -> Orders:
        """The orders, with the warnings of tidying before their own messages."""
        warnings: list[Message] = []
        placed = place_orders(_inputs(self.contents, sales, join, warnings, aim), table, options)
        return placed._replace(messages=[*warnings, *placed.messages])

    def _as_frame(self, placed: Orders, table: pd.DataFrame) -> pd.DataFrame:
        index = table.index
        if placed.made_rows is not None:
            index = placed.made_rows.set_index([*self.by, *names_in(self.date)]).index
        return pd.DataFrame(placed.columns, index)

    def update(
        self,
        table: Tables = (),
        *,
        join: Join = None,
        absent: Absent | None = None,
        complete: bool = False,
        ignore: GivenDays = (),
    ) -> Self:
        """A policy with the same rules, whose history has these sales too.

        A period that was given before is replaced, so giving it twice changes nothing.

        Args:
            table: Sales in the form of the training table, or a list of such tables.
            join: Side tables with some of the columns, as for `fit_policy`.
            absent: What the periods mean for which there is no row at all: `"zero"`, `"closed"`
                or `"unknown"`.
            complete: Whether the first and the last period of a log are whole, however they look.
            ignore: Dates that say nothing about demand, as for `fit_policy`. Their sales are lost.

        Raises:
            TableError: For a gap that `absent` does not explain, or a cell that cannot be read.
        """
        sales = NewSales(_titled(table, "table"), absent, complete, to_keep=True)
        warnings: list[Message] = []
        policy = ignoring(self.contents, day_ranges(ignore))
        contents = updated(_inputs(policy, sales, join, warnings))
        warn_caller(warnings)
        return type(self)(contents=contents)

    def next_rows(
        self,
        periods: int,
        *,
        history: Tables | None = None,
        join: Join = None,
        start: Period | None = None,
        absent: Absent | None = None,
        complete: bool = False,
    ) -> pd.DataFrame:
        """The keys and dates of each series' next `periods`, after the training data or `history`.

        With a lead time they start at the next arrival; `start` names any other first period. Add
        those of the policy's `columns` that are still missing, and pass the table to `order`.
        """
        warnings: list[Message] = []
        sales = NewSales(_titled(history, "history"), absent, complete)
        inputs = _inputs(self.contents, sales, join, warnings)
        rows = inputs.as_written(inputs.joined(next_rows(inputs, periods, start)))
        warn_caller(warnings)
        return rows

    def evaluate(
        self,
        table: pd.DataFrame,
        *,
        history: Tables | None = None,
        pack: float | str | None = None,
        rounding: Literal["nearest", "up", "down"] | None = None,
        join: Join = None,
        shortage_cost: float | str | None = None,
        holding_cost: float | str | None = None,
        service_level: float | str | None = None,
        absent: Absent | None = None,
        complete: bool = False,
    ) -> pd.DataFrame:
        """Score the orders on rows whose demand is known. The arguments are those of `order`.

        Returns:
            A row for each series, indexed by its key, with the columns `rows`, `demand`, `cost`,
            `featureless_cost`, `service_level`, `fill_rate` and `saving`; and `formula_cost`,
            `formula_saving`, `formula_saving_low` and `formula_saving_high`. With a lead time the
            stock is simulated from nothing, and there are also `holding_cost`, `lost_sales` and
            `mean_stock`, each for the formula too, and `formula_fill_rate`.
        """
        aim = GivenAim(
            costs=GivenCosts(
                shortage_cost=shortage_cost, holding_cost=holding_cost, service_level=service_level
            ),
            packs=Packs(pack, rounding),
        )
        sales = NewSales(_titled(history, "history"), absent, complete)
        warnings: list[Message] = []
        found = evaluate_table(_inputs(self.contents, sales, join, warnings, aim), table)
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
        """The columns that `order` needs: `by`, the features' sources, and any costs or packs."""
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
        """The cost of each unit ordered too few; a typical row's, if it is a column."""
        return self.contents.costs.shortage

    @property
    def holding_cost(self) -> float:
        """The cost of each unit ordered too many, likewise."""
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
    def since_fit(self) -> Score | None:
        """The same figures for the orders on the sales that `update` has added, if any."""
        return None if self.contents.later is None else self.contents.later.score

    @property
    def refit_reason(self) -> str | None:
        """Why a new fit is due; None if it is not."""
        return refit_reason(self.contents)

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
            "costs": contents.costs.model_copy(update={"columns": CostColumns()}),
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
