"""Fitting one rule to a table, which may be one series or a sample of many."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.runtime.progress import Reporter
from nvjax.learning.metrics import mean_cost
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.timeline import Window
from nvjax.tables.errors import TableError
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.features.following import long_quantile
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.features.terms.recent_demand import RecentQuantile
from nvjax.tables.fitting.cross_validation import CrossValidation, cross_validate
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.fitting.training_rows import TrainingRows
from nvjax.tables.messages import Message
from nvjax.tables.policy.rule import FitSummary, LinearRule

# A formula must validate this much better, because the last fit has more rows than any fold had.
FORMULA_MARGIN = 0.02


class FittedRule(NamedTuple):
    """A rule, and the cross-validation that the report draws."""

    rule: LinearRule
    validation: CrossValidation | None


class RuleSearch:
    """A table's candidates and their cross-validation, from which a rule or a formula is made.

    `said` collects the messages that are saved with it.
    """

    def __init__(
        self,
        table: DemandTable,
        settings: FitSettings,
        report: Reporter,
        windows: list[Window] | None = None,
    ) -> None:
        self.table, self.settings, self.report, self._windows = table, settings, report, windows
        self.said: list[Message] = []
        self.candidates = CandidateFeatures(table, settings, settings.share, self.said.append)
        kept, budget = len(self.candidates.kept), settings.max_features
        if budget is not None and kept > budget:
            raise TableError(
                f"--keep forces {kept} features, which count toward --max-features {budget}; "
                "raise it or keep fewer"
            )

    @cached_property
    def rows(self) -> TrainingRows | None:
        """None if no row can be fitted, as when there was never any demand."""
        return (
            TrainingRows(self.candidates, self.settings) if self.candidates.usable.any() else None
        )

    @cached_property
    def validation(self) -> CrossValidation | None:
        """None if there are too few rows."""
        if (rows := self.rows) is None:
            return None
        windows = self._windows or rows.timeline.of(rows.rows).fold_windows()
        return cross_validate(rows, windows, self.report)

    @cached_property
    def _formulas(self) -> list[Recipe]:
        """The planner's formula, and its like over so many periods that it is nearly constant."""
        clock, share = self.table.clock, self.settings.share
        assert clock is not None
        terms = RecentQuantile.formula(clock, share), long_quantile(clock, share)
        return [self.candidates.recipe.restrict([]).with_features([(term,)]) for term in terms]

    @cached_property
    def plain_choice(self) -> tuple[int, float] | None:
        """The better formula, and its validation cost over the rule's; None without folds.

        The short one follows noise as well as change, so it must be better by a standard error.
        """
        rows, seen = self.rows, self.validation
        if rows is None or seen is None:
            return None
        orders = [self.candidates.matrix(rows.rows, recipe)[:, 0] for recipe in self._formulas]
        which = 0 if seen.clearly_cheaper(rows, *orders) else 1
        return which, seen.relative_cost(rows, orders[which])

    def _rule(self, recipe: Recipe, intercept: float, coefs: list[float], **fit: Any) -> LinearRule:
        table = self.table
        last = None if table.clock is None else table.rows.dates.max().item()
        return LinearRule(
            intercept=intercept,
            coefficients=dict(zip(recipe.names, coefs, strict=True)),
            training=FitSummary(
                last_date=last, candidates=len(self.candidates.recipe.features), **fit
            ),
            notes=tuple(text for level, text in self.said if level == "note"),
            warnings=tuple(text for level, text in self.said if level == "warning"),
            recipe=recipe,
        )

    def formula(self, which: int = 0) -> FittedRule:
        """One of the plain formulas as a rule. Nothing about it is fitted or proven."""
        recipe, rows = self._formulas[which], np.flatnonzero(~self.table.closed)
        orders = self.candidates.matrix(rows, recipe)[:, 0]
        cost = mean_cost(self.table.demand[rows], orders, *self.settings.costs())
        rule = self._rule(
            recipe,
            0.0,
            [1.0],
            rows=len(rows),
            max_features=1,
            gamma=None,
            solver="formula",
            status="feasible",
            objective=cost,
            lower_bound=0.0,
            kind="formula",
        )
        return FittedRule(rule, None)

    def _setting(self, rows: TrainingRows) -> tuple[int, float | str, CrossValidation | None]:
        """The size and gamma: each as given, or else as cross-validation chose it."""
        settings = self.settings
        size, gamma = settings.max_features, settings.gamma
        # The report draws the costs of validation even if there is nothing to choose.
        wanted = settings.tuned or (settings.report is not None and size != 0)
        seen = self.validation if wanted else None
        if size is None and seen is None:
            text = "there are too few rows to cross-validate, so the rule is as short as it can be"
            self.said.append(Message("note", text))
        if size is None:
            size = len(rows.training.forced) + rows.anchored if seen is None else seen.size
        if gamma is None:
            gamma = "auto" if seen is None else seen.gamma
        return int(size), gamma, seen

    def fitted(self, kind: str = "alone", available: int = 0) -> FittedRule:
        """The solver's rule, where the table may be a sample of `available` rows."""
        if (rows := self.rows) is None:
            self.said.append(Message("note", "there is no demand to fit, so the formula is used"))
            return self.formula()
        size, given, seen = self._setting(rows)
        solution, gamma = rows.fit(size, given, self.report, bound=self.settings.report is not None)
        # A feature with no weight would make ordering ask for a column that it does not use.
        support = rows.used_features(solution)
        intercept, coefs = float(solution.intercept), solution.coef[support].tolist()
        if rows.anchored:
            support, intercept, coefs = [0, *support], 0.0, [intercept, *coefs]
        available = available or int(self.candidates.usable.sum())
        rule = self._rule(
            self.candidates.recipe.restrict(support),
            intercept,
            coefs,
            rows=rows.count,
            max_features=size,
            gamma=None if math.isinf(gamma) else gamma,
            solver=solution.stats["solver"],
            status=solution.status,
            objective=float(solution.objective),
            lower_bound=float(solution.lower_bound),
            kind=kind,
            sampled_from=available if available > rows.count else None,
            weighted=rows.anchored,
        )
        return FittedRule(rule, seen)

    def best(self, kind: str = "alone", available: int = 0) -> FittedRule:
        """The `fitted` rule, unless a formula is allowed and clearly validates better."""
        if not self.settings.allows_formula:
            return self.fitted(kind, available)
        which, ratio = self.plain_choice or (0, 0.0)
        if ratio > 1 - FORMULA_MARGIN:
            return self.fitted(kind, available)
        text = "there are too few rows to validate a fitted rule, so the formula is used"
        if self.plain_choice:
            text = "validation chose a plain formula, which cost less than a fitted rule"
        self.said.append(Message("note", text))
        return self.formula(which)
