from functools import cache
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nvjax
from nvjax.exact import BranchAndBound
from nvjax.exact.branch_and_bound import branching, nodes, search, solver
from nvjax.solvers.local_search import LocalSearch
from tests.exact.cover import exact_cover
from tests.long import long
from tests.oracles import clarabel, enumerate_optimum, random_problem, remark_3


@cache
def case(seed):
    """A problem, its budget and forced features, and its optimum by enumeration."""
    problem = random_problem(seed, gamma=np.inf if seed % 11 == 10 else None, features=9)
    budget = 2 + seed % 4
    forced = [seed % 9] if seed % 7 == 0 else []
    return problem, budget, forced, enumerate_optimum(problem, budget, forced)


@pytest.fixture
def poor_start(monkeypatch):
    """Start from the first columns and use no heuristic, so that only the search finds optima."""

    def first_columns(_self, task, support):
        return task.fit([*support, *task.free[: task.room]], task.batching())

    monkeypatch.setattr(LocalSearch, "improve", first_columns)
    monkeypatch.setattr(search, "HEURISTIC_SHARE", 0)


@pytest.mark.parametrize("seed", [*range(100), *long(*range(100, 220))])
def test_it_equals_enumeration(seed, request):
    if seed % 3:
        request.getfixturevalue("poor_start")
    problem, budget, forced, best = case(seed)
    solution = nvjax.solve(problem, budget, "branch_and_bound", always_include=forced)
    assert solution.status == "optimal"
    assert set(forced) <= set(solution.support)
    assert len(solution.support) <= budget
    assert best * (1 - 1e-9) <= solution.objective <= best * (1 + 1e-4) + 1e-12
    assert solution.lower_bound <= best
    assert solution.gap <= 1e-4


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.usefixtures("poor_start")
def test_no_bound_along_the_way_exceeds_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(solver, "PROGRESS_INTERVAL", 0)
    problem, budget, forced, best = case(seed)
    reports = []
    nvjax.solve(
        problem, budget, BranchAndBound(gap=0), always_include=forced, progress=reports.append
    )
    bounds = [report.lower_bound for report in reports]
    assert bounds == sorted(bounds)
    assert best * (1 - 1e-7) - 1e-12 <= bounds[-1] <= best + 1e-12

    seen = []

    def interrupt_halfway(progress):
        seen.append(progress)
        if len(seen) > len(reports) // 2:
            raise KeyboardInterrupt

    cut = nvjax.solve(
        problem, budget, BranchAndBound(gap=0), always_include=forced, progress=interrupt_halfway
    )
    assert cut.stats["stopped"] == "interrupted"
    assert cut.lower_bound <= best <= cut.objective * (1 + 1e-9)


@pytest.mark.parametrize(("gamma", "bounds"), [(20, "splitting"), (1e9, "interior_point")])
@pytest.mark.usefixtures("poor_start")
def test_both_kinds_of_bound_prune_most_of_a_larger_tree(gamma, bounds):
    problem = random_problem(0, gamma=gamma, features=14)
    solution = nvjax.solve(problem, 4, BranchAndBound(gap=1e-7))
    assert solution.objective == pytest.approx(enumerate_optimum(problem, 4), rel=1e-7)
    assert solution.objective == pytest.approx(clarabel(problem, solution.support), rel=1e-7)
    assert solution.stats["bounds"] == bounds
    assert 0 < solution.stats["nodes"] < 200


def hard_problem():
    data = nvjax.datasets.make_synthetic(64, 32, 7, snr=0.1)
    return nvjax.Problem(data.X, data.y, 2, 1, 50)


def test_a_time_limit_leaves_a_policy_and_a_bound():
    solution = nvjax.solve(hard_problem(), 7, BranchAndBound(time_limit=1e-3))
    assert (solution.status, solution.stats["stopped"]) == ("time_limit", "time_limit")
    assert solution.objective == nvjax.solve(hard_problem(), 7).objective > solution.lower_bound


def test_a_memory_limit_leaves_a_policy_and_a_bound(monkeypatch):
    monkeypatch.setenv("NVJAX_MEMORY_LIMIT", "160KB")
    solution = nvjax.solve(hard_problem(), 7, BranchAndBound())
    assert (solution.status, solution.stats["stopped"]) == ("feasible", "memory_limit")
    assert nvjax.relax(hard_problem(), 7).objective < solution.lower_bound < solution.objective


def test_an_interrupt_during_the_start_still_gives_a_policy(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(LocalSearch, "improve", interrupt)
    solution = nvjax.solve(hard_problem(), 7, BranchAndBound(), always_include=[3])
    assert (list(solution.support), solution.stats["stopped"]) == ([3], "interrupted")


@pytest.mark.parametrize("exists", [True, False])
def test_the_exact_cover_reduction(exists):
    cover = exact_cover(0, exists)
    solution = nvjax.solve(cover.problem, cover.budget, BranchAndBound())
    assert (solution.objective == pytest.approx(cover.threshold)) == exists
    assert (solution.lower_bound <= cover.threshold) == cover.is_cover(solution.support) == exists


def test_remark_3():
    solution = nvjax.solve(remark_3(), 1, BranchAndBound())
    assert (solution.objective, solution.status) == (pytest.approx(0.875), "optimal")


def test_the_estimator_takes_it_by_name_with_weights_and_forced_features():
    problem = random_problem(0)
    weight = np.arange(problem.n_rows) % 3 + 1
    model = nvjax.SparseNewsvendor(3, gamma=9, solver="branch_and_bound", always_include=[4])
    model.fit(problem.X, problem.y, weight)
    X = np.repeat(problem.X, weight, axis=0)
    scaled = nvjax.Problem((problem.X - X.mean(0)) / X.std(0), problem.y, 2, 1, 9, weight)
    assert model.solution_.status == "optimal"
    assert model.solution_.objective == pytest.approx(enumerate_optimum(scaled, 3, [4]), rel=1e-4)


def supports_in(state, budget):
    held = np.flatnonzero(state == nodes.IN)
    free = np.flatnonzero(state == nodes.FREE)
    more = combinations(free, min(budget - len(held), len(free)))
    return [tuple(sorted([*held, *each])) for each in more]


@given(seed=st.integers(0, 10**6), depth=st.integers(1, 3), slack=st.floats(0.01, 1))
def test_branching_and_fixing_lose_no_support_below_the_cutoff(seed, depth, slack):
    rng = np.random.default_rng(seed)
    state = rng.permutation([nodes.IN, nodes.OUT] + [nodes.FREE] * 7)[None]
    gain = np.round(rng.random((1, 9)), 1)
    value = {s: 5 - gain[0, list(s)].sum() for s in supports_in(state[0], 4)}
    rules = nodes.NodeRules(features=9, budget=4)
    bounds = rules.bounds(state, np.array([5.0]), gain)
    assert bounds.value[0] == pytest.approx(min(value.values()))
    children, _ = branching.children(state, rng.random((1, 9)), np.array([depth]))
    found = [s for child in rules.settled(children) for s in supports_in(child, 4)]
    assert sorted(found) == sorted(value)
    cutoff = bounds.value[0] + slack
    kept = supports_in(bounds.fixed(state, cutoff)[0], 4)
    assert {s for s in value if value[s] < cutoff - 1e-9} <= set(kept)


@pytest.mark.parametrize("setting", [{"time_limit": 0}, {"gap": 1}, {"batch_size": 0}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        BranchAndBound(**setting)
