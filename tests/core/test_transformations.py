"""Use under jit and vmap, precision, recompilation, and lowering for a GPU."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nvjax
from nvjax.core.design import ColumnSummary, to_slots
from nvjax.core.fit.candidates import fit_slots
from nvjax.core.fit.fixed_support import fit_columns
from nvjax.core.fit.linear_algebra import factorise
from nvjax.core.runtime import compiling
from nvjax.core.runtime.batching import Batching, stacked
from nvjax.exact.branch_and_bound.nodes import NodeRules
from nvjax.exact.branch_and_bound.splitting import prepare_splitting, split
from nvjax.solvers.steps.growth import GrowthRule, add_feature, greedy_paths
from nvjax.solvers.task import make_task
from tests.long import long
from tests.oracles import random_problem

DATA = nvjax.datasets.make_synthetic(60, 10, 3)


def problem_with(gamma):
    return nvjax.Problem(DATA.X, DATA.y, 2, 1, gamma)


def test_float32_vmap_over_gammas_and_supports():
    gammas = jnp.array([0.5, 5, 500])
    supports = jnp.array([[0, 1], [4, 2], [0, 9]])
    batch = jax.jit(jax.vmap(lambda g, s: nvjax.fit_support(problem_with(g), s)))(gammas, supports)
    assert batch.coef.dtype == jnp.float32
    for number, (gamma, support) in enumerate(zip(gammas, supports, strict=True)):
        alone = nvjax.fit_support(problem_with(gamma), support)
        assert batch.objective[number] == pytest.approx(alone.objective, rel=1e-5)
        np.testing.assert_allclose(batch.coef[number], alone.coef, atol=2e-3)


def test_a_problem_passes_through_jit_in_float64():
    s = np.linspace(0, 1, 10)
    with jax.enable_x64(True):
        traced = jax.jit(nvjax.dual_objective)(problem_with(5), s)
    assert float(traced) == pytest.approx(nvjax.dual_objective(problem_with(5), s), rel=1e-9)


@pytest.mark.parametrize("double", [False, *long(True)])
def test_relax_vmaps_over_gamma(double):
    gammas = [0.3, 3.0, 300.0]
    with jax.enable_x64(double):
        relax = jax.vmap(lambda g: nvjax.relax(problem_with(g), 3, always_include=[7]))
        batch = jax.device_get(jax.jit(relax)(jnp.array(gammas)))
    assert batch.converged.all()
    for number, gamma in enumerate(gammas):
        alone = nvjax.relax(problem_with(gamma), 3, always_include=[7], tol=1e-7)
        assert alone.objective * (1 - 1e-4) <= batch.lower_bound[number] <= alone.objective
        assert batch.objective[number] == pytest.approx(alone.objective, rel=1e-4)
        assert batch.s[number, 7] == 1


def test_concrete_calls_work_inside_a_jit():
    expected = nvjax.solve(problem_with(5), 2).objective
    inside = jax.jit(lambda x: x * nvjax.solve(problem_with(5), 2).objective)(1.0)
    assert inside == pytest.approx(expected)


def test_results_are_float64_numpy_and_the_configuration_is_untouched():
    solution = nvjax.solve(problem_with(5), 3)
    assert type(solution.coef) is np.ndarray
    assert solution.coef.dtype == solution.predict(DATA.X).dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "solver", ["local_search", "greedy", "rounding", "relaxed_greedy", "lasso"]
)
def test_a_second_fit_compiles_nothing(solver, compilations):
    nvjax.solve(random_problem(0), 3, solver)
    compilations.clear()
    for seed in range(1, 9):
        forced = [1] if seed % 2 else []
        nvjax.solve(random_problem(seed), 3, solver, always_include=forced)
    assert compilations == []
    jax.jit(lambda x: x + 1)(1)
    assert len(compilations) == 1


def test_kernels_lower_for_cuda():
    with jax.enable_x64(True):
        task = make_task(problem_with(5), 3, ())
        design = task.design
        current = fit_slots(design, to_slots([0], task.slots), Batching())
        splitting, warm = prepare_splitting(design, current.slots, current.fit)
        regions = NodeRules(features=32, budget=3).region(np.ones((4, 32), np.int8))

        # A sweep of four settings on two folds.
        summary = ColumnSummary(design.mean, design.variance, design.lowest, design.highest)
        columns = stacked([design.columns] * 2)
        summaries = stacked([summary] * 2)
        ridges = np.ones((4, 2))
        rows = stacked([stacked([design.rows] * 2)] * 4)
        quick = GrowthRule(5, certify=False, prove=False, batching=Batching())
        paths = partial(greedy_paths, rule=quick, price_list=None, batching=Batching(4))

        proving = GrowthRule(5, certify=True, prove=True, batching=Batching(32))
        kernels = [
            (prepare_splitting, design, current.slots, current.fit),
            (split, design, splitting, regions, np.tile(warm, (4, 1)), 20),
            (paths, columns, summaries, None, ridges, rows, current.slots, 3),
            (partial(add_feature, rule=proving), design, current),
            (fit_columns, design.columns.T, 0.2, design.rows),
        ]
        for kernel, *arguments in kernels:
            exported = jax.export.export(jax.jit(kernel), platforms=["cuda"])(*arguments)
            assert exported.platforms == ("cuda",)
            assert "lapack" not in exported.mlir_module()


def test_a_large_batch_of_factorisations_is_cut_into_parts_that_cannot_deadlock():
    A = np.random.default_rng(0).standard_normal((3, 5, 30, 40)).astype(np.float32)
    gram = A @ A.swapaxes(2, 3)
    batched = jax.jit(jax.vmap(jax.vmap(factorise)))
    np.testing.assert_allclose(batched(gram), np.linalg.cholesky(gram), atol=1e-3)
    calls = [line for line in batched.lower(gram).as_text().splitlines() if "potrf" in line]
    assert calls
    assert all("(tensor<5x30x30xf32>)" in line for line in calls)


def test_an_option_that_the_compiler_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "CPU_OPTIONS", {"xla_no_such_option": False})
    monkeypatch.setattr(compiling, "_options", compiling._options.__wrapped__)
    assert compiling.kernel()(lambda x: x + 1)(1) == 2


def test_the_library_loads_no_plotting_modelling_or_command_line():
    script = (
        "import sys, nvjax; nvjax.solve, nvjax.SparseNewsvendor;"
        "print([m for m in ('cvxpy', 'matplotlib', 'typer', 'nvjax.cli') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
