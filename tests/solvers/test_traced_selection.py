"""Under a transformation, `solve` gives what it gives eagerly."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import cache
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nvjax
from tests.long import long
from tests.oracles import enumerate_optimum, objective, random_problem, stack, with_64_rows

BUDGET = 4
COUNT = 40
SOLVERS = {
    "shortlist": nvjax.Greedy(certify=False),
    "certified": nvjax.Greedy(),
    "local_search": nvjax.LocalSearch(restarts=2),
    "rounding": nvjax.Rounding(draws=8),
    "relaxed_greedy": nvjax.RelaxedGreedy(certify=False),
}
NAMES = ["shortlist", "certified", "local_search", *long("rounding", "relaxed_greedy")]
# A traced gamma would compile the relaxation both with a ridge and without one.
FIXED_GAMMA = {"rounding": 5.0, "relaxed_greedy": 50.0}


def varying_features(seed):
    """How many of a problem's 12 features vary. The others are made constant."""
    if seed % 19 == 0:
        return 2
    return 11 if seed % 4 == 0 else 12


def problems_for(name):
    """Each solver has its own seeds, which makes 200 problems in all."""
    first = COUNT * list(SOLVERS).index(name)
    for seed in range(first, first + COUNT):
        gamma = FIXED_GAMMA.get(name, np.inf if seed % 7 == 0 else None)
        problem = random_problem(seed, gamma=gamma, features=12)
        constant = np.arange(12) >= varying_features(seed)
        yield with_64_rows(replace(problem, X=np.where(constant, 3.0, problem.X)))


@cache
def solve_all(name):
    def one(problem):
        problem = replace(problem, gamma=FIXED_GAMMA.get(name, problem.gamma))
        return nvjax.solve(problem, BUDGET, SOLVERS[name], always_include=[1])

    return jax.jit(jax.vmap(one))


@pytest.mark.parametrize("name", NAMES)
def test_a_vmapped_batch_agrees_with_eager_solves(name):
    problems = list(problems_for(name))
    with jax.enable_x64(True):
        given = jax.device_put(stack(problems))
        with jax.transfer_guard("disallow"):
            batch = solve_all(name)(given)
    batch = jax.device_get(batch)
    assert batch.support.shape == (COUNT, BUDGET)
    assert (batch.support == -1).any()
    for number, problem in enumerate(problems):
        traced = jax.tree.map(itemgetter(number), batch)
        eager = nvjax.solve(problem, BUDGET, SOLVERS[name], always_include=[1])
        padding = [-1] * (BUDGET - len(eager.support))
        assert traced.support.tolist() == [*eager.support, *padding]
        assert traced.objective == pytest.approx(eager.objective, rel=1e-8, abs=1e-10)
        written_out = objective(problem, traced.coef, traced.intercept)
        assert traced.objective == pytest.approx(written_out, abs=1e-12)
        assert traced.lower_bound <= eager.objective + 1e-12
        assert traced.stats["solver"] == eager.stats["solver"]
        if eager.path is not None:
            size = len(eager.path.order)
            assert traced.path.order[:size].tolist() == eager.path.order.tolist()
            np.testing.assert_allclose(
                traced.path.objectives[:size], eager.path.objectives, rtol=1e-7, atol=1e-10
            )


@pytest.mark.parametrize("name", NAMES)
def test_impossible_input_gives_nan_and_spoils_no_other_problem(name):
    problems = list(problems_for(name))
    given = stack(problems)
    given.X[0, 3, 9] = np.nan
    given.X[1, 0, 0] = np.inf
    given.y[2, 5] = np.nan
    given.shortage_cost[3] = -1
    given.holding_cost[4] = 0
    given.sample_weight[5, 0] = -0.01
    given.sample_weight[6] = 0
    given.gamma[7] = -5
    spoiled = 7 if name in FIXED_GAMMA else 8
    with jax.enable_x64(True):
        batch = jax.device_get(solve_all(name)(jax.device_put(given)))
        sound = jax.device_get(solve_all(name)(jax.device_put(stack(problems))))
    for numbers in (batch.coef, batch.intercept, batch.objective, batch.lower_bound):
        assert np.isnan(numbers[:spoiled]).all()
    assert (batch.support[:spoiled] == -1).all()
    assert not (batch.stats["converged"] | (batch.status == "optimal"))[:spoiled].any()
    np.testing.assert_array_equal(batch.coef[spoiled:], sound.coef[spoiled:])


@pytest.mark.parametrize("name", NAMES)
def test_it_lowers_for_cuda_as_one_program_without_callbacks(name):
    with jax.enable_x64(True):
        given = jax.device_put(stack(problems_for(name)))
        text = solve_all(name).trace(given).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert "lapack" not in text
    assert "callback" not in text


@pytest.mark.long
def test_a_scan_in_float32_carries_its_support_as_the_next_start():
    data = [nvjax.datasets.make_synthetic(60, 20, 3, snr=8, seed=seed) for seed in range(4)]
    X = np.stack([each.X for each in data])
    y = np.stack([each.y for each in data])

    def step(start, arrays):
        features, demand = arrays
        problem = nvjax.Problem(features, demand, 2, 1, 20.0)
        found = nvjax.solve(problem, 3, nvjax.LocalSearch(restarts=0), start=start)
        return found.support, found

    @jax.jit
    def run(first):
        _, solutions = jax.lax.scan(step, first, (X, y))
        return solutions

    batch = run(jnp.array([17, -1, -1]))
    assert batch.coef.dtype == jnp.float32
    for number, each in enumerate(data):
        eager = nvjax.solve(nvjax.Problem(each.X, each.y, 2, 1, 20.0), 3)
        assert batch.support[number].tolist() == eager.support.tolist()
        assert batch.objective[number] == pytest.approx(eager.objective, rel=1e-4)
    assert np.isnan(run(jnp.array([20, 0, 1])).objective[0])


@pytest.mark.long
def test_a_traced_certified_choice_of_one_feature_is_proved():
    problems = [with_64_rows(random_problem(seed, gamma=30.0)) for seed in range(5)]
    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(lambda p: nvjax.solve(p, 1, "greedy")))(stack(problems))
    assert np.asarray(batch.status).tolist() == ["optimal"] * 5
    best = np.array([enumerate_optimum(problem, 1) for problem in problems])
    assert (np.asarray(batch.lower_bound) <= best).all()
    np.testing.assert_allclose(batch.objective, best, rtol=1e-8)


SHARDED = """
import json, jax, nvjax
from jax.sharding import Mesh, PartitionSpec
from tests.oracles import random_problem, stack, with_64_rows

jax.config.update("jax_enable_x64", True)
problems = [with_64_rows(random_problem(seed, features=24)) for seed in range(8)]
solve = jax.vmap(lambda problem: nvjax.solve(problem, 5))
split = PartitionSpec("problems")
mesh = Mesh(jax.devices(), ("problems",))
batch = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split))(stack(problems))
spread = [nvjax.solve(problem, 5).support.tolist() for problem in problems]
print(json.dumps([len(batch.coef.devices()), batch.support.tolist(), spread]))
"""


@pytest.mark.long
def test_the_answer_is_the_same_under_shard_map_and_on_four_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", SHARDED], env=environment, timeout=300)
    devices, sharded, spread = json.loads(output)
    problems = [with_64_rows(random_problem(seed, features=24)) for seed in range(8)]
    alone = [nvjax.solve(problem, 5).support.tolist() for problem in problems]
    assert (devices, sharded, spread) == (4, alone, alone)


PROBLEM = random_problem(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, _: nvjax.solve(p, 2, "lasso"), "Lasso cannot be traced.*Greedy, LocalSearch"),
        (lambda p, _: nvjax.solve(p, 2, "branch_and_bound"), "BranchAndBound cannot be traced"),
        (lambda p, _: nvjax.solve(p, 2, "perspective"), "Perspective cannot be traced"),
        (lambda p, _: nvjax.solve(p, 2, progress=True), "cannot report progress"),
        (lambda _, k: nvjax.solve(PROBLEM, k), "max_features decides the shapes"),
        (lambda _, k: nvjax.solve(PROBLEM, 2, always_include=[k]), "always_include cannot be"),
        (lambda p, _: nvjax.sweep(p), "cannot be traced"),
    ],
)
def test_what_cannot_be_traced_says_so(call, message):
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(call, PROBLEM, 2)


@pytest.mark.parametrize("budget", [0, 1, 10, 13])
@pytest.mark.parametrize("name", ["certified", "local_search"])
def test_the_support_is_as_long_as_the_budget(name, budget):
    found = jax.eval_shape(lambda p: nvjax.solve(p, budget, SOLVERS[name]), PROBLEM)
    assert (found.support.shape, found.coef.shape) == ((budget,), (10,))
