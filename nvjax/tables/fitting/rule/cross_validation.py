"""Choosing a rule's size and gamma on folds, and comparing other orders on the same folds."""

from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.core.design import to_support
from nvjax.core.losses import pinball_loss
from nvjax.core.problem import normalised
from nvjax.core.runtime.progress import Reporter
from nvjax.learning.metrics import featureless_order
from nvjax.learning.pipeline import gamma_for
from nvjax.learning.validation.folds import Split, fold_weights
from nvjax.learning.validation.size_search import choose_size, gamma_grid
from nvjax.learning.validation.sweep import GammaGrid, SweepPlan
from nvjax.tables.defaults import MOST_TERMS
from nvjax.tables.demand.timeline import Window
from nvjax.tables.fitting.rule.training_rows import TrainingRows

# With fewer rows, neither a choice among settings nor a held-out score means anything.
MIN_VALIDATION_ROWS = 12


class FoldRule(NamedTuple):
    """A fold's rule for the scaled rows, with a coefficient for every candidate."""

    coefficients: Floats
    intercept: float


class _RowCosts(NamedTuple):
    """Each validated row's cost over the rule's validation cost, and how much the row counts."""

    cost: Floats
    share: Floats


class CrossValidation(NamedTuple):
    """What cross-validation chose, and what it saw at that gamma. Sizes count the usual level.

    Attributes:
        size: The chosen budget.
        gamma: The chosen gamma.
        cost: The validation cost of each size from `smallest`, `(sizes, folds)`.
        frequency: The share of folds that chose each feature at the chosen size, by short name.
        windows: The periods that each fold held out.
        weight: How much each fold counted.
        fold_rules: Each fold's rule at the setting that the other folds chose. Its cost on its own
            window is therefore not flattered by the choice.
    """

    size: int
    gamma: float
    cost: Floats
    smallest: int
    frequency: dict[str, float]
    windows: list[Window]
    weight: Floats
    fold_rules: list[FoldRule]

    def orders(self, training: TrainingRows, rows: Integers) -> Floats:
        """For some of the table's rows, the order of the fold that held each out; else NaN."""
        used = np.flatnonzero(np.any([rule.coefficients for rule in self.fold_rules], axis=0))
        features = training.scaled_features(rows, used.tolist())
        orders = np.full(len(rows), np.nan)
        for window, rule in zip(self.windows, self.fold_rules, strict=True):
            within = training.timeline.of(rows).within(window)
            orders[within] = features[within] @ rule.coefficients[used] + rule.intercept
        return np.asarray(np.maximum(orders, 0.0) * training.target.scale[rows])

    def _row_costs(self, training: TrainingRows, orders: Floats) -> _RowCosts:
        rows = training.rows
        errors = (training.demand - orders) / training.target.scale[rows]
        cost = pinball_loss(errors, *training.settings.costs.pair)
        rule_cost = self.weight @ self.cost[self.size - self.smallest]
        relative = cost / rule_cost if rule_cost else np.full(len(rows), np.inf)

        weight = training.weight[: training.count]
        folds = [training.timeline.of(rows).within(window) for window in self.windows]
        share = self.weight @ [normalised(weight * fold) for fold in folds]
        is_validated = share > 0
        return _RowCosts(np.asarray(relative)[is_validated], share[is_validated])

    def relative_cost(self, training: TrainingRows, orders: Floats) -> float:
        """The validation cost of `orders`, one for each training row, over that of the rule."""
        rows = self._row_costs(training, orders)
        return float(rows.share @ rows.cost)

    def clearly_cheaper(self, training: TrainingRows, orders: Floats, others: Floats) -> bool:
        """Whether `orders` validate better than `others` by a standard error of the difference."""
        ours = self._row_costs(training, orders)
        if not np.isfinite(ours.cost).all():
            return False
        savings = self._row_costs(training, others).cost - ours.cost
        mean_saving = ours.share @ savings
        return bool(mean_saving > np.linalg.norm(ours.share * (savings - mean_saving)))


def _gammas(rows: TrainingRows) -> GammaGrid:
    given = rows.settings.search.gamma
    if given is None:
        return rows.target.gammas(rows.count)
    return gamma_grid([gamma_for(rows.problem, given)])


def _sizes(rows: TrainingRows) -> list[int]:
    """The numbers of features to choose among, without the implied ones."""
    given = rows.settings.search.max_features
    most_terms = given
    if most_terms is None:
        most_terms = rows.target.most_terms(rows.count, MOST_TERMS)
    smallest = len(rows.target.forced)
    largest = max(most_terms - len(rows.target.implied), smallest)
    largest = min(largest, rows.problem.n_features)
    return list(range(smallest, largest + 1)) if given is None else [largest]


def cross_validate(
    rows: TrainingRows, windows: list[Window], progress: Reporter
) -> CrossValidation | None:
    """Choose what the settings leave open, on greedy paths; None if there are too few rows."""
    folds = [Split(train, test) for train, test in rows.timeline.of(rows.rows).folds(windows)]
    if not folds or rows.count < MIN_VALIDATION_ROWS:
        return None
    sizes = _sizes(rows)
    names = rows.candidates.recipe.short_names
    plan = SweepPlan(rows.training, _gammas(rows), max(*sizes, 1), rows.greedy, clip=True)
    (sweep,) = plan.run(folds, progress)
    weight = fold_weights(rows.problem, folds)

    def fold_rule(fold: int) -> FoldRule:
        other_folds = normalised(weight * (np.arange(len(folds)) != fold))
        index, size = choose_size(sweep, sizes, other_folds, one_standard_error=False)
        coefficients = np.zeros(len(names))
        if not size:
            train = folds[fold].train
            costs = rows.settings.costs.pair
            constant = featureless_order(rows.problem.y[train], *costs, rows.weight[train])
            return FoldRule(coefficients, constant)
        chosen = to_support(sweep.order[index, fold, :size])
        coefficients[chosen] = sweep.coefs[index, fold, size - 1, : len(chosen)]
        return FoldRule(coefficients, sweep.intercepts[index, fold, size - 1])

    index, size = choose_size(sweep, sizes, weight, one_standard_error=False)
    shares = sweep.frequency(index, size).tolist() if size else []
    frequency = {name: share for name, share in zip(names, shares, strict=False) if share}
    frequency |= {names[feature]: 1.0 for feature in rows.target.implied}
    return CrossValidation(
        size=size + len(rows.target.implied),
        gamma=float(sweep.gammas[index]),
        cost=np.vstack([sweep.featureless_cost, sweep.cost[index]]),
        smallest=len(rows.target.implied),
        frequency=frequency,
        windows=windows,
        weight=weight,
        fold_rules=list(map(fold_rule, range(len(folds)))),
    )
