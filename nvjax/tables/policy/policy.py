"""A fitted policy for one series or many, and what a user does with it."""

import os
from typing import Literal, Self

import pandas as pd

from nvjax.tables.columns import as_frame
from nvjax.tables.files.write import write_atomically
from nvjax.tables.messages import warn_caller
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.file import read_policy
from nvjax.tables.policy.ordering import place_orders, score_orders
from nvjax.tables.policy.pack_sizes import Packs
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
        failures: The `key` and the `reason` of each series that could not be fitted.
    """

    def order(
        self,
        table: pd.DataFrame,
        *,
        history: pd.DataFrame | None = None,
        pack: float | None = None,
        rounding: Literal["nearest", "up", "down"] | None = None,
    ) -> pd.Series:
        """The order for each row, on the table's index.

        A series that fails gets NaN and a `TableWarning`.

        Args:
            table: Rows with the policy's `columns`. Demand cells serve as history for later rows.
            history: Demand since the training data ended: the date, the target and `by`.
            pack: Round to multiples of this; 1 for whole units.
            rounding: The direction; to the nearest pack by default.

        Raises:
            TableError: If no series can be ordered for, as when history is too old.
        """
        table = as_frame(table, "table")
        orders, applied = place_orders(self, table, history, Packs(pack, rounding))
        warn_caller(applied.messages)
        return pd.Series(orders, index=table.index, name="order")

    def evaluate(
        self,
        table: pd.DataFrame,
        *,
        history: pd.DataFrame | None = None,
        pack: float | None = None,
        rounding: Literal["nearest", "up", "down"] | None = None,
    ) -> pd.DataFrame:
        """Score the orders on rows whose demand is known. The arguments are those of `order`.

        Returns:
            A row for each series, indexed by its key, with the columns `rows`, `demand`, `cost`,
            `featureless_cost`, `service_level`, `fill_rate` and `saving`.
        """
        applied = score_orders(self, as_frame(table, "table"), history, Packs(pack, rounding))
        warn_caller(applied.messages)
        scores = pd.DataFrame([each.figures() for each in applied.results.values()])
        keys = [pd.Index(values) for values in zip(*applied.results, strict=True)]
        scores = scores.set_index(keys).rename_axis(list(self.by)) if self.by else scores
        return scores.astype({"saving": float})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as JSON. The file is replaced all at once or not at all."""
        write_atomically(path, self.model_dump_json(indent=2).encode() + b"\n")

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
