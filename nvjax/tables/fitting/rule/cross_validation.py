"""Choosing a rule's size and gamma on folds, and comparing other orders on the same folds."""

from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.core.design import FEW_ROWS, to_support
from nvjax.core.losses import pinball_loss
from nvjax.core.problem import normalised
from nvjax.core.runtime.progress import Reporter
from nvjax.learning.metrics import featureless_order
from nvjax.learning.pipeline import gamma_for
from nvjax.learning.validation.folds import Split, fold_weights
from nvjax.learning.validation.size_search import GammaAndSize, choose_size, gamma_grid
from nvjax.learning.validation.sweep import GammaGrid, SweepPlan
from nvjax.tables.defaults import MOST_TERMS
from nvjax.tables.demand.timeline import Window
from nvjax.tables.fitting.rule.training_rows import TrainingRows

# With fewer rows, neither a choice among settings nor a held-out score means anything.
MIN_VALIDATION_ROWS = 12
# The cost is still falling if it is lowest at one of this many of the largest sizes.
STILL_FALLING = 3
# Otherwise a shared rule is also validated with up to this many terms.
LONGEST_TRIED = 24


class FoldRule(NamedTuple):
    """A fold's rule for the scaled rows, with a coefficient for every candidate."""

    coefficients: Floats
    intercept: float


class _RelativeCosts(NamedTuple):
    """Each validated row's cost over the rule's validation cost, and how much the row counts."""

    cost: Floats
    share: Floats


class CrossValidation(NamedTuple):
    """What cross-validation chose, and what it saw at that gamma. Sizes count the usual level.

    Attributes:
        size: The chosen budget.
        gamma: The chosen gamma.
        gamma_index: Its position among those that were tried.
        cost: The validation cost of each size from `smallest`, `(sizes, folds)`.
        frequency: The share of folds that chose each feature at the chosen size, by short name.
        windows: The periods that each fold held out.
        weight: How much each fold counted.
        fold_rules: Each fold's rule at the setting that the other folds chose. Its cost on its own
            window is therefore not flattered by the choice.
        chosen_rules: Each fold's rule at the chosen setting.
    """

    size: int
    gamma: float
    gamma_index: int
    cost: Floats
    smallest: int
    frequency: dict[str, float]
    windows: list[Window]
    weight: Floats
    fold_rules: list[FoldRule]
    chosen_rules: list[FoldRule]

    def orders(self, training: TrainingRows, rows: Integers, rules: list[FoldRule]) -> Floats:
        """For some of the table's rows, the order by the rule of the fold that held each out.

        It is NaN where none did.
        """
        used = np.flatnonzero(np.any([rule.coefficients for rule in rules], axis=0))
        features = training.scaled_features(rows, used.tolist())
        orders = np.full(len(rows), np.nan)
        for window, rule in zip(self.windows, rules, strict=True):
            within = training.timeline.of(rows).within(window)
            orders[within] = features[within] @ rule.coefficients[used] + rule.intercept
        return np.asarray(np.maximum(orders, 0.0) * training.target.scale[rows])

    def _row_costs(self, training: TrainingRows, orders: Floats) -> _RelativeCosts:
        rows = training.rows
        errors = (training.demand - orders) / training.target.scale[rows]
        cost = pinball_loss(errors, *training.settings.costs.pair)
        rule_cost = self.weight @ self.cost[self.size - self.smallest]
        relative = cost / rule_cost if rule_cost else np.full(len(rows), np.inf)

        weight = training.weight[: training.count]
        folds = [training.timeline.of(rows).within(window) for window in self.windows]
        share = self.weight @ [normalised(weight * fold) for fold in folds]
        is_validated = share > 0
        return _RelativeCosts(np.asarray(relative)[is_validated], share[is_validated])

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


def _one_of(gammas: GammaGrid, index: int) -> GammaGrid:
    return lambda problem: gammas(problem)[[index]]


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


class _Paths:
    """The greedy paths of all folds, from which one of some `sizes` is chosen."""

    def __init__(
        self,
        rows: TrainingRows,
        folds: list[Split],
        sizes: list[int],
        gammas: GammaGrid,
        progress: Reporter,
    ) -> None:
        self.rows = rows
        self.folds = folds
        self.sizes = sizes
        self.gammas = gammas
        plan = SweepPlan(rows.training, gammas, max(*sizes, 1), rows.greedy, clip=True)
        (self.sweep,) = plan.run(folds, progress)
        self.weight = fold_weights(rows.problem, folds)

    def choice(self, left_out: int | None = None) -> GammaAndSize:
        """That of all the folds, or of all but one."""
        weight = normalised(self.weight * (np.arange(len(self.folds)) != left_out))
        return choose_size(self.sweep, self.sizes, weight, one_standard_error=False)

    def cost(self, gamma_index: int) -> Floats:
        """The cost of each size from 0, `(sizes, folds)`."""
        return np.vstack([self.sweep.featureless_cost, self.sweep.cost[gamma_index]])

    def rule(self, fold: int, setting: GammaAndSize) -> FoldRule:
        """One fold's rule at a setting."""
        rows = self.rows
        index, size = setting
        coefficients = np.zeros(len(rows.candidates.recipe.features))
        if not size:
            train = self.folds[fold].train
            costs = rows.settings.costs.pair
            constant = featureless_order(rows.problem.y[train], *costs, rows.weight[train])
            return FoldRule(coefficients, constant)
        chosen = to_support(self.sweep.order[index, fold, :size])
        coefficients[chosen] = self.sweep.coefs[index, fold, size - 1, : len(chosen)]
        return FoldRule(coefficients, self.sweep.intercepts[index, fold, size - 1])


def _capped_choice(paths: _Paths, progress: Reporter) -> GammaAndSize:
    """The choice of all folds. A shared rule that would be longer but for `MOST_TERMS` gets those.

    Among the short sizes alone, the middle of the good ones is too few, and one fold's mishap with
    an early term can hide that longer rules make up for it.
    """
    rows = paths.rows
    setting = paths.choice()
    largest = paths.sizes[-1]
    implied = len(rows.target.implied)
    longest = rows.target.most_terms(rows.count, LONGEST_TRIED) - implied
    longest = min(longest, rows.problem.n_features)
    if not rows.is_shared or rows.settings.search.max_features is not None or longest <= largest:
        return setting
    cost = paths.cost(setting.gamma_index)[paths.sizes] @ paths.weight
    if paths.sizes[cost.argmin()] > largest - STILL_FALLING:
        return setting._replace(size=largest)
    sizes = list(range(paths.sizes[0], longest + 1))
    gamma = _one_of(paths.gammas, setting.gamma_index)
    longer = _Paths(rows, paths.folds, sizes, gamma, progress).choice()
    return setting._replace(size=min(longer.size, largest))


def cross_validate(
    rows: TrainingRows,
    windows: list[Window],
    progress: Reporter,
    like: CrossValidation | None = None,
) -> CrossValidation | None:
    """Choose what the settings leave open, on greedy paths; None if there are too few rows.

    To compare other candidates, the size and the gamma can be taken from one that it is `like`.
    """
    folds = [Split(train, test) for train, test in rows.timeline.of(rows.rows).folds(windows)]
    if not folds or rows.count < MIN_VALIDATION_ROWS:
        return None
    implied = rows.target.implied
    sizes = _sizes(rows)
    if like is None:
        paths = _Paths(rows, folds, sizes, _gammas(rows), progress)
        setting = _capped_choice(paths, progress)
    else:
        size = min(like.size - len(implied), sizes[-1])
        # On few rows, compiling for a shorter path would take longer than the further steps.
        if rows.count > FEW_ROWS:
            sizes = [size]
        paths = _Paths(rows, folds, sizes, _one_of(_gammas(rows), like.gamma_index), progress)
        setting = GammaAndSize(gamma_index=0, size=size)

    names = rows.candidates.recipe.short_names
    shares = paths.sweep.frequency(*setting).tolist() if setting.size else []
    frequency = {name: share for name, share in zip(names, shares, strict=False) if share}
    frequency |= {names[feature]: 1.0 for feature in implied}
    return CrossValidation(
        size=setting.size + len(implied),
        gamma=float(paths.sweep.gammas[setting.gamma_index]),
        gamma_index=setting.gamma_index,
        cost=paths.cost(setting.gamma_index),
        smallest=len(implied),
        frequency=frequency,
        windows=windows,
        weight=paths.weight,
        fold_rules=[paths.rule(fold, paths.choice(left_out=fold)) for fold in range(len(folds))],
        chosen_rules=[paths.rule(fold, setting) for fold in range(len(folds))],
    )
