"""Holding a service level by quantile tracking (Angelopoulos, Candes and Tibshirani, 2023).

After each period, an offset moves by a step times the misses beyond those that the level allows.
Here the offset is added to the log-odds of the level. It has a part that all series share, whose
step shrinks as periods accumulate, and a small part for each series.

Saved policies' orders depend on this arithmetic and on its constants.
"""

from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.core.service import is_met
from nvjax.tables.policy.ladder import Ladder, log_odds

# A rule's quantiles lie too close together on later periods. So tracking starts from log-odds that
# are this share further from zero. Until a later period is known, the order is the rule's own.
WIDENING = 0.12
# The first step of the shared part, for each standard deviation of a row's miss.
FIRST_STEP = 0.8
# That step has halved after this many periods.
HALVED_AFTER = 10
# It never falls below this, so that a later change is still followed.
LEAST_STEP = 0.08
# The mean of few rows is mostly noise. That of this many gets half the step.
HALF_STEP_ROWS = 10
# One period raises the shared part by at most this, since a peak in all series seldom lasts.
MOST_RISE = 0.2
# The step of a series' own part.
OWN_STEP = 0.02
# Sales that the stock has cut short look like demand that was met, so the offset cannot fall far.
LOWEST_OFFSET = -1.0
# Nor can it rise without end where no quantile would have covered the demand.
HIGHEST_OFFSET = 2.5


class TrackedRows(NamedTuple):
    """Rows with their forecast, and with NaN for a `demand` that teaches nothing.

    Attributes:
        series: Their numbers, from 0.
        levels: The share of periods that each row's order is to cover.
        sold_out: The rows whose demand was at least what is given.
    """

    periods: Integers
    series: Integers
    ladder: Ladder
    levels: Floats
    demand: Floats
    sold_out: Flags


def _misses(rows: TrackedRows, chosen: Integers, orders: Floats) -> Floats:
    """1 where demand passed the order. Where it sold out below the order, the chance of that."""
    demand = rows.demand[chosen]
    misses = 1.0 - is_met(demand, orders)
    unsure = rows.sold_out[chosen] & (misses == 0)
    if unsure.any():
        ladder = rows.ladder.where(chosen[unsure])
        above_order = 1 - ladder.share_covered(orders[unsure])
        above_sales = 1 - ladder.share_covered(demand[unsure])
        chance = np.ones(len(above_order))
        misses[unsure] = np.divide(above_order, above_sales, out=chance, where=above_sales > 0)
    return np.asarray(misses)


class _Tracker:
    """The offsets after the periods that it has learnt from."""

    def __init__(self, rows: TrackedRows, horizon: int) -> None:
        self.rows = rows
        # Misses are seen a horizon late. Larger steps than this would swing.
        self.largest_step = 1 / horizon
        self.periods_seen = 0
        self.shared = 0.0
        self.own = np.zeros(rows.series.max() + 1)

    def offsets(self, chosen: Integers) -> Floats:
        """Those of some rows."""
        offsets = self.shared + self.own[self.rows.series[chosen]]
        offsets = offsets.clip(LOWEST_OFFSET, HIGHEST_OFFSET)
        if self.periods_seen:
            offsets += WIDENING * log_odds(self.rows.levels[chosen])
        return np.asarray(offsets)

    def learn(self, chosen: Integers, offsets: Floats) -> None:
        """Take in the rows of one period, which were ordered for with these offsets."""
        rows = self.rows
        is_known = ~np.isnan(rows.demand[chosen])
        chosen = chosen[is_known]
        if not len(chosen):
            return
        levels = rows.levels[chosen]
        orders = rows.ladder.where(chosen).quantile(log_odds(levels) + offsets[is_known])
        errors = (_misses(rows, chosen, orders) - (1 - levels)) / np.sqrt(levels * (1 - levels))

        step = max(FIRST_STEP / (1 + self.periods_seen / HALVED_AFTER), LEAST_STEP)
        step = min(step * len(chosen) / (len(chosen) + HALF_STEP_ROWS), self.largest_step)
        shared = self.shared + min(step * float(errors.mean()), MOST_RISE)
        self.shared = min(max(shared, LOWEST_OFFSET), HIGHEST_OFFSET)
        np.add.at(self.own, rows.series[chosen], min(OWN_STEP, self.largest_step) * errors)
        self.own = self.own.clip(LOWEST_OFFSET, HIGHEST_OFFSET)
        self.periods_seen += 1


def track(rows: TrackedRows, horizon: int) -> Floats:
    """Each row's offset, from the rows that lie a `horizon` or more before it."""
    tracker = _Tracker(rows, horizon)
    by_period = np.argsort(rows.periods, kind="stable")
    periods, starts = np.unique(rows.periods[by_period], return_index=True)
    rows_of_period = np.split(by_period, starts[1:])
    offsets = np.zeros(len(rows.periods))
    learnt = 0
    for period, chosen in zip(periods, rows_of_period, strict=True):
        while periods[learnt] <= period - horizon:
            known = rows_of_period[learnt]
            tracker.learn(known, offsets[known])
            learnt += 1
        offsets[chosen] = tracker.offsets(chosen)
    return offsets
