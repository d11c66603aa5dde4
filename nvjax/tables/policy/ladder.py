"""The distribution of each row's demand, from its quantiles at a ladder of shares.

Between two rungs, and beyond the last ones, a quantile is linear in the log-odds of its share. So
the tails are exponential, and the expected shortfall has a closed form.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.core.service import is_met

# The shares at which a rule is fitted, beside its own. Orders are mostly in the upper half.
RUNGS = (0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.995)
# The slope between two rungs would be mostly noise if their log-odds were closer than this.
LEAST_STEP = 0.25


def log_odds(shares: Any) -> Floats:
    """The logarithm of `shares / (1 - shares)`."""
    return np.asarray(np.log(shares) - np.log1p(np.negative(shares)))


def share_of(log_odds: Any) -> Floats:
    """Undo `log_odds`."""
    return np.asarray(0.5 + 0.5 * np.tanh(0.5 * np.asarray(log_odds)))


def ladder_around(share: float) -> list[float]:
    """The shares of a rule that orders the quantile `share`, from the lowest to the highest."""
    others = [rung for rung in RUNGS if abs(log_odds(rung) - log_odds(share)) >= LEAST_STEP]
    return sorted([*others, share])


def uncrossed(values: Floats, fixed: int) -> Floats:
    """Each row's values in rising order, with the column `fixed` as it was.

    Lines that are fitted apart can cross. Sorting mends that, but the rule's own quantile must stay
    what its printed terms add up to.
    """
    own = values[:, [fixed]]
    lower = np.minimum(np.sort(values[:, :fixed]), own)
    higher = np.maximum(np.sort(values[:, fixed + 1 :]), own)
    return np.hstack([lower, own, higher])


def _integral_of_log_odds(shares: Floats) -> Floats:
    """From 0 to each share."""
    smallest = np.finfo(float).tiny
    rest = 1 - shares
    return np.asarray(
        shares * np.log(np.maximum(shares, smallest)) + rest * np.log(np.maximum(rest, smallest))
    )


class _Lines(NamedTuple):
    """For each row, the line that starts at a rung with this `value` and these `log_odds`."""

    value: Floats
    log_odds: Floats
    slope: Floats


class Ladder(NamedTuple):
    """Rising quantiles in `values`, which has a column for each of two or more `shares`."""

    shares: Sequence[float]
    values: Floats

    def where(self, rows: Any) -> "Ladder":
        """That of some of the rows."""
        return Ladder(self.shares, self.values[rows])

    def _lines(self, rungs_below: Integers) -> _Lines:
        """The line of each row that lies above so many rungs."""
        rungs = log_odds(self.shares)
        first = np.clip(rungs_below - 1, 0, len(rungs) - 2)
        rows = np.arange(len(self.values))
        value = self.values[rows, first]
        rise = self.values[rows, first + 1] - value
        return _Lines(value, rungs[first], rise / np.diff(rungs)[first])

    def quantile(self, wanted: Floats) -> Floats:
        """Each row's quantile at the `wanted` log-odds, and at least zero."""
        line = self._lines(np.searchsorted(log_odds(self.shares), wanted, side="right"))
        return np.asarray(np.maximum(line.value + line.slope * (wanted - line.log_odds), 0.0))

    def share_covered(self, stock: Floats) -> Floats:
        """The chance that each row's demand is no more than its `stock`."""
        rungs_below = is_met(self.values, stock[:, None]).sum(axis=1)
        line = self._lines(rungs_below)
        # Only the first and the last line can be flat here, and the stock is then beyond them.
        beyond = np.where(rungs_below > 0, np.inf, -np.inf)
        with np.errstate(over="ignore"):
            steps = np.divide(stock - line.value, line.slope, out=beyond, where=line.slope != 0)
        return share_of(line.log_odds + steps)

    def shortfall(self, stock: Floats) -> Floats:
        """The expected demand beyond each row's `stock`."""
        rungs = log_odds(self.shares)
        slopes = np.diff(self.values) / np.diff(rungs)
        intercepts = self.values[:, :-1] - slopes * rungs[:-1]
        edges = np.array([0.0, *self.shares[1:-1], 1.0])
        edges = np.maximum(edges, self.share_covered(stock)[:, None])
        parts = (intercepts - stock[:, None]) * np.diff(edges)
        parts += slopes * np.diff(_integral_of_log_odds(edges))
        return np.asarray(np.maximum(parts.sum(axis=1), 0.0))

    def mean(self) -> Floats:
        """Each row's expected demand."""
        return self.shortfall(np.zeros(len(self.values)))
