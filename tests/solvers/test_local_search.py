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


def test_features_that_do_nothing_are_left_out():
    X = np.random.default_rng(0).standard_normal((50, 10))
    solution = nvjax.solve(nvjax.Problem(X, 3 * X[:, 4] - X[:, 7], 2, 1), 5, always_include=[1])
    assert list(solution.support) == [1, 4, 7]
    assert (solution.objective, solution.gap, solution.status) == (0, 0, "optimal")


def test_progress_is_reported_and_an_interrupt_stops_the_search(capsys):
    reports = []
    nvjax.solve(random_problem(0), 3, progress=reports.append)
    assert [(r.done, r.total) for r in reports[:3]] == [(1, 3), (2, 3), (3, 3)]
    assert reports[-1].stage == "exchanging features"

    def interrupt(_report):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nvjax.solve(random_problem(0), 3, progress=interrupt)
    assert capsys.readouterr() == ("", "")
    nvjax.solve(random_problem(0), 3, progress=True)
    assert "adding features" in capsys.readouterr().err
