"""Whatever stops or misleads a back end, the bound stays below the optimum."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nvjax import ConvergenceWarning, Problem, relax, solve
from nvjax.exact import BigM, Perspective
from nvjax.exact.mip import formulations
from nvjax.exact.mip.backend import Outcome
from tests.exact.formulations import each_backend, each_form, start_badly
from tests.oracles import cvxpy_loss, enumerate_optimum, objective, random_problem, remark_3


@pytest.fixture(autouse=True)
def _bad_start(monkeypatch):
    start_badly(monkeypatch)


@cache
def hard():
    """A problem that no back end closes at the root, and its optimum for 3 features."""
    problem = random_problem(3, "normal", gamma=300, features=12)
    return problem, enumerate_optimum(problem, 3)


def assert_true(solution, problem, best):
    assert len(solution.support) <= 3
    assert solution.objective == pytest.approx(
        objective(problem, solution.coef, solution.intercept)
    )
    assert 0 <= solution.lower_bound <= best <= solution.objective * (1 + 1e-9)
    assert solution.status != "optimal" or solution.objective <= best * (1 + 1e-4)


@each_form
@each_backend
def test_cut_short_after_some_nodes(form, backend):
    problem, best = hard()
    name = {"gurobi": "NodeLimit", "scip": "limits/totalnodes"}[backend]
    found = [solve(problem, 3, form(backend=backend, parameters={name: n})) for n in (0, 1, 8, 64)]
    for solution in found:
        assert_true(solution, problem, best)
    assert (found[1].status, found[1].stats["stopped"]) == ("feasible", "other_limit")
    assert found[-1].lower_bound > found[0].lower_bound


@each_backend
def test_cut_short_by_the_clock(backend):
    problem, best = hard()
    for seconds in (0.1, 0.03, 1e-9):
        solution = solve(problem, 3, BigM(backend=backend, time_limit=seconds))
        assert_true(solution, problem, best)
    assert solution.status == solution.stats["stopped"] == "time_limit"


@each_backend
def test_a_loose_gap_stops_sooner(backend):
    problem, best = hard()
    loose = solve(problem, 3, BigM(backend=backend, gap=0.6))
    tight = solve(problem, 3, BigM(backend=backend, gap=0))
    assert loose.status == tight.status == "optimal"
    assert loose.lower_bound <= best
    assert tight.gap <= 1e-5 < loose.gap <= 0.6


@each_backend
def test_ctrl_c_keeps_the_policy_and_other_errors_pass_through(backend):
    problem, best = hard()
    seen = []

    def raising(error):
        def on_progress(progress):
            seen.append(progress.lower_bound)
            raise error

        return on_progress

    solution = solve(problem, 3, BigM(backend=backend), progress=raising(KeyboardInterrupt))
    assert (solution.status, solution.stats["stopped"]) == ("feasible", "interrupted")
    assert_true(solution, problem, best)
    with pytest.raises(ZeroDivisionError):
        solve(problem, 3, BigM(backend=backend), progress=raising(ZeroDivisionError))
    assert max(seen) <= best


@pytest.mark.parametrize("form", [Perspective, BigM])
@each_backend
def test_an_m_that_cuts_off_the_optimum_is_no_proof(form, backend):
    problem, best = hard()
    exact = solve(problem, 3, form(backend=backend, big_m=1000))
    assert (exact.status, exact.stats["big_m_is_valid"]) == ("optimal", True)

    limits = np.full(12, 1000.0)
    limits[np.abs(exact.coef).argmax()] = 1e-3
    for big_m in (0.01, limits):
        solution = solve(problem, 3, form(backend=backend, big_m=big_m))
        assert (solution.status, solution.stats["big_m_is_valid"]) == ("feasible", False)
        assert_true(solution, problem, best)
    assert solution.objective > 1.01 * best

    relaxation = form(big_m=0.01).relax(problem, 3)
    assert relaxation.lower_bound <= best < relaxation.objective


@each_backend
@pytest.mark.parametrize("apart", [1e-4, 1e-7, 1e-9])
def test_demand_hidden_between_near_copies_gets_no_false_proof(backend, apart):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 6))
    signal = rng.standard_normal(30)
    X[:, 1] = X[:, 0] + apart * signal
    y = 5 * signal + 0.1 * rng.standard_normal(30)
    coef = np.array([-5, 5, 0, 0, 0, 0]) / apart
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solution = solve(Problem(X, y, 2, 1), 2, Perspective(backend=backend))
    assert solution.lower_bound <= objective(Problem(X, y, 2, 1), coef, 0)


@pytest.mark.parametrize("outcome", [Outcome("failed", bound=99), Outcome("finished", bound=101)])
def test_a_back_end_that_goes_wrong_is_not_believed(monkeypatch, outcome):
    problem, best = hard()
    monkeypatch.setattr(formulations, "_solve_on", lambda *_: outcome)
    with pytest.warns(ConvergenceWarning, match="without a proof"):
        solution = solve(problem, 3, Perspective())
    assert solution.status == "feasible"
    assert_true(solution, problem, best)


def test_remark_3():
    for form, value in [(BigM(big_m=2), 0.75), (Perspective(big_m=2), 0.875)]:
        relaxation = form.relax(remark_3(), 1)
        assert relaxation.objective == pytest.approx(value, rel=1e-6)
        assert relaxation.lower_bound == pytest.approx(value, rel=1e-6)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), budget=st.integers(1, 3))
def test_the_big_m_relaxation_never_exceeds_the_perspective_one(seed, budget):
    problem = random_problem(seed, features=7)
    forced = [seed % 7] if seed % 3 == 0 else []
    weak = BigM().relax(problem, budget, forced)
    free = Perspective(big_m=None).relax(problem, budget, forced)
    strong = Perspective().relax(problem, budget, forced)
    assert max(weak.objective, free.objective) <= strong.lower_bound * (1 + 2e-5)
    assert strong.lower_bound <= enumerate_optimum(problem, budget, forced)
    assert strong.s.sum() <= budget + 1e-9


def test_the_relaxations_equal_independent_ones():
    problem = random_problem(1, "normal", gamma=2)
    big_m = 0.8
    w = cp.Variable(10)
    c = cp.Variable()
    value = cvxpy_loss(problem, problem.X @ w + c) + cp.sum_squares(w) / (2 * problem.gamma)
    limits = [cp.norm1(w) <= 2 * big_m, cp.abs(w) <= big_m]
    expected = cp.Problem(cp.Minimize(value), limits).solve(solver="CLARABEL")
    assert limits[0].dual_value > 0.01
    assert BigM(big_m=big_m).relax(problem, 2).objective == pytest.approx(expected, rel=1e-6)
    free = Perspective(big_m=None).relax(problem, 2)
    assert free.objective == pytest.approx(relax(problem, 2).objective, rel=2e-4)
