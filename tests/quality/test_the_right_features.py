"""The quick form of `make quality`, and cases whose right answers are known."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nvjax
from nvjax.core.fit.many_rows.near_rows import worth_merging
from nvjax.solvers.steps.growth import MANY_ROWS
from nvjax.solvers.steps.steepest import is_wide
from nvjax.solvers.task import make_task
from tests.long import long
from tests.oracles import enumerate_optimum, highs, refit
from tests.quality import misses
from tests.quality.problems import SHAPES, table_like

MERGED = (2100, 60)
SHORTLIST = nvjax.Greedy(certify=False)


def test_the_shapes_reach_every_shortcut():
    merged_rows, _ = MERGED
    assert worth_merging(merged_rows, terms=8)
    assert max(rows for rows, _ in SHAPES) >= MANY_ROWS
    with jax.enable_x64(True):
        assert is_wide(make_task(table_like(0, (700, 800)).problem, 7, ()).design, 7)


@pytest.mark.parametrize(
    ("seed", "shape"),
    [
        *((seed, MERGED) for seed in range(25)),
        *((seed, (2100, 6)) for seed in range(25, 50, 2)),
        *((seed, (700, 800)) for seed in (4, 9, 14, 24)),
        *((seed, (17000, 300)) for seed in (0, 23)),
    ],
    ids=str,
)
def test_the_heuristics_come_close_and_keep_their_promises(seed, shape):
    found = misses.outcome(seed, shape)
    assert found.broken == []
    assert found.default <= 0.01
    assert found.uncertified <= 0.03


@given(seed=st.integers(0, 10**6))
def test_a_certified_step_on_many_rows_is_the_best(seed):
    problem = table_like(seed, (2100, 16)).problem
    path = nvjax.solve(problem, 3, nvjax.Greedy(shortlist=1)).path
    best = enumerate_optimum(problem, 3, forced=path.order[:2].tolist())
    assert path.objectives[2] == pytest.approx(best, rel=1e-8)


def sorted_panel():
    """Five real features beside 290 stores, each of whose 58 rows lie together."""
    rng = np.random.default_rng(0)
    store = np.arange(16820) // 58
    numbers = rng.standard_normal((len(store), 10))
    X = np.column_stack([numbers, np.eye(290)[store]])
    y = numbers[:, :5] @ [5, 4, 3, 2, 1] + rng.standard_normal(290)[store]
    return X, 50 + y + rng.standard_normal(len(y))


def test_rare_indicators_do_not_crowd_out_real_features():
    problem = nvjax.Problem(*sorted_panel(), 2, 1)
    for solver in ("local_search", SHORTLIST):
        assert nvjax.solve(problem, 5, solver).support.tolist() == [0, 1, 2, 3, 4]
    rows = np.arange(problem.n_rows)
    swept = nvjax.sweep(problem, max_features=5, cv=[(rows[rows % 58 > 0], rows[::58])])
    assert swept.support(0, 5, 0).tolist() == [0, 1, 2, 3, 4]


def test_a_wide_search_ends_only_after_a_look_at_every_feature():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((700, 800))
    hidden = rng.standard_normal(700)
    X[:, 799] = X[:, 0] + 1e-3 * hidden
    problem = nvjax.Problem(X, 5 * X[:, 0] + hidden + 0.3 * rng.standard_normal(700), 2, 1)
    assert {0, 799} <= set(nvjax.solve(problem, 3).support)


@pytest.mark.parametrize("solver", ["local_search", "greedy"])
def test_a_budget_above_the_rank_of_sorted_categories(solver):
    rng = np.random.default_rng(0)
    region = np.arange(16820) * 4 // 16820
    flag = 1 * (rng.random(16820) < 0.1)
    X = np.column_stack([np.eye(4)[region], np.eye(2)[flag], np.eye(2)[region % 2]])
    y = np.exp(0.2 * region + 0.3 * flag + 0.5 * rng.standard_normal(len(X)))
    problem = nvjax.Problem((X - X.mean(axis=0)) / X.std(axis=0), y, 2, 1)
    solution = nvjax.solve(problem, 7, solver)
    assert solution.objective == pytest.approx(highs(problem, [0, 1, 2, 4]), rel=1e-8)
    assert len(solution.support) == 4


def test_a_start_on_count_demand_is_kept_if_it_is_the_best():
    for seed in range(10):
        problem = replace(table_like(25 * seed, (2100, 6)).problem, shortage_cost=99.0)
        alone = [refit(problem, [feature]) for feature in range(6)]
        for start in (None, [np.argmin(alone)]):
            assert nvjax.solve(problem, 1, start=start).objective == pytest.approx(min(alone))


@pytest.mark.parametrize("shape", [(60, 12), *long(MERGED)], ids=str)
def test_traced_and_eager_solves_agree_on_tied_and_heavy_tailed_demand(shape):
    traced = jax.jit(lambda problem: nvjax.solve(problem, 3))
    # These seeds have counts, mostly zero demand and heavy tails.
    for seed in range(15):
        problem = table_like(seed, shape).problem
        with jax.enable_x64(True):
            found = jax.device_get(traced(problem))
        eager = nvjax.solve(problem, 3)
        assert found.objective == pytest.approx(eager.objective, rel=1e-7), seed
        both = jax.tree.map(lambda *leaves: np.stack(leaves), found, eager)
        assert (both.support >= 0).sum(axis=1).tolist() == [len(eager.support)] * 2
