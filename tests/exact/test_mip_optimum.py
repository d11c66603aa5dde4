"""Each formulation on each back end finds the optimum, from a bad start, and proves it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from nvjax import Problem, SparseNewsvendor, solve
from nvjax.exact import Perspective
from tests.exact.cover import exact_cover
from tests.exact.formulations import each_backend, each_form, start_badly
from tests.oracles import enumerate_optimum, highs, objective, random_problem, remark_3

GAP = 1e-4
RNG = np.random.default_rng(7)
X = RNG.standard_normal((35, 5))
NOISE = RNG.standard_normal(35)
y = 20 + 5 * X[:, 0] - 4 * X[:, 2] + NOISE


@pytest.fixture(autouse=True)
def _bad_start(monkeypatch):
    start_badly(monkeypatch)


def assert_proven(solution, budget, best):
    assert best > 0
    assert solution.status == "optimal"
    assert np.count_nonzero(solution.coef) <= len(solution.support) <= budget
    assert best * (1 - 1e-6) <= solution.objective <= best * (1 + GAP)
    assert solution.objective * (1 - GAP) <= solution.lower_bound <= best * (1 + 1e-9)


@cache
def seeded(seed):
    """Each kind of problem at three gammas; a third have a forced feature, and some weights."""
    problem = random_problem(seed, gamma=np.geomspace(0.1, 1e4, 15)[seed], features=8)
    budget = 2 + seed % 2
    forced = [seed % 8] if seed % 3 == 0 else []
    return problem, budget, forced, enumerate_optimum(problem, budget, forced)


@each_form
@each_backend
def test_seeded_problems_equal_enumeration(form, backend):
    improved = 0
    weighted = 0
    for problem, budget, forced, best in map(seeded, range(15)):
        solution = solve(problem, budget, form(backend=backend), always_include=forced)
        assert_proven(solution, budget, best)
        assert set(forced) <= set(solution.support)
        assert solution.stats["backend"] == backend
        true = objective(problem, solution.coef, solution.intercept)
        assert solution.objective == pytest.approx(true)
        if solution.stats["start_objective"] > best * (1 + GAP):
            improved += 1
        if problem.sample_weight is not None:
            weighted += 1
    assert improved >= 12
    assert weighted >= 2


def _awkward():
    week = np.eye(7)[np.arange(35) % 7]
    row = np.linspace(1, 12000, 35)
    stamp = 1.7e9 + 86400 * RNG.permutation(35)
    flags = 1.0 * (X > 0.3)
    trend = 40 * (row / 12000) ** 3 + 6 * (stamp - 1.7e9) / 2e6 + NOISE
    useless = np.column_stack([X[:, [0, 0, 2, 1]], np.zeros(35), np.full(35, 0.1)])
    counts = np.maximum(3 * flags[:, 0] + 2 * flags[:, 1] + np.round(NOISE / 2), 0)
    return {
        "weekdays": Problem(week, 20 + week @ [15, 9, 0, 0, 0, 0, 0] + NOISE, 2, 1),
        "useless columns": Problem(useless, y, 2, 1),
        "ties and zeros": Problem(flags, counts, 2, 1),
        "cube and timestamp": Problem(np.column_stack([row**3, stamp, X[:, :3]]), trend, 2, 1),
        "billions": Problem(X, 1e9 * y, 2, 1),
        "millionths": Problem(X, 1e-6 * y, 2, 1),
        "a billion more": Problem(X, y + 1e9, 2, 1),
        "1:999": Problem(X, y, 1, 999),
        "999:1": Problem(X, y, 999, 1),
    }


AWKWARD = _awkward()


@cache
def awkward_optimum(name):
    return enumerate_optimum(AWKWARD[name], 2, value=highs)


@pytest.mark.parametrize("name", AWKWARD)
@each_form
@each_backend
def test_awkward_arrays_without_a_ridge(name, form, backend):
    solution = solve(AWKWARD[name], 2, form(backend=backend))
    assert_proven(solution, 2, awkward_optimum(name))
    assert solution.objective == pytest.approx(awkward_optimum(name), rel=1e-6, abs=0)


@pytest.mark.parametrize("name", AWKWARD)
@each_backend
def test_awkward_arrays_with_a_ridge(name, backend):
    problem = Problem(**vars(AWKWARD[name]) | {"gamma": 20 * AWKWARD[name].y.std()})
    solution = solve(problem, 2, Perspective(backend=backend))
    assert_proven(solution, 2, enumerate_optimum(problem, 2))


@each_form
@each_backend
def test_an_exact_fit_and_constant_demand(form, backend):
    for demand, coef in [(y - NOISE, [5, 0, -4, 0, 0]), (np.full(35, 0.7), np.zeros(5))]:
        solution = solve(Problem(X, demand, 2, 1), 2, form(backend=backend))
        assert (solution.objective, solution.gap, solution.status) == (0, 0, "optimal")
        np.testing.assert_allclose(solution.coef, coef, atol=1e-9)


@each_form
def test_budgets_of_nothing_and_of_everything(form):
    problem = Problem(X, y, 3, 1)
    assert solve(problem, 0, form()).intercept == np.quantile(y, 0.75, method="inverted_cdf")
    for budget in (5, 1000):
        assert_proven(solve(problem, budget, form()), 5, highs(problem, range(5)))


@each_backend
def test_forced_features_on_pure_noise(backend):
    problem = Problem(np.column_stack([X, np.ones(35)]), NOISE, 2, 1, 10)
    solution = solve(problem, 3, Perspective(backend=backend), always_include=[3, 5])
    assert {3, 5} < set(solution.support)
    assert_proven(solution, 3, enumerate_optimum(problem, 3, [3, 5]))


@each_backend
def test_integer_weights_repeat_rows(backend):
    counts = np.arange(35) % 3
    rows = np.repeat(np.arange(35), counts)
    solution = solve(Problem(X, y, 2, 1, 10, counts), 3, Perspective(backend=backend))
    assert_proven(solution, 3, enumerate_optimum(Problem(X[rows], y[rows], 2, 1, 10), 3))


def test_containers_and_dtypes_change_nothing():
    counts = np.round(3 * X)
    frozen = np.round(3 * X)
    frozen.flags.writeable = False
    best = enumerate_optimum(Problem(counts, y, 2, 1, 10), 2)
    for form in (pd.DataFrame(counts), np.int16(counts), frozen, scipy.sparse.csr_array(counts)):
        assert_proven(solve(Problem(form, y, 2, 1, 10), 2, "perspective"), 2, best)


@pytest.mark.parametrize("solver", ["perspective", "big_m", Perspective(backend="scip")])
def test_the_estimator_with_weights_and_a_forced_column(solver):
    weight = 1 + np.arange(35) % 3
    table = pd.DataFrame(7 * X + 3, columns=list("abcde"))
    model = SparseNewsvendor(3, gamma=20, solver=solver, always_include=["b"]).fit(table, y, weight)
    centred = X - np.average(X, axis=0, weights=weight)
    standard = centred / np.sqrt(np.average(centred**2, axis=0, weights=weight))
    best = enumerate_optimum(Problem(standard, y, 2, 1, 20, weight), 3, [1])
    assert list(model.support_) == [0, 1, 2]
    assert_proven(model.solution_, 3, best)


@each_form
@each_backend
def test_remark_3(form, backend):
    assert_proven(solve(remark_3(), 1, form(backend=backend)), 1, 0.875)


@each_form
@each_backend
@pytest.mark.parametrize(("seed", "gamma"), [(0, 0.5), (1, 20)])
def test_the_exact_cover_reduction(form, backend, seed, gamma):
    cover = exact_cover(seed, True, gamma=gamma)
    solution = solve(cover.problem, cover.budget, form(backend=backend))
    assert solution.objective == pytest.approx(cover.threshold, rel=1e-8)
    assert cover.is_cover(solution.support)
    assert solution.status == "optimal"

    cover = exact_cover(seed, False, gamma=gamma)
    solution = solve(cover.problem, cover.budget, form(backend=backend))
    assert solution.lower_bound > 1.01 * cover.threshold
