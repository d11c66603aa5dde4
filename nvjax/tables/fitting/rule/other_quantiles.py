"""Fitting a rule's terms at the other shares of its ladder."""

from dataclasses import replace

import numpy as np

from nvjax.core.fit.fixed_support import fit_on_host
from nvjax.core.problem import Problem, on_host
from nvjax.core.solution import Solution, evaluate, warn_unless
from nvjax.learning.pipeline import gamma_unit
from nvjax.tables.fitting.rule.targets import LinearTerms
from nvjax.tables.fitting.rule.training_rows import TrainingRows

# With heavy tails, the outermost rungs can use up the iterations. Within this gap that is harmless.
HARMLESS_GAP = 0.01


def _best_fit(problem: Problem) -> Solution:
    fit = fit_on_host(problem, problem.X, box=None)
    solution = evaluate(problem, np.arange(problem.n_features), fit.coef[1:])
    warn_unless(fit.converged or fit.lower_bound >= (1 - HARMLESS_GAP) * solution.objective)
    return solution


def fit_quantiles(
    rows: TrainingRows, own: LinearTerms, gamma: float, shares: list[float]
) -> list[LinearTerms]:
    """The terms at each share, for the transformed demand, as `own` is at the rule's share.

    Each is the own fit plus a fit of its residuals. So the ridge pulls toward the rule, which keeps
    a quantile sensible where few rows lie beyond it. The ridge is as strong as the rule's was.
    """
    problem = rows.problem
    features = own.features
    factor = rows.training.scaler(problem.X, rows.weight).factor[features]
    X = np.zeros((len(problem.y), max(len(features), 1)))
    X[:, : len(features)] = problem.X[:, features] * factor
    residuals = problem.y - problem.X[:, features] @ own.coefficients - own.intercept
    strength = gamma / gamma_unit(problem)

    fits = []
    for share in shares:
        if share == rows.settings.costs.share:
            fits.append(own)
            continue
        rung = replace(problem, X=X, y=residuals, shortage_cost=share, holding_cost=1 - share)
        rung = replace(rung, gamma=strength * gamma_unit(rung))
        change = _best_fit(on_host(rung))
        coefficients = own.coefficients + change.coef[: len(features)] * factor
        intercept = own.intercept + float(change.intercept)
        fits.append(LinearTerms(features, coefficients.tolist(), intercept))
    return fits
