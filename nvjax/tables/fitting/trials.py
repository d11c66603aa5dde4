"""Trials: policies that are learnt from earlier rows alone, and order for the later ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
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


def _trial(
    table: DemandTable, window: Window, learner: PolicyLearner
) -> tuple[ScoredRows, Integers] | None:
    """The window's open rows, scored, and their series; None if too few rows come before."""
    timeline = table.timeline(learner.settings.horizon)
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
    return scored_rows(policy, frame, placed, scored, Packs()), table.series[later[scored]]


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
        for number, window in enumerate(windows):
            if found := _trial(table, window, PolicyLearner(settings, report, prepare)):
                rows, series = found
                parts.append((*rows, len(keys) + series, np.full(len(series), number)))
        keys += table.keys
    if not sum(len(part[0]) for part in parts):
        return None
    *columns, series, numbers = map(np.concatenate, zip(*parts, strict=True))
    return Trials(ScoredRows(*columns), keys, series, numbers, settings.costs())
