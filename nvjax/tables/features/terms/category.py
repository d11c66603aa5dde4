"""The indicator of one of a column's categories."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

from pydantic import AliasChoices, Field

from nvjax.core.arrays import Flags
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.sources import TermSources
from nvjax.tables.features.terms.base import ColumnTerm, TermInputs


class Category(ColumnTerm):
    """1 where a column holds `category`, whatever its case. The category "" is the empty cell."""

    is_indicator: ClassVar[bool] = True
    # Policy files have this word for a category. It has nothing to do with a level of demand.
    kind: Literal["level"] = "level"
    category: str = Field(validation_alias=AliasChoices("category", "level"))

    @classmethod
    def propose(cls, sources: TermSources) -> Iterator[Self]:
        for name, use in sources.columns.items():
            for category in use.categories:
                yield cls(column=name, category=category)

    def name(self, target: str, clock: Clock | None) -> str:
        return f"{self.column} = {self.category}" if self.category else f"{self.column} is missing"

    def values(self, inputs: TermInputs) -> Flags:
        return inputs.rows.holds(self.column, self.category)
