"""Each kernel beside what limits it here: one pass over X, or its own bare matrix products."""

import jax
import numpy as np

import nvjax
from benchmarks.common import Case, row, table, timed
from nvjax.core.bounds import dual_bound
from nvjax.core.design import prepare
from nvjax.core.fit.candidates import fit_slots
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.devices import on_device
from nvjax.core.runtime.precision import dot
from nvjax.exact.branch_and_bound.bounders import ITERATIONS, BySplitting, node_rules
from nvjax.solvers.relaxation.conic_solver import relax_region
from nvjax.solvers.steps.ranking import shortlist
from nvjax.solvers.task import make_task

CASES = [Case(1000, 1000, 10), Case(5000, 2000, 50, "sigma 1")]


def milliseconds(function, *arguments):
    return 1e3 * timed(lambda: jax.block_until_ready(function(*arguments))).seconds


def product(left, inner, right, dtype=np.float64):
    """The milliseconds of one product of these dimensions, in NumPy on a CPU."""
    a, b = on_device((np.ones((left, inner), dtype), np.ones((inner, right), dtype)))
    return milliseconds(dot, a, b)


def kernels(case):
    """The name and milliseconds of each kernel, and those of its limit."""
    task = make_task(case.problem(), case.budget, ())
    design, start = task.design, nvjax.LocalSearch().improve(task, [])
    (n, D), k = design.shape, task.slots + 1
    copy, one_pass = milliseconds(np.copy, task.problem.X), product(D, n, 1)
    yield "centring X", milliseconds(prepare, task.problem), "a copy of X", copy
    bound = milliseconds(dual_bound, design, start.fit.dual, task.region)
    yield "dual bound", bound, "a pass over X", one_pass
    ranking = milliseconds(shortlist, design, start, 5)
    yield "ranking all features", ranking, "its product", product(D, n, k + 1)
    steps = int(fit_slots(design, start.slots, Batching()).iterations)
    fitting = milliseconds(fit_slots, design, start.slots, Batching()) / steps
    yield "interior point step", fitting, "its Gram matrix", product(k, n, k)
    relaxing = milliseconds(relax_region, design, task.region, 1e-9, 2) / 2
    yield "relaxation step", relaxing, "its Gram matrix", product(D, n, D)
    bounder = BySplitting(node_rules(task, design), design, start, None)
    nodes = bounder.batches[1]
    batch = (
        np.tile(np.asarray(design.usable, np.int8), (nodes, 1)),
        np.zeros(nodes, int),
    )
    products = sum(product(*sides, nodes, np.float32) for sides in [(D, n), (D, D), (n, D)])
    splitting = milliseconds(bounder, *batch, np.inf) / ITERATIONS[1]
    yield f"splitting step, {nodes} nodes", splitting, "its three products", products


def run():
    table("Milliseconds.", "n, D, d, noise", "kernel", "time", "limit", "its time", "ratio")
    with jax.enable_x64(True):
        for case in CASES:
            for name, spent, limit, least in kernels(case):
                row(case, name, spent, limit, least, spent / least)
