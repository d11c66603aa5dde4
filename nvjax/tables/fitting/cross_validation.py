"""Choosing a rule's size and gamma on folds, and comparing other orders on the same folds."""

from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.core.design import to_support
from nvjax.core.losses import pinball_loss
from nvjax.core.problem import normalised
from nvjax.core.runtime.progress import Reporter
from nvjax.learning.metrics import featureless_order
from nvjax.learning.pipeline import gamma_for, gamma_unit
from nvjax.learning.validation.folds import Split, fold_weights
from nvjax.learning.validation.size_search import choose_size, gamma_grid
from nvjax.learning.validation.sweep import GammaGrid, SweepPlan
from nvjax.tables.demand.timeline import Window
from nvjax.tables.fitting.training_rows import MOST_ROWS, TrainingRows

# The most terms that cross-validation tries for one series, and for a rule that many share.
LARGEST_SIZE, LARGEST_SHARED_SIZE = 20, 30
# Candidates that follow the level are much alike, so such a rule needs this many rows for a term.
ROWS_A_TERM = 5
# With fewer rows, neither a choice among settings nor a held-out score means anything.
MIN_VALIDATION_ROWS = 12
# In units of `gamma_unit`, an anchored rule's gamma is its rows over the first, or else the second.
ROWS_A_GAMMA, LEAST_GAMMA = 800, 0.3


class CrossValidation(NamedTuple):
    """What cross-validation chose, and what it saw at that gamma. Sizes count the usual level.

    Attributes:
        size: The chosen budget.
        gamma: The chosen gamma.
        cost: The validation cost of each size from `smallest`, `(sizes, folds)`.
        frequency: The share of folds that chose each feature at the chosen size, by name.
        windows: The periods that each fold held out.
        weight: How much each fold counted.
        fold_rules: Each fold's coefficients and then its intercept, at the setting that the other
            folds chose. Its cost on its own window is therefore not flattered by the choice.
    """

    size: int
    gamma: float
    cost: Floats
    smallest: int
    frequency: dict[str, float]
    windows: list[Window]
    weight: Floats
    fold_rules: list[Floats]

    def orders(self, training: TrainingRows, rows: Integers) -> Floats:
        """For some of the table's rows, the order of the fold that held each out; else NaN."""
        features, orders = training.scaled_features(rows), np.full(len(rows), np.nan)
        for window, rule in zip(self.windows, self.fold_rules, strict=True):
            within = training.timeline.of(rows).within(window)
            orders[within] = features[within] @ rule[:-1] + rule[-1]
        return np.asarray(np.maximum(orders, 0.0) * training.scale[rows])

    def _relative_costs(self, training: TrainingRows, orders: Floats) -> tuple[Floats, Floats]:
        """Each training row's cost over the rule's validation cost, and how much the row counts."""
        rows, weight = training.rows, training.weight[: training.count]
        errors = (training.demand - orders) / training.scale[rows]
        costs = pinball_loss(errors, *training.settings.costs())
        folds = (training.timeline.of(rows).within(window) for window in self.windows)
        shares = self.weight @ [normalised(weight * fold) for fold in folds]
        own = self.weight @ self.cost[self.size - self.smallest]
        return np.asarray(costs / own if own else np.full(len(rows), np.inf))[shares > 0], shares[
            shares > 0
        ]

    def relative_cost(self, training: TrainingRows, orders: Floats) -> float:
        """The validation cost of `orders`, one for each training row, over that of the rule."""
        costs, shares = self._relative_costs(training, orders)
        return float(shares @ costs)

    def clearly_cheaper(self, training: TrainingRows, orders: Floats, others: Floats) -> bool:
        """Whether `orders` validate better than `others` by a standard error of the difference."""
        (costs, shares), (theirs, _) = (self._relative_costs(training, x) for x in (orders, others))
        if not np.isfinite(costs).all():
            return False
        saving = shares @ (theirs - costs)
        return bool(saving > np.linalg.norm(shares * (theirs - costs - saving)))


def _gammas(rows: TrainingRows) -> GammaGrid:
    if (given := rows.settings.gamma) is not None:
        return gamma_grid([gamma_for(rows.problem, given)])
    if not rows.anchored:
        return gamma_grid("auto")
    # The ridge stands for a prior belief, so it is the weaker the more rows there are. On a full
    # sample it hardly matters, and a second gamma is not worth its time.
    factors = np.array([1.0, 10.0] if rows.count < MOST_ROWS else [1.0])
    factors *= max(rows.count / ROWS_A_GAMMA, LEAST_GAMMA)
    return lambda problem: factors * gamma_unit(problem)


def _sizes(rows: TrainingRows) -> list[int]:
    """The numbers of features to choose among, without the usual level."""
    given, forced = rows.settings.max_features, len(rows.training.forced)
    terms = LARGEST_SHARED_SIZE if len(rows.candidates.table.keys) > 1 else LARGEST_SIZE
    terms = min(terms, rows.count // ROWS_A_TERM) if rows.anchored else terms
    largest = max((terms if given is None else given) - rows.anchored, forced)
    largest = min(largest, rows.problem.n_features)
    return list(range(forced, largest + 1)) if given is None else [largest]


def cross_validate(
    rows: TrainingRows, windows: list[Window], report: Reporter
) -> CrossValidation | None:
    """Choose what the settings leave open, on greedy paths; None if there are too few rows."""
    folds = [Split(*fold) for fold in rows.timeline.of(rows.rows).folds(windows)]
    if not folds or rows.count < MIN_VALIDATION_ROWS:
        return None
    sizes, names = _sizes(rows), rows.names
    plan = SweepPlan(rows.training, _gammas(rows), max(*sizes, 1), rows.greedy, clip=True)
    (sweep,), weight = plan.run(folds, report), fold_weights(rows.problem, folds)

    def fold_rule(fold: int) -> Floats:
        others = normalised(weight * (np.arange(len(folds)) != fold))
        index, size = choose_size(sweep, sizes, others, one_standard_error=False)
        rule, chosen = np.zeros(len(names) + 1), to_support(sweep.order[index, fold, :size])
        if size:
            rule[chosen] = sweep.coefs[index, fold, size - 1, : len(chosen)]
            rule[-1] = sweep.intercepts[index, fold, size - 1]
        else:
            y, weights = (each[folds[fold].train] for each in (rows.problem.y, rows.weight))
            rule[-1] = featureless_order(y, *rows.settings.costs(), weights)
        return rule

    index, size = choose_size(sweep, sizes, weight, one_standard_error=False)
    shares = sweep.frequency(index, size).tolist() if size else []
    frequency = {name: share for name, share in zip(names, shares, strict=False) if share}
    return CrossValidation(
        size=size + rows.anchored,
        gamma=float(sweep.gammas[index]),
        cost=np.vstack([sweep.featureless_cost, sweep.cost[index]]),
        smallest=int(rows.anchored),
        frequency=frequency | ({names[0]: 1.0} if rows.anchored else {}),
        windows=windows,
        weight=weight,
        fold_rules=list(map(fold_rule, range(len(folds)))),
    )
