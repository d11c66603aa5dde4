"""A sweep beside a grid search over single fits, and beside quantes' path."""

from functools import partial

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold

import nvjax
from benchmarks import peers
from benchmarks.common import Case, compilations, once, row, table, timed

CASE, FOLDS = Case(1000, 500, 10), 5
GAMMAS, SIZES = np.geomspace(0.3, 1000, 8), np.arange(1, 21)


def run():
    problem, paths = CASE.problem(), len(GAMMAS) * FOLDS
    with compilations() as compiled:
        ours = timed(lambda: nvjax.sweep(problem, GAMMAS, SIZES[-1], FOLDS, standardise=True))

    folds = [(problem.X[train], problem.y[train]) for train, _ in KFold(FOLDS).split(problem.X)]
    for size in SIZES:
        nvjax.SparseNewsvendor(size).fit(*folds[0])
    grid = {"gamma": GAMMAS, "max_features": SIZES}
    search = GridSearchCV(nvjax.SparseNewsvendor(), grid, cv=FOLDS, refit=False)
    searching = once(lambda: search.fit(problem.X, problem.y))[1]
    quantes = np.mean([timed(partial(peers.quantes_path, *fold, SIZES)).seconds for fold in folds])

    table(
        f"{len(GAMMAS)} gammas x {FOLDS} folds x {len(SIZES)} sizes at {CASE}, all compiled.",
        *("method", "seconds", "for each gamma and fold", "of the sweep's time", "best cost"),
    )
    each = ours.seconds / paths
    row("sweep", ours.seconds, each, 1, f"{ours.result.best.cost:.4f}")
    ratio = searching / ours.seconds
    row("GridSearchCV", searching, searching / paths, ratio, f"{-search.best_score_:.4f}")
    row("quantes' l0_path", "", quantes, quantes / each, "")
    print(f"\nKernels compiled by the sweep: {', '.join(compiled)}; in {ours.compiling:.1f} s.")
