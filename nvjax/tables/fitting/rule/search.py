"""Choosing one table's rule: a fitted one, or a plain formula."""

import math
from collections.abc import Collection
from copy import copy
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.runtime.progress import Reporter
from nvjax.learning.metrics import mean_cost
from nvjax.learning.pipeline import gamma_for
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.timeline import Window
from nvjax.tables.errors import TableError
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.features.following import long_quantile
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.features.terms.recent_demand import RecentQuantile
from nvjax.tables.fitting.rule.cross_validation import CrossValidation, cross_validate
from nvjax.tables.fitting.rule.other_quantiles import fit_quantiles
from nvjax.tables.fitting.rule.targets import LinearTerms
from nvjax.tables.fitting.rule.training_rows import TrainingRows
from nvjax.tables.messages import Message, texts_of
from nvjax.tables.policy.ladder import ladder_around
from nvjax.tables.policy.rules import FitSummary, OrderRule, QuantileFit, RuleKind
from nvjax.tables.settings import RuleSettings

# A formula must validate this much better, because the last fit has more rows than any fold had.
FORMULA_MARGIN = 0.02


class FittedRule(NamedTuple):
    """A rule, and the cross-validation that the report draws."""

    rule: OrderRule
    validation: CrossValidation | None


class BestFormula(NamedTuple):
    """The better of the plain formulas, and its validation cost over the fitted rule's."""

    recipe: Recipe
    relative_cost: float


class _SizeAndGamma(NamedTuple):
    size: int
    gamma: float
    validation: CrossValidation | None


class RuleSearch:
    """A table's candidates and their cross-validation, from which a rule or a formula is made.

    `said` collects the messages that are saved with it.
    """

    def __init__(
        self,
        table: DemandTable,
        settings: RuleSettings,
        progress: Reporter,
        windows: list[Window] | None = None,
    ) -> None:
        self.table = table
        self.settings = settings
        self.progress = progress
        self._windows = windows
        self._least_width = 1
        self._like: CrossValidation | None = None
        self.said: list[Message] = []
        share = settings.costs.share
        self.candidates = CandidateFeatures(table, settings.features, share, self.said.append)
        kept = len(self.candidates.kept)
        budget = settings.search.max_features
        if budget is not None and kept > budget:
            raise TableError(
                f"--keep forces {kept} features, which count toward --max-features {budget}; "
                "raise it or keep fewer"
            )

    def without(self, columns: Collection[str]) -> Self:
        """The search at the same size and gamma, had these columns been dropped.

        The two share their levels, and the shape of their compiled code.
        """
        if not columns:
            return self
        search = copy(self)
        for cached in ("rows", "validation", "best_formula"):
            vars(search).pop(cached, None)
        search.said = []
        search._like = self.validation
        search.candidates = self.candidates.without(columns)
        search.settings = replace(self.settings, features=search.candidates.options)
        if self.rows is not None:
            search._least_width = self.rows.problem.n_features
        return search

    @property
    def allows_formula(self) -> bool:
        """Whether a plain formula may stand in for a fit, since nothing was asked of the fit."""
        nothing_asked = self.settings.search.is_default and not self.settings.features.keep
        return self.candidates.follows_level and nothing_asked

    @cached_property
    def rows(self) -> TrainingRows | None:
        """None if no row can be fitted, as when there was never any demand."""
        if not self.candidates.usable.any():
            return None
        return TrainingRows(self.candidates, self.settings, self._least_width)

    @cached_property
    def validation(self) -> CrossValidation | None:
        """None if there are too few rows."""
        rows = self.rows
        if rows is None:
            return None
        windows = self._windows or rows.timeline.of(rows.rows).fold_windows()
        return cross_validate(rows, windows, self.progress, self._like)

    def _recipe_of(self, term: RecentQuantile) -> Recipe:
        return self.candidates.recipe.restrict([]).with_features([(term,)])

    @property
    def _short_formula(self) -> Recipe:
        assert self.table.clock is not None
        return self._recipe_of(RecentQuantile.formula(self.table.clock, self.settings.costs.share))

    @cached_property
    def best_formula(self) -> BestFormula | None:
        """The formula, or its like over so many periods that it is nearly constant.

        The short one follows noise as well as change, so it must be better by a standard error.
        Without folds there is no choice, and this is None.
        """
        rows = self.rows
        validation = self.validation
        if rows is None or validation is None:
            return None
        assert self.table.clock is not None
        short = self._short_formula
        long = self._recipe_of(long_quantile(self.table.clock, self.settings.costs.share))
        short_orders = self.candidates.matrix(rows.rows, short)[:, 0]
        long_orders = self.candidates.matrix(rows.rows, long)[:, 0]
        if validation.clearly_cheaper(rows, short_orders, long_orders):
            return BestFormula(short, validation.relative_cost(rows, short_orders))
        return BestFormula(long, validation.relative_cost(rows, long_orders))

    @property
    def _last_date(self) -> datetime | None:
        return None if self.table.clock is None else self.table.rows.dates.max().item()

    @property
    def _shares(self) -> list[float]:
        """Those of the rule's quantiles."""
        share = self.settings.costs.share
        return ladder_around(share) if self.settings.with_ladder else [share]

    def _rule(self, recipe: Recipe, fits: list[LinearTerms], training: FitSummary) -> OrderRule:
        """The rule with a fit for each of the `_shares`."""
        quantiles = [
            QuantileFit(share=share, intercept=fit.intercept, coefficients=tuple(fit.coefficients))
            for share, fit in zip(self._shares, fits, strict=True)
        ]
        return OrderRule(
            share=self.settings.costs.share,
            quantiles=tuple(quantiles),
            recipe=recipe,
            training=training,
            notes=texts_of(self.said, "note"),
            warnings=texts_of(self.said, "warning"),
        )

    def features_of(self, recipe: Recipe) -> Floats:
        """A recipe's features in every row of the table."""
        return self.candidates.matrix(np.arange(len(self.table.series)), recipe)

    def formula(self, recipe: Recipe | None = None) -> FittedRule:
        """A plain formula as a rule. Nothing about it is fitted or proven."""
        recipe = recipe or self._short_formula
        rows = np.flatnonzero(~self.table.closed)
        orders = self.candidates.matrix(rows, recipe)[:, 0]
        training = FitSummary(
            rows=len(rows),
            last_date=self._last_date,
            candidates=len(self.candidates.recipe.features),
            max_features=1,
            gamma=None,
            solver="formula",
            status="feasible",
            objective=mean_cost(self.table.demand[rows], orders, *self.settings.costs.pair),
            lower_bound=0.0,
            kind="formula",
        )
        as_it_is = LinearTerms(features=[0], coefficients=[1.0], intercept=0.0)
        rule = self._rule(recipe, [as_it_is] * len(self._shares), training)
        return FittedRule(rule, validation=None)

    def _setting(self, rows: TrainingRows) -> _SizeAndGamma:
        """The size and gamma: each as given, or else as cross-validation chose it."""
        search = self.settings.search
        size = search.max_features
        gamma = search.gamma
        # The report draws the costs of validation even if there is nothing to choose.
        is_wanted = search.needs_validation or (self.settings.for_report and size != 0)
        validation = self.validation if is_wanted else None
        if size is None and validation is not None:
            size = validation.size
        elif size is None:
            text = "there are too few rows to cross-validate, so the rule is as short as it can be"
            self.said.append(Message("note", text))
            size = len(rows.target.forced) + len(rows.target.implied)
        if gamma is None:
            gamma = "auto" if validation is None else validation.gamma
        return _SizeAndGamma(int(size), gamma_for(rows.problem, gamma), validation)

    def fitted(self, kind: RuleKind = "alone", available: int = 0) -> FittedRule:
        """The solver's rule, where the table may be a sample of `available` rows."""
        rows = self.rows
        if rows is None:
            self.said.append(Message("note", "there is no demand to fit, so the formula is used"))
            return self.formula()
        setting = self._setting(rows)
        solution = rows.fit(setting.size, setting.gamma, self.progress)
        available = available or int(self.candidates.usable.sum())
        training = FitSummary(
            rows=rows.count,
            last_date=self._last_date,
            candidates=len(self.candidates.recipe.features),
            max_features=setting.size,
            gamma=None if math.isinf(setting.gamma) else setting.gamma,
            solver=solution.stats["solver"],
            status=solution.status,
            objective=float(solution.objective),
            lower_bound=float(solution.lower_bound),
            kind=kind,
            sampled_from=available if available > rows.count else None,
            weighted=rows.target.is_relative,
        )
        own = rows.terms_of(solution)
        fits = fit_quantiles(rows, own, setting.size, setting.gamma, self._shares)
        fits = [rows.target.inverse(fit) for fit in fits]
        recipe = self.candidates.recipe.restrict(fits[0].features)
        return FittedRule(self._rule(recipe, fits, training), setting.validation)

    def best(self, kind: RuleKind = "alone", available: int = 0) -> FittedRule:
        """The `fitted` rule, unless a formula is allowed and clearly validates better."""
        if not self.allows_formula:
            return self.fitted(kind, available)
        formula = self.best_formula
        if formula is None:
            text = "there are too few rows to validate a fitted rule, so the formula is used"
            self.said.append(Message("note", text))
            return self.formula()
        if formula.relative_cost > 1 - FORMULA_MARGIN:
            return self.fitted(kind, available)
        text = "validation chose a plain formula, which cost less than a fitted rule"
        self.said.append(Message("note", text))
        return self.formula(formula.recipe)
