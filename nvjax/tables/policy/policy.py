"""A fitted policy for one series or many, and what a user does with it."""

import os
from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd

from nvjax.tables.columns import as_frame
from nvjax.tables.demand.keys import key_index
from nvjax.tables.demand.tidying.roles import names_in
from nvjax.tables.demand.tidying.side_tables import Join, side_tables
from nvjax.tables.files.read_options import ReadOptions
from nvjax.tables.messages import Message, warn_caller
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.file import read_policy, write_policy
from nvjax.tables.policy.orders.evaluation import evaluate_table
from nvjax.tables.policy.orders.inputs import Inputs, shape_of
from nvjax.tables.policy.orders.next_periods import next_rows
from nvjax.tables.policy.orders.pack_sizes import Packs
from nvjax.tables.policy.orders.placing import PlacedOrders
from nvjax.tables.policy.orders.stock_orders import StockColumns, stock_orders
from nvjax.tables.policy.scores import score_frame
from nvjax.tables.policy.summary import describe


class Policy(PolicyContents):
    """An order rule for each series of a table. `fit_policy` makes one, and `print` shows it.

    Attributes:
        target: The demand column.
        date: The date column, if there is one.
        by: The columns that tell series apart.
        shortage_cost: The cost of each unit ordered too few.
        holding_cost: The cost of each unit ordered too many.
        rules: The rule of each series, with its `key`, `intercept` and `coefficients` by name.
            Series that share a rule have the same coefficients.
        failures: The `key` and the `reason` of each series that could not be fitted.
        shared: The shared rules. The first also serves series that were not in training.
        first_order: The order for a series of which no demand is known.
        shape: How the training table was tidied; None in a policy of version 1.
        lead_time: With one, its `periods`, the chosen `quantile`, and the `earlier` rules.
        total: The same as `held_out`, except in a policy of version 1.
    """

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
        table, packs, said = as_frame(table, "table"), Packs(pack, rounding), list[Message]()
        inputs, stock = self._inputs(history, join, said), StockColumns(on_hand, names_in(arriving))
        stock.check(self)
        if self.lead_time is not None:
            planned = stock_orders(self, table, stock, inputs, packs)
            warn_caller([*said, *planned.messages])
            return pd.Series(np.asarray(planned.columns["order"]), table.index, name="order")
        draft = inputs.table(table, is_past=False)
        placed, index = PlacedOrders(self, draft.frame, inputs.history), table.index
        warn_caller([*said, *placed.messages])
        if draft.reshaped:
            keys = [name for name in (*self.by, self.date) if name is not None]
            index = inputs.as_written(draft.frame).set_index(keys).index
        return pd.Series(packs.round(placed.orders[: len(index)]), index=index, name="order")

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
        table, packs, said = as_frame(table, "table"), Packs(pack, rounding), list[Message]()
        (stock := StockColumns(on_hand, names_in(arriving))).check(self)
        planned = stock_orders(self, table, stock, self._inputs(history, join, said), packs)
        warn_caller([*said, *planned.messages])
        return pd.DataFrame(planned.columns, table.index)

    def _inputs(self, history: pd.DataFrame | None, join: Join, said: list[Message]) -> Inputs:
        """Tidying's notes say only what was asked for, so just its warnings are `said`."""

        def tell(message: Message) -> None:
            said.extend([message] * (message.severity == "warning"))

        sides = side_tables(join, shape_of(self), ReadOptions(), self.conventions, tell)
        return Inputs(self, history, sides, tell)

    def next_rows(
        self, periods: int, *, history: pd.DataFrame | None = None, join: Join = None
    ) -> pd.DataFrame:
        """The keys and dates of each series' next `periods`, after the training data or `history`.

        With a lead time they start at the next arrival. Add any other of the policy's `columns`
        that `join` lacks, and pass the table to `order`.
        """
        inputs = self._inputs(history, join, said := list[Message]())
        rows = inputs.as_written(inputs.joined(next_rows(self, periods, inputs)))
        warn_caller(said)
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
        packs, inputs = Packs(pack, rounding), self._inputs(history, join, said := list[Message]())
        rows = inputs.table(table, is_past=True).frame
        found = evaluate_table(self, rows, inputs.history, packs)
        warn_caller([*said, *found.messages])
        return score_frame(list(found.scores.values()), key_index(self.by, list(found.scores)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as JSON. The file is replaced all at once or not at all."""
        write_policy(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read and validate a policy file. Nothing in it is run as code.

        Raises:
            TableError: If the file is missing, damaged, of a newer version, or no policy.
        """
        return read_policy(cls, path)

    def __str__(self) -> str:
        return describe(self)

    def __repr__(self) -> str:
        return f"<Policy for {self.target!r}: {len(self.rules)} series, needs {self.columns}>"
