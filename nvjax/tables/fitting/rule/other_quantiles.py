"""Fitting a rule's terms at the other shares of its ladder."""

from dataclasses import replace

import numpy as np

from nvjax.core.design import to_slots, with_demand
from nvjax.core.fit.candidates import fit_slots
from nvjax.core.problem import Problem
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.precision import in_float64
from nvjax.core.solution import Solution, evaluate
from nvjax.learning.pipeline import gamma_unit
from nvjax.solvers.task import Task, make_task
from nvjax.tables.fitting.rule.targets import LinearTerms
from nvjax.tables.fitting.rule.training_rows import TrainingRows


def _best_fit(task: Task, rung: Problem, features: list[int]) -> Solution:
    """The fit of a problem on the task's features, by the code that the search has compiled.

    With heavy tails, an outermost rung can use up its iterations. So it must beat a plain shift.
    """
    used = np.array([each for each in features if task.design.usable[each]], np.intp)
    shift = evaluate(rung, used, np.zeros(len(used)))
    if not len(used):
        return shift

    found = fit_slots(with_demand(task.design, rung), to_slots(used, task.slots), Batching())
    fitted = evaluate(rung, used, np.asarray(found.fit.coef)[1 : len(used) + 1])
    return fitted if fitted.objective <= shift.objective else shift


@in_float64
def fit_quantiles(
    rows: TrainingRows, own: LinearTerms, size: int, gamma: float, shares: list[float]
) -> list[LinearTerms]:
    """The terms at each share, as `own` has them at the rule's share, its `size` and its `gamma`.

    Each is the own fit plus a fit of its residuals. So the ridge pulls toward the rule, which keeps
    a quantile sensible where few rows lie beyond it. The ridge is as strong as the rule's was.
    """
    if len(shares) == 1:
        return [own]
    features = own.features
    residuals = rows.problem.y - rows.problem.X[:, features] @ own.coefficients - own.intercept
    strength = gamma / gamma_unit(rows.problem)
    (problem,), scaling = rows.training.standardised(centre=bool(np.isfinite(gamma)))
    task = make_task(problem, size - len(rows.target.implied), rows.training.forced)

    fits = []
    for share in shares:
        if share == rows.settings.costs.share:
            fits.append(own)
            continue
        rung = replace(problem, y=residuals, shortage_cost=share, holding_cost=1 - share)
        rung = replace(rung, gamma=strength * gamma_unit(rung))
        change = _best_fit(task, rung, features)
        coef, intercept = scaling.undo(change.coef, change.intercept, slice(None))
        coefficients = own.coefficients + coef[features]
        fits.append(LinearTerms(features, coefficients.tolist(), own.intercept + float(intercept)))
    return fits
