"""A sparse X that would take 80 GB if it were dense: the time and memory of each call on it."""

import warnings

import numpy as np
import scipy.sparse

import nvjax
from benchmarks.common import HOLDING, SHORTAGE, isolated, once, peak_gigabytes, row, table

ROWS = 200_000
FEATURES = 50_000
ENTRIES = 4_000_000
BUDGET = 20
# A column with 80 entries has a variance of 0.0004, so this ridge is a light one.
GAMMA = 1e5
STRONG_GAMMA = 30.0


def places(rng, column_shares):
    """The rows and columns of `ENTRIES` distinct cells, in which columns have these shares."""
    drawn = ENTRIES + ENTRIES // 5
    cells = rng.choice(FEATURES, drawn, p=column_shares) * ROWS + rng.integers(ROWS, size=drawn)
    cells = rng.permutation(np.unique(cells))[:ENTRIES]
    return cells % ROWS, cells // ROWS


def make_data(kind):
    """Features, demand, and the columns that it depends on."""
    rng = np.random.default_rng(0)
    shares = np.ones(FEATURES) if kind == "normal" else 1 / np.arange(10, FEATURES + 10)
    values = {
        "normal": rng.standard_normal(ENTRIES),
        "indicators": np.ones(ENTRIES),
        "counts": 1.0 + rng.poisson(1.0, ENTRIES),
    }[kind]
    cells = places(rng, shares / shares.sum())
    X = scipy.sparse.csc_array((values, cells), shape=(ROWS, FEATURES))
    assert X.nnz == ENTRIES
    # These spread from the commonest columns to those with about 50 entries.
    true = np.geomspace(5, FEATURES // 5, BUDGET).astype(int)
    effects = rng.uniform(2, 4, BUDGET) * rng.choice([-1, 1], BUDGET)
    y = 30 + X[:, true] @ effects + rng.standard_normal(ROWS)
    return X, y, true


def problem_of(X, y, gamma=GAMMA):
    return nvjax.Problem(X, y, SHORTAGE, HOLDING, gamma)


def swept(X, y):
    result = nvjax.sweep(problem_of(X, y), max_features=BUDGET, cv=2)
    return result.support(0, BUDGET, 0)


CALLS = {
    "solve": lambda X, y: nvjax.solve(problem_of(X, y), BUDGET),
    "solve, no ridge": lambda X, y: nvjax.solve(problem_of(X, y, np.inf), BUDGET),
    "Greedy(certify=False)": lambda X, y: nvjax.solve(
        problem_of(X, y), BUDGET, nvjax.Greedy(certify=False)
    ),
    "SparseNewsvendor": lambda X, y: nvjax.SparseNewsvendor(BUDGET).fit(X, y).solution_,
    f"bound=True, gamma {STRONG_GAMMA:g}": lambda X, y: nvjax.solve(
        problem_of(X, y, STRONG_GAMMA), BUDGET, bound=True
    ),
    "sweep, two folds": swept,
}


def measure(kind, call):
    """One first call, with its compiling. The memory includes that of making the data."""
    X, y, true = make_data(kind)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", nvjax.ConvergenceWarning)
        found, seconds = once(lambda: CALLS[call](X, y))
    is_solution = isinstance(found, nvjax.Solution)
    support = found.support if is_solution else found
    gap = f"{found.gap:.2g}" if is_solution else ""
    return seconds, peak_gigabytes(), int(np.isin(true, support).sum()), gap, len(warned)


def run():
    table(
        f"{BUDGET} of {FEATURES:,} features on {ROWS:,} rows, with {ENTRIES:,} entries.",
        *("entries", "call", "seconds", "peak GB", "true features found", "gap", "warnings"),
    )
    runs = [(kind, "solve") for kind in ("normal", "indicators", "counts")]
    runs += [("indicators", call) for call in CALLS if call != "solve"]
    for kind, call in runs:
        row(kind, call, *isolated(measure, kind, call))
