"""Finding source columns that give the demand away."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats
from nvjax.tables.columns import as_numbers, find_column
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import listing, quote

# No honest forecast of demand leaves under half a percent of its variance unexplained.
LEAK_UNEXPLAINED = 0.005
# "A few" columns: a total and its parts.
MAX_LEAK_COLUMNS = 8
# With fewer rows for each column tried, a close fit can be chance.
ROWS_A_COLUMN = 10
# The search may take this many columns before it drops the ones it did not need.
SEARCH_STEPS = 30
# A column with less of its length left than this is a combination of those already taken.
COLLINEAR = 1e-10
# Rows with an empty cell are skipped, so columns that are often empty are tried one at a time.
OFTEN_EMPTY = 0.05
# A leak is a property of the columns, so this many of a table's series are enough to search.
MOST_SEARCHED = 100


class Leak(NamedTuple):
    """Columns that reproduce the target, and the share of its variance that they explain."""

    target: str
    columns: tuple[str, ...]
    explained: float

    @property
    def message(self) -> str:
        """A one-line warning for the user."""
        return (
            f"{quote(self.target)} can be computed almost exactly from "
            f"{listing(list(self.columns))} ({self.explained:.1%} of its variance); "
            "name in --past-only, or in --drop, whatever is not known when the order is placed"
        )


def find_leak(table: pd.DataFrame, target: str, *, drop: Sequence[str] = ()) -> Leak | None:
    """Look for a few numeric columns whose weighted sum, product or ratio is the target.

    No column of the result can be spared. Those of `drop` are not used, and so cannot leak.
    """
    label = find_column(table, target)
    excluded = {label, *(find_column(table, name) for name in drop)}
    numeric = [c for name, c in table.items() if name not in excluded and c.dtype.kind in "biuf"]
    if not numeric:
        return None
    values = np.column_stack([*map(as_numbers, numeric), as_numbers(table[label])])
    # Logarithms turn revenue = price * demand into a sum.
    for scaled in (values, np.log(np.where(values > 0, values, np.nan))):
        known = scaled[~np.isnan(scaled[:, -1])]
        patchy = np.isnan(known[:, :-1]).sum(axis=0) > OFTEN_EMPTY * len(known)
        for group in [np.flatnonzero(~patchy), *np.flatnonzero(patchy)[:, None]]:
            block = known[:, [*group, -1]]
            chosen, unexplained = _explain(block[~np.isnan(block).any(axis=1)])
            if 0 < len(chosen) <= MAX_LEAK_COLUMNS:
                names = tuple(str(numeric[index].name) for index in sorted(group[chosen]))
                return Leak(str(label), names, 1 - unexplained)
    return None


def leak_warnings(table: DemandTable) -> list[str]:
    """A warning for each set of columns that gives away the demand of one of the series."""
    frame, count = table.rows.table[[*table.sources, table.target]], len(table.keys)
    leaks: dict[tuple[str, ...], str] = {}
    for number in range(0, count, -(-count // MOST_SEARCHED)) if table.sources else []:
        if leak := find_leak(frame.iloc[table.rows_of([number])], table.target):
            leaks.setdefault(leak.columns, leak.message)
    return list(leaks.values())


def _explain(block: Floats) -> tuple[list[int], float]:
    """Fit the last column by forward selection, then drop the columns that are not needed."""
    steps = min(SEARCH_STEPS, block.shape[1] - 1, len(block) // ROWS_A_COLUMN)
    if not steps or not np.ptp(block[:, -1]):
        return [], 1.0
    spread = np.ptp(block, axis=0)
    unit = (block - block.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    unit /= np.where(spread > 0, np.linalg.norm(unit, axis=0), 1.0)
    gram = unit.T @ unit

    def unexplained(columns: list[int]) -> float:
        cross = gram[columns, -1]
        return float(1 - cross @ np.linalg.solve(gram[np.ix_(columns, columns)], cross))

    left, chosen = gram.copy(), list[int]()
    while left[-1, -1] > LEAK_UNEXPLAINED:
        lengths = left.diagonal()[:-1]
        gains = left[-1, :-1] ** 2 / np.where(lengths > COLLINEAR, lengths, np.inf)
        if len(chosen) == steps or not gains.any():
            return [], 1.0
        chosen.append(best := int(gains.argmax()))
        left = left - np.outer(left[best], left[best]) / left[best, best]
    for column in list(chosen):
        if unexplained(rest := [c for c in chosen if c != column]) <= LEAK_UNEXPLAINED:
            chosen = rest
    return chosen, max(unexplained(chosen), 0.0)
