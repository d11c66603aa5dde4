"""Trials: policies that are learnt from earlier rows alone, and order for the later ones."""

from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.demand.timeline import Window
from nvjax.tables.fitting.all_series import learn_rules
from nvjax.tables.fitting.assembly import TrainingData, assemble
from nvjax.tables.fitting.intake import CheckedDemand
from nvjax.tables.fitting.rule.cross_validation import MIN_VALIDATION_ROWS
from nvjax.tables.fitting.runner import Runner
from nvjax.tables.policy.aim import Aim
from nvjax.tables.policy.costs import Costs
from nvjax.tables.policy.forecast.aiming import aimed_forecast, open_rows
from nvjax.tables.policy.rules import RuleKind
from nvjax.tables.policy.scores import Score, ScoredRows
from nvjax.tables.policy.scoring.evaluation import has_order, scored_rows
from nvjax.tables.policy.scoring.stock_scores import StockForecasts, simulated
from nvjax.tables.settings import RuleSettings


class Trials(NamedTuple):
    """The scored rows of all trials; for each, its series among `keys` and its trial's number.

    `costs` are those of the fit, and `kinds` has the kind of each series' rule in the last trial.
    """

    rows: ScoredRows
    keys: list[Key]
    series: Integers
    refits: Integers
    costs: Costs
    kinds: dict[Key, RuleKind]

    def total(self) -> Score | None:
        """The score of all the rows."""
        return self.rows.total()

    def by_series(self) -> dict[Key, Score]:
        """The score of each series that has any rows."""
        scores = self.rows.scores(self.series, len(self.keys))
        return {key: score for key, score in zip(self.keys, scores, strict=True) if score}

    def by_date(self) -> dict[datetime, Score]:
        """The score of each date."""
        groups, dates = pd.factorize(pd.DatetimeIndex(self.rows.dates), sort=True)
        scores = self.rows.scores(groups, len(dates))
        return {date: score for date, score in zip(dates, scores, strict=True) if score}

    def by_refit(self) -> dict[datetime, Score]:
        """The score of each trial, by its first date."""
        scores = enumerate(self.rows.scores(self.refits, self.refits.max() + 1))
        first = pd.Series(self.rows.dates).groupby(self.refits).min()
        return {first[number].to_pydatetime(): score for number, score in scores if score}


class _Trial(NamedTuple):
    """The open rows of one window, with their orders.

    Attributes:
        number: The window's, from 0.
        positions: The rows' places in the table.
        forecasts: With a lead time, what the simulation of their stock needs.
        kinds: The kind of each series' rule.
    """

    number: int
    rows: ScoredRows
    positions: Integers
    forecasts: StockForecasts | None
    kinds: dict[Key, RuleKind]


def _one_trial(
    table: DemandTable,
    shape: TableShape,
    settings: RuleSettings,
    runner: Runner,
    number: int,
    window: Window,
) -> _Trial | None:
    """None if too few rows come before the window, or none in it can be scored."""
    timeline = table.timeline(settings.periods_ahead)
    is_earlier = timeline.before(window)
    if np.bincount(table.series, is_earlier & ~table.closed).max() < MIN_VALIDATION_ROWS:
        return None
    earlier = [table.where(is_earlier)]
    learnt = learn_rules(earlier, settings, runner)
    policy = assemble(learnt, TrainingData(earlier, shape), Aim(settings.costs, settings.packs))

    # The rows between the two parts are not scored, but are history for the later ones.
    later = np.flatnonzero(~is_earlier & (table.periods <= window.last))
    frame = table.rows.table.iloc[later]
    needed = open_rows(policy, frame)
    aimed = aimed_forecast(policy, frame, None, settings.costs, needed, for_score=True)
    placed = aimed.placed
    scored = np.flatnonzero(timeline.within(window)[later] & has_order(placed))
    if not len(scored):
        return None
    return _Trial(
        number=number,
        rows=scored_rows(aimed, scored, settings.packs.steps(frame.iloc[scored])),
        positions=later[scored],
        forecasts=StockForecasts.of(placed, scored) if policy.lead_time else None,
        kinds=learnt.kind_of_each(),
    )


def _joined(table: DemandTable, trials: list[_Trial], settings: RuleSettings) -> Trials:
    """The trials of one table as one."""
    rows = ScoredRows.concatenate([trial.rows for trial in trials])
    positions = np.concatenate([trial.positions for trial in trials])
    refits = np.concatenate([np.full(len(trial.positions), trial.number) for trial in trials])
    series = table.series[positions]
    if settings.lead_time is not None:
        # The stock passes from one refit to the next, as a planner's would.
        parts = [trial.forecasts for trial in trials if trial.forecasts is not None]
        forecasts = StockForecasts.concatenate(parts)
        steps = settings.packs.steps(table.rows.table.iloc[positions])
        rows = simulated(rows, forecasts, table.periods[positions], series, steps)
    return Trials(rows, table.keys, series, refits, settings.costs, trials[-1].kinds)


def _concatenated(parts: list[Trials]) -> Trials:
    """The trials of several tables as one."""
    keys: list[Key] = []
    series = []
    for part in parts:
        series.append(len(keys) + part.series)
        keys += part.keys
    return Trials(
        rows=ScoredRows.concatenate([part.rows for part in parts]),
        keys=keys,
        series=np.concatenate(series),
        refits=np.concatenate([part.refits for part in parts]),
        costs=parts[0].costs,
        kinds={key: kind for part in parts for key, kind in part.kinds.items()},
    )


def run_trials(
    demand: CheckedDemand, settings: RuleSettings, runner: Runner, *, holdout: float, refits: int
) -> Trials | None:
    """Order for the last share `holdout` of the periods, learning afresh `refits` times.

    It returns None if the tables are too short for that.
    """
    settings = settings.for_trial()
    parts = []
    for table in demand.tables:
        windows = table.timeline(settings.features.horizon).windows(holdout, refits)
        trials = []
        for number, window in enumerate(windows):
            trial = _one_trial(table, demand.shape, settings, runner, number, window)
            if trial is not None:
                trials.append(trial)
        if trials:
            parts.append(_joined(table, trials, settings))
    return _concatenated(parts) if parts else None
