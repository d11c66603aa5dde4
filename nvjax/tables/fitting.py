"""Fitting one series: a trial on its earlier rows, scored on the rest, then a fit on them all."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nvjax.core.progress import Report
from nvjax.tables.columns import Dates, Flags, Floats, TableError, matching_columns, quote
from nvjax.tables.leaks import find_leak
from nvjax.tables.learn import Learnt, learn_recipe
from nvjax.tables.messages import Message, Tell, tell_notes
from nvjax.tables.recipe import Features, Recipe
from nvjax.tables.rule import Rule, Training
from nvjax.tables.sample import MIN_VALIDATION_ROWS, Model, Sample, Validation
from nvjax.tables.scores import Score, score
from nvjax.tables.series import Key
from nvjax.tables.settings import Settings
from nvjax.tables.splits import Timeline
from nvjax.tables.terms import Rows


@dataclass(frozen=True)
class Trial:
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
    validation: Validation | None


def _in_order(table: pd.DataFrame, settings: Settings, tell: Tell) -> pd.DataFrame:
    """The rows that have a demand; with dates, in an order that does not depend on the table's."""
    known = ~np.isnan(Rows(table, None).numbers(settings.target))
    if not known.any():
        raise TableError(f"{quote(settings.target)} is empty, so there is nothing to learn from")
    if not known.all():
        tell(Message("note", f"left out {np.sum(~known)} rows without a demand"))
        table = table[known]
    if settings.date is None:
        return table
    dates = Rows(table, settings.date).dates
    table = table.copy()
    table[settings.date] = dates
    ties = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return table.iloc[np.lexsort((ties, dates))]


def _learn(table: pd.DataFrame, settings: Settings) -> Learnt:
    return learn_recipe(
        table,
        settings.target,
        date=settings.date,
        horizon=settings.horizon,
        past_demand=settings.past_demand,
        products=settings.products,
        max_generated=settings.max_generated,
        max_cells=settings.max_cells,
    )


class _Fitter:
    """The steps of one series' fit."""

    def __init__(self, table: pd.DataFrame, settings: Settings, tell: Tell, report: Report) -> None:
        self.settings, self.tell, self.report = settings, tell, report
        self.table = _in_order(table, settings, tell)
        self.rows = Rows(self.table, settings.date)
        self.demand = self.rows.numbers(settings.target)
        learnt = _learn(self.table, settings)
        tell_notes(tell, learnt.notes)
        if leak := find_leak(self.table, settings.target):
            tell(Message("warning", leak.message))
        self.recipe = recipe = learnt.recipe
        self.kept = {feature for name in settings.keep for feature in self._named(name)}
        if settings.max_features is not None and len(self.kept) > settings.max_features:
            raise TableError(
                f"--keep forces {len(self.kept)} features, which count toward --max-features "
                f"{settings.max_features}; raise it or keep fewer"
            )
        self.timeline = Timeline.undated(len(self.table))
        if recipe.clock is not None:
            periods = recipe.clock.periods(self.rows.dates)
            self.timeline = Timeline(periods, settings.horizon, dated=True)

    def _named(self, name: str) -> list[str]:
        """The features that `--keep name` stands for."""
        try:
            return [self.recipe.names[index] for index in self.recipe.find(name)]
        except TableError:
            # A store that never ran a promotion must not lose its rule to `--keep promotion`.
            columns = matching_columns(self.table, name)
            if not columns or columns[0] in (self.settings.target, self.settings.date):
                raise
        self.tell(Message("warning", f"--keep {quote(name)} has no effect: it gives no feature"))
        return []

    def _build(self, recipe: Recipe) -> Features:
        return recipe.build(self.table, strict=False, max_cells=self.settings.max_cells)

    def _sample(self, features: Features, rows: Flags) -> Sample:
        width, kept, settings = len(self.recipe.features), self.kept, self.settings
        return Sample.of(
            features, self.demand, self.timeline, rows, width=width, kept=kept, settings=settings
        )

    def _validate(self, sample: Sample) -> Validation | None:
        """Cross-validate if there is a setting to choose, or a report to draw."""
        settings = self.settings
        wanted = settings.tuned or (settings.for_report and settings.max_features != 0)
        return sample.cross_validate(self.report) if wanted else None

    def _setting(self, chosen: Validation | None) -> tuple[int, float | str]:
        """The size and gamma: each as given, or else as cross-validation chose it."""
        size, gamma = self.settings.max_features, self.settings.gamma
        if size is None:
            assert chosen is not None
            size = max(chosen.size, len(self.kept))
        if gamma is None:
            gamma = "auto" if chosen is None else chosen.gamma
        return int(size), gamma

    def _trial(self) -> tuple[Trial, Validation | None] | None:
        """Learn from the earlier rows and order for the later; None if either are too few."""
        earlier, later = self.timeline.hold_out(self.settings.holdout)
        if earlier.sum() < MIN_VALIDATION_ROWS:
            return None
        features = self._build(_learn(self.table[earlier], self.settings).recipe)
        earlier, later = earlier & features.complete, later & features.complete
        if earlier.sum() < MIN_VALIDATION_ROWS or not later.any():
            return None
        sample, unseen = self._sample(features, earlier), features.matrix[later]
        del features
        chosen = self._validate(sample)
        if chosen is None and self.settings.tuned:
            return None
        model = sample.fit(*self._setting(chosen), self.report)
        demand, orders, plain = self.demand[later], model.orders(unseen), sample.featureless
        dates = self.rows.dates[later] if self.timeline.dated else None
        scored = score(demand, orders, plain, self.settings.costs)
        return Trial(dates, demand, orders, plain, scored), chosen

    def _whole(self) -> Sample:
        features = self._build(self.recipe)
        tell_notes(self.tell, features.notes)
        if not features.complete.any():
            raise TableError(
                "the dates have so many long gaps that no row has its past demand; "
                "enter 0 for closed days, or use --no-past-demand"
            )
        if count := np.sum(~features.complete):
            self.tell(Message("note", f"{count} rows lack past demand, and serve only as history"))
        return self._sample(features, features.complete)

    def fit(self, key: Key) -> SeriesFit:
        """Run every step."""
        settings = self.settings
        tried = self._trial() if settings.holdout else None
        if settings.holdout and tried is None:
            self.tell(Message("note", "the series is too short for a held-out score"))
        sample = self._whole()
        trial, chosen = tried or (None, self._validate(sample))
        if chosen is None and settings.tuned:
            raise TableError(
                f"{sample.rows} usable rows are too few to cross-validate; "
                "give both --max-features and --gamma"
            )
        model = sample.fit(*self._setting(chosen), self.report, bound=settings.for_report)
        rule = self._rule(key, sample, model, trial)
        if trial and trial.score.cost > trial.score.featureless_cost and rule.coefficients:
            text = "on the held-out rows, the featureless quantile cost less than the rule"
            self.tell(Message("warning", text))
        return SeriesFit(rule, trial, chosen)

    def _rule(self, key: Key, sample: Sample, model: Model, trial: Trial | None) -> Rule:
        solution = model.solution
        # A feature with no weight would make ordering ask for a column that it does not use.
        support = [j for j in solution.support if solution.coef[j] or j in sample.forced]
        recipe = self.recipe.restrict(support)
        training = Training(
            rows=sample.rows,
            last_date=self.rows.dates.max().item() if self.timeline.dated else None,
            candidates=len(self.recipe.features),
            max_features=model.size,
            gamma=None if math.isinf(model.gamma) else model.gamma,
            solver=solution.stats["solver"],
            status=solution.status,
            objective=float(solution.objective),
            lower_bound=float(solution.lower_bound),
        )
        return Rule(
            key=key,
            intercept=float(solution.intercept),
            coefficients=dict(zip(recipe.names, solution.coef[support].tolist(), strict=True)),
            featureless_order=sample.featureless,
            held_out=trial.score if trial else None,
            training=training,
            recipe=recipe,
            history=recipe.tail(self.table),
        )


def fit_series(
    table: pd.DataFrame, key: Key, settings: Settings, tell: Tell, report: Report
) -> SeriesFit:
    """Fit one series. Messages go to `tell` as they arise, and are saved with the rule.

    Args:
        table: The series' rows, with no columns but the target, the date and the sources.
        key: The series' key.
        settings: With the target and the date spelt as the table has them.
        tell: Takes each message.
        report: Takes the solvers' progress.
    """
    said: dict[str, list[str]] = {"note": [], "warning": []}

    def keep(message: Message) -> None:
        said[message.level].append(message.text)
        tell(message)

    fit = _Fitter(table, settings, keep, report).fit(key)
    saved = {"notes": tuple(said["note"]), "warnings": tuple(said["warning"])}
    return SeriesFit(fit.rule.model_copy(update=saved), fit.trial, fit.validation)
