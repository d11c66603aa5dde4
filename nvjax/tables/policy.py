"""A fitted policy for one series or many, and its file."""

import codecs
import os
from pathlib import Path
from typing import Any, Final, Literal, Self

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from nvjax.tables.columns import TableError, quote
from nvjax.tables.history import Saved
from nvjax.tables.messages import warn_caller
from nvjax.tables.options import Conventions
from nvjax.tables.ordering import place_orders, score_orders
from nvjax.tables.packs import Packs
from nvjax.tables.rule import Rule
from nvjax.tables.scores import Score, pooled
from nvjax.tables.series import Key, as_frame, folded
from nvjax.tables.summary import describe
from nvjax.tables.write import write_atomically

FORMAT: Final = "nvjax-policy"
VERSION: Final = 1
# Enough of a file's start to see whether it is JSON at all, before reading the rest.
OPENING_BYTES = 4096


class _Header(BaseModel):
    """What every version of the file has, so that a newer one is not mistaken for a damaged one."""

    model_config = ConfigDict(strict=True)
    format: Any = None
    version: Any = None


class Failure(Saved):
    """A series that could not be fitted, and why."""

    key: Key
    reason: str


class Policy(Saved):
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

    format: Literal["nvjax-policy"] = FORMAT
    version: Literal[1] = VERSION
    target: str
    date: str | None
    by: tuple[str, ...]
    shortage_cost: float = Field(gt=0)
    holding_cost: float = Field(gt=0)
    rules: tuple[Rule, ...] = Field(min_length=1)
    failures: tuple[Failure, ...] = ()
    conventions: Conventions = Conventions()

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        keys = [rule.key for rule in self.rules] + [failure.key for failure in self.failures]
        if any(len(key) != len(self.by) for key in keys):
            raise ValueError("each key needs one value for each of the `by` columns")
        if len(set(map(folded, keys))) < len(keys):
            raise ValueError("a series is listed twice")
        if any((r.recipe.target, r.recipe.date) != (self.target, self.date) for r in self.rules):
            raise ValueError("a recipe has another target or date than the policy")
        return self

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that `order` needs: `by`, and the sources of the chosen features."""
        sources = (column for rule in self.rules for column in rule.recipe.source_columns)
        return tuple(dict.fromkeys([*self.by, *sources]))

    @property
    def held_out(self) -> Score | None:
        """The `cost`, `service_level` and `saving` on all series' held-out rows, if any."""
        return pooled([rule.held_out for rule in self.rules if rule.held_out])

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
        table, past = as_frame(table, "table"), _history(history)
        orders, applied = place_orders(self, table, past, Packs(pack, rounding))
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
        table, past = as_frame(table, "table"), _history(history)
        applied = score_orders(self, table, past, Packs(pack, rounding))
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
        name = os.fspath(path)
        try:
            with Path(path).open("rb") as file:
                data = file.read(OPENING_BYTES).removeprefix(codecs.BOM_UTF8)
                data = data + file.read() if data.lstrip().startswith(b"{") else b"{}"
            header = _Header.model_validate_json(data)
            if header.format != FORMAT:
                raise TableError(f"{name}: this is not a policy file; nvjax fit --out writes one")
            if type(header.version) is not int:
                raise TableError(f"{name}: the policy file is damaged (it has no version number)")
            if header.version > VERSION:
                raise TableError(
                    f"{name}: the policy file has version {header.version}, and this nvjax reads "
                    f"up to version {VERSION}; upgrade nvjax"
                )
            return cls.model_validate_json(data)
        except OSError as error:
            raise TableError(
                f"{name}: cannot be read ({error.strerror}); check the path"
            ) from error
        except ValidationError as error:
            first = error.errors()[0]
            where = f" at {quote('.'.join(map(str, first['loc'])))}" if first["loc"] else ""
            raise TableError(
                f"{name}: the policy file is damaged{where} ({first['msg']}); "
                "restore it or fit again"
            ) from error

    def __str__(self) -> str:
        return describe(self)

    def __repr__(self) -> str:
        return f"<Policy for {self.target!r}: {len(self.rules)} series, needs {self.columns}>"


def _history(history: pd.DataFrame | None) -> pd.DataFrame | None:
    return None if history is None else as_frame(history, "history")
