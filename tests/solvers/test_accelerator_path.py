"""What runs on an accelerator, tried on a CPU: data in JAX's arrays, and compiled steps."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import nvjax
from nvjax.core.runtime import batching, devices
from nvjax.exact.branch_and_bound import bounders, iterates
from nvjax.solvers.steps import growth
from tests.long import long
from tests.oracles import enumerate_optimum, random_problem


@pytest.fixture
def accelerator(monkeypatch):
    def pretend():
        for module in (devices, batching, bounders):
            monkeypatch.setattr(module, "on_cpu", lambda: False)

    return pretend


@pytest.mark.parametrize("certify", [False, True])
def test_greedy_fills_its_batches_with_distinct_supports(certify, accelerator, monkeypatch):
    problem = random_problem(0, features=24)
    rules = []
    alone = nvjax.solve(problem, 4, nvjax.Greedy(certify=certify))
    accelerator()
    add = growth.add_feature

    def spy(design, current, rule, given):
        rules.append(rule)
        return add(design, current, rule, given)

    monkeypatch.setattr(growth, "add_feature", spy)
    batched = nvjax.solve(problem, 4, nvjax.Greedy(certify=certify))
    assert batched.path.order.tolist() == alone.path.order.tolist()
    # Certifying fills 32 lanes with as many features as are left. Otherwise there are only 5.
    assert rules[0].batching.size == (32 if certify else 5)
    assert batched.stats["solves"] == 1 + (24 + 23 + 22 + 21 if certify else 4 * 5)


def test_local_search_does_not_depend_on_the_batch(accelerator):
    problems = [random_problem(seed, features=24) for seed in range(12)]
    alone = [nvjax.solve(problem, 6, nvjax.LocalSearch(restarts=2)) for problem in problems]
    accelerator()
    for problem, expected in zip(problems, alone, strict=True):
        batched = nvjax.solve(problem, 6, nvjax.LocalSearch(restarts=2))
        assert batched.support.tolist() == expected.support.tolist()
        assert batched.objective == pytest.approx(expected.objective, rel=1e-9)


def test_branch_and_bound_keeps_its_iterates_on_the_device(accelerator, monkeypatch):
    problem = random_problem(15, gamma=2.0, features=12)
    stored = []
    accelerator()
    add = iterates.IterateStore.add

    def spy(store, values):
        stored.extend([store.rows, values])
        return add(store, values)

    monkeypatch.setattr(iterates.IterateStore, "add", spy)
    monkeypatch.setattr(
        nvjax.LocalSearch, "improve", lambda _, task, __: task.fit(range(6), batching.Batching())
    )
    monkeypatch.setattr(
        nvjax.exact.branch_and_bound.search.TreeSearch,
        "_can_finish",
        lambda _, states: ~(states == 1).any(axis=1),
    )
    found = nvjax.solve(problem, 6, "branch_and_bound")
    assert len(stored) > 4
    assert all(isinstance(each, jax.Array) for each in stored)
    assert found.status == "optimal"
    assert found.objective == pytest.approx(enumerate_optimum(problem, 6), rel=1e-4)


def test_the_store_reuses_only_rows_that_no_node_needs():
    store = iterates.IterateStore(np.zeros(3, np.float32))
    kept = store.add(np.ones((10, 3)))
    store.count_users(kept, 1)
    others = store.add(np.full((40, 3), 2.0))
    assert (store.rows[kept] == 1).all()
    assert (store.rows[others] == 2).all()
    store.count_users(kept, -1)
    assert store.add(np.ones((10, 3))).tolist() == kept.tolist()


@pytest.mark.parametrize("solver", ["local_search", *long("rounding", "branch_and_bound")])
def test_sources_and_limits_do_not_depend_on_the_device(solver, accelerator):
    problem = replace(random_problem(0, gamma=5.0), coef_bounds=(-0.3, None))
    sources = nvjax.Sources(np.arange(10) // 2, limit=2.5, prices=[1, 0.5, 2, 1.5, 1])
    expected = nvjax.solve(problem, 3, solver, sources=sources)
    accelerator()
    found = nvjax.solve(problem, 3, solver, sources=sources)
    assert found.support.tolist() == expected.support.tolist()
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)
