"""The short cuts that only large problems take, and memory on millions of rows."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import nvjax
from nvjax.core.fit.many_rows.near_rows import worth_merging
from nvjax.solvers.task import make_task
from tests.oracles import refit

ROWS = 2048
FEATURES = 1024


@pytest.fixture(scope="module")
def data():
    return nvjax.datasets.make_synthetic(ROWS, FEATURES, 5, snr=4, seed=3)


def search_from(problem, support):
    with jax.enable_x64(True):
        task = make_task(problem, 7, ())
        return task.solution(nvjax.LocalSearch().improve(task, support))


@pytest.mark.parametrize("start", [[], [0, 1, 2, 3, 900, 901, 902], [*range(500, 507)]])
def test_merged_rows_and_a_focus_on_few_features_keep_fits_exact(data, start):
    assert worth_merging(ROWS, 8)
    # From a poor start the first exchanges move too far for merged rows, and fall back on all.
    weight = np.arange(ROWS) % 4
    problem = nvjax.Problem(data.X[:, ::-1], data.y, 3, 1, 50, weight)
    solution = search_from(problem, [FEATURES - 1 - j for j in start])
    assert set(FEATURES - 1 - data.support) <= set(solution.support)
    assert solution.objective == pytest.approx(refit(problem, solution.support), rel=1e-9)
    for place in range(7):
        others = np.delete(solution.support, place)
        best_exchange = nvjax.solve(problem, 7, "greedy", always_include=others)
        assert solution.objective <= best_exchange.objective * (1 + 1e-9)


@pytest.mark.parametrize("kind", ["rare", "whole numbers", "near copy"])
def test_a_path_on_many_rows_is_the_certified_one(kind):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2**14, 96))
    y = 2 * X[:, 5] - X[:, 9] + (1 + (X[:, 5] > 0)) * rng.standard_t(3, len(X))
    if kind == "rare":
        X[:, 40] = np.arange(len(X)) % 400 == 399
        y += 30 * X[:, 40]
    elif kind == "whole numbers":
        X = X.round()
        y = y.round().clip(0)
    else:
        hidden = rng.standard_normal(len(X))
        X[:, 40] = X[:, 5] + 0.01 * hidden
        y += 0.8 * hidden
    problem = nvjax.Problem(X, y, 4, 1)
    size = 2 if kind == "whole numbers" else 3
    path = nvjax.solve(problem, size, nvjax.Greedy(certify=False)).path
    assert set(path.order) == set([5, 9, 40][:size])
    assert path.order.tolist() == nvjax.solve(problem, size, "greedy").path.order.tolist()
    exact = [refit(problem, path.order[:k]) for k in range(1, size + 1)]
    np.testing.assert_allclose(path.objectives, exact, rtol=1e-9)


@pytest.mark.long
def test_a_traced_search_on_merged_rows_agrees_with_the_eager_one(data):
    def search(y):
        problem = nvjax.Problem(data.X[:, :40], y, 3, 1, 50)
        return nvjax.solve(problem, 6, nvjax.Greedy(certify=False))

    traced = jax.jit(search)(data.y)
    eager = search(data.y)
    assert traced.support.tolist() == eager.support.tolist()
    assert traced.objective == pytest.approx(eager.objective, rel=1e-4)


MILLIONS = """
import json, numpy as np, nvjax
from benchmarks.common import peak_gigabytes
rng = np.random.default_rng(0)
X = rng.standard_normal((3_000_000, 20))
y = 2 * X[:, 4] - X[:, 11] + rng.standard_normal(len(X))
found = nvjax.solve(nvjax.Problem(X, y, 2, 1, 1e6), 2, nvjax.LocalSearch(2, exchanges=1))
peak = 1e9 * peak_gigabytes()
print(json.dumps([found.support.tolist(), found.objective, peak, X.nbytes]))
"""


@pytest.mark.long
def test_three_million_rows_take_memory_linear_in_the_data():
    output = subprocess.check_output([sys.executable, "-c", MILLIONS])
    support, objective, peak, size = json.loads(output)
    assert support == [4, 11]
    # The expected cost under standard normal noise is (b + h) times its density at the quantile.
    assert objective == pytest.approx(3 * 0.36360, rel=2e-3)
    assert peak < 4 * size + 1e9
