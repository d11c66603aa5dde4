"""Fitting one series: a trial on its earlier rows, scored on the rest, then a fit on them all."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Dates, Floats
from nvjax.core.runtime.progress import Reporter
from nvjax.tables.demand.keys import Key
from nvjax.tables.errors import TableError
from nvjax.tables.features.generation import CandidateFeatures
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.fitting.training_rows import MIN_VALIDATION_ROWS, CrossValidation, TrainingRows
from nvjax.tables.messages import Message, Tell, tell_notes
from nvjax.tables.policy.rule import FitSummary, Rule
from nvjax.tables.policy.scores import Score, score


class Trial(NamedTuple):
    """The held-out rows, and the orders of a rule that was learnt without them."""

    dates: Dates | None
    demand: Floats
    orders: Floats
    featureless: float
    score: Score


@dataclass(frozen=True)
class SeriesFit:
    """A rule, and what the report shows about how it came about."""

    rule: Rule
    trial: Trial | None
    validation: CrossValidation | None


def _setting(
    settings: FitSettings, chosen: CrossValidation | None, kept: int
) -> tuple[int, float | str]:
    """The size and gamma: each as given, or else as cross-validation chose it."""
    size, gamma = settings.max_features, settings.gamma
    if size is None:
        assert chosen is not None
        size = max(chosen.size, kept)
    if gamma is None:
        gamma = "auto" if chosen is None else chosen.gamma
    return int(size), gamma


def _trial(
    candidates: CandidateFeatures, settings: FitSettings, report: Reporter
) -> tuple[Trial, CrossValidation | None] | None:
    """Learn from the earlier rows and order for the later; None if either are too few."""
    series = candidates.series
    earlier, later = series.timeline(settings.horizon).hold_out(settings.holdout)
    if earlier.sum() < MIN_VALIDATION_ROWS:
        return None
    features = candidates.build(earlier)
    earlier, later = earlier & features.complete, later & features.complete
    if earlier.sum() < MIN_VALIDATION_ROWS or not later.any():
        return None
    rows, unseen = TrainingRows(candidates, features, earlier, settings), features.matrix[later]
    del features
    if (chosen := rows.cross_validate(report)) is None and settings.tuned:
        return None
    solution, _ = rows.fit(*_setting(settings, chosen, len(candidates.kept)), report)
    orders = np.maximum(unseen @ solution.coef[: unseen.shape[1]] + solution.intercept, 0.0)
    demand, dates = series.demand[later], None if series.date is None else series.dates[later]
    scored = score(demand, orders, rows.featureless, settings.costs())
    return Trial(dates, demand, orders, rows.featureless, scored), chosen


def _all_rows(candidates: CandidateFeatures, settings: FitSettings, tell: Tell) -> TrainingRows:
    features = candidates.build()
    tell_notes(tell, features.notes)
    if not features.complete.any():
        raise TableError(
            "the dates have so many long gaps that no row has its past demand; "
            "enter 0 for closed days, or use --no-past-demand"
        )
    if count := np.sum(~features.complete):
        tell(Message("note", f"{count} rows lack past demand, and serve only as history"))
    return TrainingRows(candidates, features, features.complete, settings)


def fit_series(
    candidates: CandidateFeatures, key: Key, settings: FitSettings, tell: Tell, report: Reporter
) -> SeriesFit:
    """Fit and score the rule of one series."""
    series, kept = candidates.series, len(candidates.kept)
    if settings.max_features is not None and kept > settings.max_features:
        raise TableError(
            f"--keep forces {kept} features, which count toward --max-features "
            f"{settings.max_features}; raise it or keep fewer"
        )
    tried = _trial(candidates, settings, report) if settings.holdout else None
    if settings.holdout and tried is None:
        tell(Message("note", "the series is too short for a held-out score"))
    rows = _all_rows(candidates, settings, tell)
    trial, chosen = tried or (None, rows.cross_validate(report))
    if chosen is None and settings.tuned:
        raise TableError(
            f"{rows.count} usable rows are too few to cross-validate; "
            "give both --max-features and --gamma"
        )
    size, given = _setting(settings, chosen, kept)
    solution, gamma = rows.fit(size, given, report, bound=settings.report is not None)
    # A feature with no weight would make ordering ask for a column that it does not use.
    support = [j for j in solution.support if solution.coef[j] or j in rows.training.forced]
    if trial and trial.score.cost > trial.score.featureless_cost and support:
        text = "on the held-out rows, the featureless quantile cost less than the rule"
        tell(Message("warning", text))
    recipe = candidates.recipe.restrict(support)
    training = FitSummary(
        rows=rows.count,
        last_date=None if series.date is None else series.dates.max().item(),
        candidates=len(candidates.recipe.features),
        max_features=size,
        gamma=None if math.isinf(gamma) else gamma,
        solver=solution.stats["solver"],
        status=solution.status,
        objective=float(solution.objective),
        lower_bound=float(solution.lower_bound),
    )
    rule = Rule(
        key=key,
        intercept=float(solution.intercept),
        coefficients=dict(zip(recipe.names, solution.coef[support].tolist(), strict=True)),
        featureless_order=rows.featureless,
        held_out=trial.score if trial else None,
        training=training,
        recipe=recipe,
        history=recipe.tail(series.table),
    )
    return SeriesFit(rule, trial, chosen)
