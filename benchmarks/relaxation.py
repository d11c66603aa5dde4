"""The relaxation beside Clarabel, and the Lasso's path beside scikit-learn."""

import numpy as np

import nvjax
from benchmarks import peers
from benchmarks.common import Case, isolated, once, peak_gigabytes, row, table, timed

TOLERANCE = 1e-4
COMPARED = [
    Case(450, 900, 30, "sigma 1", gamma=20),
    Case(500, 1000, 50, "sigma 1"),
    Case(2000, 1000, 50, "sigma 1"),
]
LARGEST = Case(5000, 2000, 50, "sigma 1")


def relax(case):
    problem = case.problem()
    return timed(lambda: nvjax.relax(problem, case.budget, tol=TOLERANCE)), peak_gigabytes()


def relaxations():
    table(
        f"Both solvers stop at a relative gap of {TOLERANCE:g}.",
        *("n, D, d, noise", "seconds", "compiling", "peak GB", "lower bound", "Clarabel's value"),
        *("Clarabel, seconds", "times faster"),
    )
    for case in [*COMPARED, LARGEST]:
        (result, seconds, compiling), peak = isolated(relax, case)
        beside = ("", "", "")
        if case in COMPARED:
            value, theirs = peers.clarabel_relaxation(case.problem(), case.budget, TOLERANCE)
            beside = f"{value:.5f}", theirs, theirs / seconds
        row(case, seconds, compiling, peak, f"{result.lower_bound:.5f}", *beside)


def lasso():
    case = Case(1000, 1000, 10, gamma=np.inf)
    problem = case.problem()
    path, seconds, compiling = timed(lambda: nvjax.lasso_path(problem, 20))
    values, theirs = once(lambda: [peers.sklearn_lasso(problem, each) for each in path.penalties])
    table(
        "A path of 20 penalties, down to a hundredth of the one that admits no feature.",
        *("n, D", "most features", "seconds", "compiling", "scikit-learn, seconds"),
        *("times faster", "largest relative difference"),
    )
    largest, difference = (
        np.count_nonzero(path.coefs[-1]),
        np.abs(path.objectives / values - 1).max(),
    )
    row("1000, 1000", largest, seconds, compiling, theirs, theirs / seconds, difference)


def run():
    relaxations()
    lasso()
