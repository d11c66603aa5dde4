"""Which rows are held out, and the folds of cross-validation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Integers

FOLDS = 3
# Forward folds score this last share of the periods between them, and learn from what is before.
VALIDATED_SHARE = 0.5


class Window(NamedTuple):
    """The first and the last of the periods that one fit is scored on."""

    first: int
    last: int


class Timeline(NamedTuple):
    """The period of each row; rows without dates each have their own, in a random order.

    Attributes:
        periods: One for each row. A period's rows are never on both sides of a split.
        horizon: A row is scored only by a rule learnt this many periods before it, or more.
        dated: Whether the periods are times, so that validation must run forward.
    """

    periods: Integers
    horizon: int
    dated: bool

    def of(self, rows: Flags | Integers) -> "Timeline":
        """The timeline of some of the rows."""
        return Timeline(self.periods[rows], self.horizon, self.dated)

    def windows(self, share: float, count: int) -> list[Window]:
        """The last `share` of the periods in `count` parts; none if they are fewer than that."""
        distinct = np.sort(pd.unique(self.periods))
        last = distinct[-max(1, round(share * len(distinct))) :]
        if len(last) < count:
            return []
        return [Window(int(part[0]), int(part[-1])) for part in np.array_split(last, count)]

    def within(self, window: Window) -> Flags:
        """The rows of a window."""
        return (self.periods >= window.first) & (self.periods <= window.last)

    def before(self, window: Window) -> Flags:
        """The rows that are known when the window's first order is placed."""
        return self.periods <= window.first - self.horizon

    def fold_windows(self) -> list[Window]:
        """The windows that cross-validation scores."""
        return self.windows(VALIDATED_SHARE if self.dated else 1.0, FOLDS)

    def folds(self, windows: list[Window]) -> list[tuple[Integers, Integers]]:
        """Training and validation rows for each window; none if any has too few rows."""
        found = []
        for window in windows:
            scored = self.within(window)
            learnt = self.before(window) if self.dated else ~scored
            found.append((np.flatnonzero(learnt), np.flatnonzero(scored)))
        return found if all(len(learnt) > 1 and len(scored) for learnt, scored in found) else []
