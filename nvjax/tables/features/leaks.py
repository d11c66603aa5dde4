"""Finding source columns that give the demand away."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Indices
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
# A column with less of its variance left than this is a combination of those already taken.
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


class _Explanation(NamedTuple):
    """The positions of columns that fit the target, and the share of its variance that is left."""

    columns: list[int]
    unexplained: float


def find_leak(table: pd.DataFrame, target: str, *, drop: Sequence[str] = ()) -> Leak | None:
    """Look for a few numeric columns whose weighted sum, product or ratio is the target.

    No column of the result can be spared. Those of `drop` are not used, and so cannot leak.
    """
    label = find_column(table, target)
    excluded = {label} | {find_column(table, name) for name in drop}
    numeric = [
        column
        for name, column in table.items()
        if name not in excluded and column.dtype.kind in "biuf"
    ]
    if not numeric:
        return None
    # In every matrix from here on, the target is the last column.
    values = np.column_stack([as_numbers(column) for column in [*numeric, table[label]]])
    # Logarithms turn revenue = price * demand into a sum.
    logarithms = np.log(np.where(values > 0, values, np.nan))
    for matrix in (values, logarithms):
        explanation = _explain_despite_gaps(matrix)
        if explanation is not None:
            names = tuple(str(numeric[index].name) for index in explanation.columns)
            return Leak(target=str(label), columns=names, explained=1 - explanation.unexplained)
    return None


def leak_warnings(table: DemandTable) -> list[str]:
    """A warning for each set of columns that gives away the demand of one of the series."""
    if not table.sources:
        return []
    frame = table.rows.table[[*table.sources, table.target]]
    series_count = len(table.keys)
    step = math.ceil(series_count / MOST_SEARCHED)
    warnings: dict[tuple[str, ...], str] = {}
    for series in range(0, series_count, step):
        leak = find_leak(frame.iloc[table.rows_of([series])], table.target)
        if leak is not None:
            warnings.setdefault(leak.columns, leak.message)
    return list(warnings.values())


def _explain_despite_gaps(matrix: Floats) -> _Explanation | None:
    """A few columns, in their order, that fit the target in the rows where all are known."""
    with_target = matrix[~np.isnan(matrix[:, -1])]
    for group in _column_groups(with_target[:, :-1]):
        block = with_target[:, [*group, -1]]
        complete_rows = ~np.isnan(block).any(axis=1)
        found = _explain(block[complete_rows])
        if found is not None and 0 < len(found.columns) <= MAX_LEAK_COLUMNS:
            return _Explanation(sorted(group[found.columns]), found.unexplained)
    return None


def _column_groups(sources: Floats) -> Iterator[Indices]:
    """The columns to try together: all that are seldom empty, and then each other one alone."""
    often_empty = np.isnan(sources).sum(axis=0) > OFTEN_EMPTY * len(sources)
    yield np.flatnonzero(~often_empty)
    for column in np.flatnonzero(often_empty):
        yield np.array([column])


def _explain(block: Floats) -> _Explanation | None:
    """Fit the target by forward selection, then drop the columns that are not needed."""
    row_count, column_count = block.shape
    steps = min(SEARCH_STEPS, column_count - 1, row_count // ROWS_A_COLUMN)
    if steps == 0 or np.ptp(block[:, -1]) == 0:
        return None
    correlations = _correlations(block)
    chosen = _forward_selection(correlations, steps)
    if chosen is None:
        return None
    for column in list(chosen):
        others = [other for other in chosen if other != column]
        if _unexplained(correlations, others) <= LEAK_UNEXPLAINED:
            chosen = others
    return _Explanation(chosen, unexplained=max(_unexplained(correlations, chosen), 0.0))


def _correlations(block: Floats) -> Floats:
    """The correlation of each pair of columns; 0 for a constant one."""
    ranges = np.ptp(block, axis=0)
    varies = ranges > 0
    # Dividing by the range first keeps the squares of huge numbers finite.
    unit = (block - block.mean(axis=0)) / np.where(varies, ranges, np.inf)
    unit /= np.where(varies, np.linalg.norm(unit, axis=0), 1.0)
    return np.asarray(unit.T @ unit)


def _forward_selection(correlations: Floats, steps: int) -> list[int] | None:
    """Take the best column until the target is explained; None if `steps` columns do not do it."""
    # The covariances of what the chosen columns leave unexplained of each column.
    residual = correlations
    chosen: list[int] = []
    while residual[-1, -1] > LEAK_UNEXPLAINED:
        variances = residual.diagonal()[:-1]
        with_target = residual[-1, :-1]
        gains = with_target**2 / np.where(variances > COLLINEAR, variances, np.inf)
        if len(chosen) == steps or not gains.any():
            return None
        best = int(gains.argmax())
        chosen.append(best)
        residual = residual - np.outer(residual[best], residual[best]) / residual[best, best]
    return chosen


def _unexplained(correlations: Floats, columns: list[int]) -> float:
    """The share of the target's variance that least squares on these columns leaves."""
    with_target = correlations[columns, -1]
    among_columns = correlations[np.ix_(columns, columns)]
    coefficients = np.linalg.solve(among_columns, with_target)
    return float(1 - with_target @ coefficients)
