"""Which rows are held out, and the folds of cross-validation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Integers

# Each fold costs a whole fit, so there are few.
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
        return self._replace(periods=self.periods[rows])

    def windows(self, share: float, count: int) -> list[Window]:
        """The last `share` of the periods in `count` parts; none if they are fewer than that."""
        distinct = np.sort(pd.unique(self.periods))
        scored_count = max(1, round(share * len(distinct)))
        scored = distinct[-scored_count:]
        if len(scored) < count:
            return []
        parts = np.array_split(scored, count)
        return [Window(first=int(part[0]), last=int(part[-1])) for part in parts]

    def within(self, window: Window) -> Flags:
        """The rows of a window."""
        return (self.periods >= window.first) & (self.periods <= window.last)

    def before(self, window: Window) -> Flags:
        """The rows that are known when the window's first order is placed."""
        return self.periods <= window.first - self.horizon

    def fold_windows(self) -> list[Window]:
        """The windows that cross-validation scores."""
        share = VALIDATED_SHARE if self.dated else 1.0
        return self.windows(share, FOLDS)

    def folds(self, windows: list[Window]) -> list[tuple[Integers, Integers]]:
        """Training and validation rows for each window; none if any has too few rows."""
        folds = []
        for window in windows:
            in_window = self.within(window)
            learnt_from = self.before(window) if self.dated else ~in_window
            training = np.flatnonzero(learnt_from)
            validation = np.flatnonzero(in_window)
            if len(training) < 2 or len(validation) == 0:
                return []
            folds.append((training, validation))
        return folds
