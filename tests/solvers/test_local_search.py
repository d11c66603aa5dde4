import numpy as np
import pytest

import nvjax
from tests.oracles import random_problem, refit


@pytest.mark.parametrize("seed", range(30))
def test_no_single_exchange_helps_and_the_start_is_not_better(seed):
    problem = random_problem(seed)
    solution = nvjax.solve(problem, 4)
    assert solution.stats["solver"] == "local_search"
    start = nvjax.solve(problem, 4, nvjax.Greedy(certify=False))
    assert solution.objective <= start.objective * (1 + 1e-8)
    held = set(solution.support)
    exchanges = [held - {out} | {new} for out in held for new in set(range(10)) - held]
    assert all(solution.objective <= refit(problem, s) * (1 + 1e-8) for s in exchanges)


@pytest.mark.parametrize("stride", [None, 4, 10])
def test_exchanges_repair_what_greedy_misses(stride):
    data = nvjax.datasets.make_synthetic(200, 500, 10, snr=10)
    problem = nvjax.Problem(data.X, data.y, 2, 1, gamma=50)
    # Greedy ends at 0.42936 here, and iterative hard thresholding at 0.42596.
    assert nvjax.solve(problem, 10, nvjax.LocalSearch(stride=stride)).objective < 0.42597


def test_more_restarts_never_do_worse_and_escape_local_optima():
    solvers = [nvjax.LocalSearch(restarts=restarts) for restarts in (0, 2, 8)]
    objectives = np.zeros((12, len(solvers)))
    for seed in range(12):
        problem = random_problem(seed, "normal", gamma=1e3, features=32)
        objectives[seed] = [nvjax.solve(problem, 7, solver).objective for solver in solvers]
    assert (np.diff(objectives) <= 1e-9).all()
    assert (objectives[:, 2] < 0.999 * objectives[:, 0]).sum() >= 2


def test_it_finds_a_pair_of_features_that_help_only_together():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 10))
    hidden = rng.standard_normal(50)
    X[:, 7] = X[:, 2] + 1e-3 * hidden
    problem = nvjax.Problem(X, 3 * hidden + X[:, 0] + X[:, 1], 2, 1)
    searched = nvjax.solve(problem, 2, nvjax.LocalSearch(exchanges=16, restarts=0))
    assert searched.support.tolist() != [2, 7]
    restarted = nvjax.solve(problem, 2, nvjax.LocalSearch(exchanges=16, restarts=20))
    assert restarted.support.tolist() == [2, 7]
    # The 45 supports are fewer than the default exchanges, so all are tried.
    assert nvjax.solve(problem, 2).support.tolist() == [2, 7]


def test_features_that_do_nothing_are_left_out():
    X = np.random.default_rng(0).standard_normal((50, 10))
    solution = nvjax.solve(nvjax.Problem(X, 3 * X[:, 4] - X[:, 7], 2, 1), 5, always_include=[1])
    assert list(solution.support) == [1, 4, 7]
    assert (solution.objective, solution.gap, solution.status) == (0, 0, "optimal")


def test_progress_is_reported_and_an_interrupt_stops_the_search(capsys):
    seen = []
    nvjax.solve(random_problem(0), 3, progress=seen.append)
    assert [(each.done, each.total) for each in seen[:3]] == [(1, 3), (2, 3), (3, 3)]
    assert seen[-1].stage == "exchanging features"

    def interrupt(_progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nvjax.solve(random_problem(0), 3, progress=interrupt)
    assert capsys.readouterr() == ("", "")
    nvjax.solve(random_problem(0), 3, progress=True)
    assert "adding features" in capsys.readouterr().err
