"""Keeping to `--max-columns`: the best rule that needs no more columns says which ones to buy."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from nvjax.core.budget.sources import Sources
from nvjax.learning.pipeline import TrainingSet
from nvjax.solvers.local_search import LocalSearch
from nvjax.tables.defaults import MOST_TERMS
from nvjax.tables.fitting.rule.training_rows import TrainingRows


def _within_series(rows: TrainingRows) -> TrainingSet:
    """The rows less the means of their series, as if each series had its own intercept."""
    series = rows.candidates.table.series[rows.rows]
    X = rows.problem.X.copy()
    y = rows.problem.y.copy()
    for number in np.unique(series):
        own = np.flatnonzero(series == number)
        X[own] -= X[own].mean(axis=0)
        y[own] -= y[own].mean()
    return rows.training._replace(problems=[replace(rows.problem, X=X, y=y)])


def best_columns(rows: TrainingRows, limit: int, free: Collection[str]) -> list[str]:
    """The columns of the best rule that needs at most `limit`, beside the `free` ones."""
    names = rows.candidates.recipe.needed_columns
    needs = np.zeros((rows.problem.n_features, len(names)), bool)
    for feature, columns in enumerate(rows.candidates.needs):
        needs[feature] = [name in columns for name in names]
    prices = [0.0 if name in free else 1.0 for name in names]
    sources = Sources(pd.DataFrame(needs, columns=names), limit, prices)

    size = rows.settings.search.max_features
    if size is None:
        size = rows.target.most_terms(rows.count, MOST_TERMS)
    budget = max(size - len(rows.target.implied), len(rows.target.forced))
    training = rows.training
    if rows.is_shared and not rows.target.is_relative:
        training = _within_series(rows)
    gamma = rows.target.gammas(rows.count)(training.problems[0]).max()
    (solution,) = training._replace(sources=sources).fit([budget], [gamma], LocalSearch())
    return list(solution.sources)
