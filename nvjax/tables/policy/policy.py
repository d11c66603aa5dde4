"""A fitted policy for one series or many, and what a user does with it."""

import os
from typing import Literal, Self

import pandas as pd

from nvjax.tables.columns import as_frame
from nvjax.tables.demand.keys import key_index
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

        Raises:
            TableError: If no series can be ordered for, as when a column is missing.
        """
        table, packs, said = as_frame(table, "table"), Packs(pack, rounding), list[Message]()
        inputs = self._inputs(history, join, said)
        draft = inputs.table(table, is_past=False)
        placed, index = PlacedOrders(self, draft.frame, inputs.history), table.index
        warn_caller([*said, *placed.messages])
        if draft.reshaped:
            keys = [name for name in (*self.by, self.date) if name is not None]
            index = inputs.as_written(draft.frame).set_index(keys).index
        return pd.Series(packs.round(placed.orders[: len(index)]), index=index, name="order")

    def _inputs(self, history: pd.DataFrame | None, join: Join, said: list[Message]) -> Inputs:
        """Tidying's notes say only what was asked for, so just its warnings are `said`."""

        def tell(message: Message) -> None:
            said.extend([message] * (message.level == "warning"))

        sides = side_tables(join, shape_of(self), ReadOptions(), self.conventions, tell)
        return Inputs(self, history, sides, tell)

    def next_rows(
        self, periods: int, *, history: pd.DataFrame | None = None, join: Join = None
    ) -> pd.DataFrame:
        """The keys and dates of each series' next `periods`, after the training data or `history`.

        Add any other of the policy's `columns` that `join` lacks, and pass the table to `order`.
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
            `formula_saving`, `formula_saving_low` and `formula_saving_high`.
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
