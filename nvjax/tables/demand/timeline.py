"""Which of a series' rows are held out, and its cross-validation folds."""

from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Integers

FOLDS = 3
# Forward folds score this last share of the periods between them, and learn from what is before.
VALIDATED_SHARE = 0.5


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

    @classmethod
    def undated(cls, rows: int) -> "Timeline":
        """A seeded order, so that a file that is sorted by some column splits fairly."""
        return cls(np.random.default_rng(0).permutation(rows), 1, dated=False)

    def of(self, rows: Flags) -> "Timeline":
        """The timeline of some of the rows."""
        return Timeline(self.periods[rows], self.horizon, self.dated)

    def hold_out(self, share: float) -> tuple[Flags, Flags]:
        """The rows to learn from, and those of the last `share` of the periods."""
        distinct = np.unique(self.periods)
        start = distinct[-max(1, round(share * len(distinct)))]
        return self.periods <= start - self.horizon, self.periods >= start

    def folds(self) -> list[tuple[Integers, Integers]]:
        """Training and validation rows for each fold; none if there are too few periods."""
        distinct = np.unique(self.periods)
        first = int(len(distinct) * (1 - VALIDATED_SHARE)) if self.dated else 0
        found = []
        for block in np.array_split(distinct[first:], FOLDS):
            scored = np.isin(self.periods, block)
            if not scored.any():
                return []
            learnt = self.periods <= block[0] - self.horizon if self.dated else ~scored
            found.append((np.flatnonzero(learnt), np.flatnonzero(scored)))
        return found if all(len(learnt) > 1 for learnt, _ in found) else []
