"""A numeric column as a term."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.tables.columns import TypedColumns
from nvjax.tables.demand.periods import Clock
from nvjax.tables.errors import quote
from nvjax.tables.features.sources import TermSources
from nvjax.tables.features.terms.base import ColumnTerm, TermInputs


class Number(ColumnTerm):
    """A column's value, or `fill` (the training median) where the cell is empty."""

    kind: Literal["number"] = "number"
    fill: float

    @classmethod
    def propose(cls, sources: TermSources) -> Iterator[Self]:
        for name, use in sources.columns.items():
            if use.is_number:
                median = float(np.nanmedian(sources.table.rows.numbers(name)))
                # Adding zero turns -0.0 into 0.0.
                yield cls(column=name, fill=median + 0.0)

    def name(self, target: str, clock: Clock | None) -> str:
        return self.column

    def values(self, inputs: TermInputs) -> Floats:
        numbers = inputs.rows.numbers(self.column)
        return np.where(np.isnan(numbers), self.fill, numbers)

    def notes(self, rows: TypedColumns) -> Iterator[str]:
        count = np.isnan(rows.numbers(self.column)).sum()
        if count:
            yield (
                f"{quote(self.column)} is empty in {count} of {len(rows.table)} rows; "
                f"its training median, {self.fill:g}, stands in"
            )
