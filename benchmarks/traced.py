"""`solve` under `jit` and `vmap`, beside eager calls and a loop of quantes."""

import jax
import numpy as np

import nvjax
from benchmarks import peers
from benchmarks.common import HOLDING, SHORTAGE, Case, once, row, table, timed

CASE, COUNT = Case(200, 50, 5), 256
SHORTLIST = nvjax.Greedy(certify=False)


def solve(X, y, solver=SHORTLIST, **more):
    problem = nvjax.Problem(X, y, SHORTAGE, HOLDING, CASE.gamma)
    return nvjax.solve(problem, CASE.budget, solver, **more)


def batches(X, y):
    peers.quantes(X[0], y[0], CASE.budget)
    loop = once(lambda: [peers.quantes(*data, CASE.budget) for data in zip(X, y, strict=True)])[1]
    table(
        f"{COUNT} problems of {CASE} in one call, with transfers forbidden. quantes: {loop:.3g} s.",
        *("solver", "dtype", "seconds", "compiling", "times faster than quantes"),
        *("same support as eager", "largest relative difference", "lowers for CUDA"),
    )
    runs = [("Greedy(certify=False)", SHORTLIST, dtype) for dtype in ("float32", "float64")]
    for name, solver, dtype in [*runs, ("LocalSearch()", nvjax.LocalSearch(), "float64")]:
        eager = [solve(*data, solver) for data in zip(X, y, strict=True)]
        with jax.enable_x64(dtype == "float64"):
            batched = jax.jit(jax.vmap(lambda X, y, solver=solver: solve(X, y, solver)))
            data = jax.device_put((X, y))
            with jax.transfer_guard("disallow"):
                found, *times = timed(lambda f=batched, data=data: jax.block_until_ready(f(*data)))
            program = batched.trace(*data).lower(lowering_platforms=("cuda",)).as_text()
        found = jax.device_get(found)
        same = sum(map(np.array_equal, found.support, [each.support for each in eager]))
        difference = np.abs(found.objective / [each.objective for each in eager] - 1).max()
        lowers = "without callbacks" if "callback" not in program else "with a callback"
        row(name, dtype, *times, loop / times[0], same, difference, lowers)


def gradients(X, y):
    def cost(fitted):
        rule = solve(fitted, y[0], bandwidth=0.2)
        return nvjax.mean_cost(y[1], rule.predict(X[1]), SHORTAGE, HOLDING)

    with jax.enable_x64(True):
        gradient = np.asarray(jax.jit(jax.grad(cost))(X[0]))
    step, directions = 1e-6, np.random.default_rng(0).standard_normal((10, *X[0].shape))
    slopes = np.array([cost(X[0] + step * d) - cost(X[0] - step * d) for d in directions]) / (
        2 * step
    )
    error = np.abs(np.tensordot(directions, gradient) - slopes).max() / np.abs(slopes).max()
    print(f"\nThe gradient of a held-out cost in X is within {error:.1g} of central differences.")


def run():
    problems = [CASE._replace(seed=seed).problem() for seed in range(COUNT)]
    X, y = np.stack([each.X for each in problems]), np.stack([each.y for each in problems])
    batches(X, y)
    gradients(X, y)
