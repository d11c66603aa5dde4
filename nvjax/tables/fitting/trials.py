"""Trials: policies that are learnt from earlier rows alone, and order for the later ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Integers
from nvjax.core.runtime.progress import Reporter
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.timeline import Window
from nvjax.tables.fitting.all_series import PolicyLearner
from nvjax.tables.fitting.cross_validation import MIN_VALIDATION_ROWS
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.policy.orders.evaluation import scored_rows
from nvjax.tables.policy.orders.pack_sizes import Packs
from nvjax.tables.policy.orders.placing import PlacedOrders
from nvjax.tables.policy.orders.stock_scores import simulated, stock_forecasts
from nvjax.tables.policy.scores import Score, ScoredRows


class Trials(NamedTuple):
    """The scored rows of all trials; for each, its series among `keys` and its trial's number."""

    rows: ScoredRows
    keys: list[Key]
    series: Integers
    refits: Integers
    costs: tuple[float, float]

    def by_series(self) -> dict[Key, Score]:
        """The score of each series that has any rows."""
        scores = self.rows.scores(self.series, len(self.keys), self.costs)
        return {key: score for key, score in zip(self.keys, scores, strict=True) if score}

    def by_date(self) -> dict[datetime, Score]:
        """The score of each date."""
        groups, dates = pd.factorize(pd.DatetimeIndex(self.rows.dates), sort=True)
        scores = self.rows.scores(groups, len(dates), self.costs)
        return {date: score for date, score in zip(dates, scores, strict=True) if score}

    def by_refit(self) -> dict[datetime, Score]:
        """The score of each trial, by its first date."""
        scores = enumerate(self.rows.scores(self.refits, self.refits.max() + 1, self.costs))
        first = pd.Series(self.rows.dates).groupby(self.refits).min()
        return {first[number].to_pydatetime(): score for number, score in scores if score}


class _Trial(NamedTuple):
    """A window's open rows, scored; their places in the table; and any `stock_forecasts`."""

    rows: ScoredRows
    positions: Integers
    forecasts: Floats | None


def _one_trial(table: DemandTable, window: Window, learner: PolicyLearner) -> _Trial | None:
    """None if too few rows come before the window."""
    timeline = table.timeline(learner.settings.periods_ahead)
    earlier = timeline.before(window)
    if np.bincount(table.series, earlier & ~table.closed).max() < MIN_VALIDATION_ROWS:
        return None
    learner.add_table(learnt := table.where(earlier))
    policy = learner.policy([learnt], [], {})
    # The rows between the two parts are not scored, but are history for the later ones.
    later = np.flatnonzero(~earlier & (table.periods <= window.last))
    frame = table.rows.table.iloc[later]
    placed = PlacedOrders(policy, frame, None, scoring=True)
    scored = np.flatnonzero(
        timeline.within(window)[later] & ~placed.closed & ~np.isnan(placed.orders)
    )
    forecasts = (
        stock_forecasts(policy, frame, None, placed)[:, scored] if policy.lead_time else None
    )
    return _Trial(scored_rows(policy, frame, placed, scored, Packs()), later[scored], forecasts)


def run_trials(
    tables: Sequence[DemandTable],
    refits: int,
    settings: FitSettings,
    report: Reporter,
    prepare: Callable[[], None] | None,
) -> Trials | None:
    """Order for the last `settings.holdout` of the periods, learning afresh `refits` times.

    It returns None if the tables are too short for that.
    """
    settings, parts = replace(settings, is_trial=True, report=None), []
    keys: list[Key] = []
    for table in tables:
        windows = table.timeline(settings.horizon).windows(settings.holdout, refits)
        learners = (PolicyLearner(settings, report, prepare) for _ in windows)
        done = enumerate(map(partial(_one_trial, table), windows, learners))
        if trials := {number: each for number, each in done if each and len(each.positions)}:
            scored, places, forecasts = zip(*trials.values(), strict=True)
            rows = ScoredRows(*map(np.concatenate, zip(*scored, strict=True)))
            periods, series = (
                each[np.concatenate(places)] for each in (table.periods, table.series)
            )
            if settings.lead_time is not None:
                # The stock passes from one refit to the next, as a planner's would.
                rows = simulated(
                    rows, np.hstack(forecasts), periods, series, settings.costs(), Packs()
                )
            parts.append(
                (*rows, len(keys) + series, np.repeat(list(trials), list(map(len, places))))
            )
        keys += table.keys
    if not parts:
        return None
    *columns, series, numbers = map(np.concatenate, zip(*parts, strict=True))
    return Trials(ScoredRows(*columns), keys, series, numbers, settings.costs())
