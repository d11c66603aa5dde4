"""A fit is abandoned only on a true lower bound, and merged rows give the true optimum."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvjax.core.design import Rows, to_slots
from nvjax.core.fit.basis import Columns
from nvjax.core.fit.candidates import fit_slots
from nvjax.core.fit.checked import stable_fit
from nvjax.core.fit.interior_point import Fit
from nvjax.core.fit.many_rows.bracketing import Start, bracket
from nvjax.core.fit.many_rows.groups import SharedTerms, Supports
from nvjax.core.fit.many_rows.near_rows import fit_on_near_rows
from nvjax.core.runtime.batching import Batching
from nvjax.solvers.task import make_task
from tests.oracles import highs
from tests.proofs.hard_problems import hard_problem
from tests.proofs.oracle import Oracle
from tests.quality.problems import table_like

SEEDS = st.integers(0, 10**6)


@pytest.fixture(autouse=True, scope="module")
def _in_float64():
    with jax.enable_x64(True):
        yield


class Extension(NamedTuple):
    """The columns, ridge and rows of a support, and the best fit without its last feature."""

    columns: Columns
    ridge: np.ndarray
    rows: Rows
    smaller: Fit


def extension(problem, support):
    design = make_task(problem, 7, ()).design
    slots = to_slots(support, 7)
    return Extension(
        columns=Columns.in_slots(design, slots),
        ridge=design.penalties(slots),
        rows=design.rows,
        smaller=fit_slots(design, to_slots(support[:-1], 7), Batching()).fit,
    )


def newton_bound(problem, support, cutoff):
    columns, ridge, rows, smaller = extension(problem, support)
    last = len(support)
    A = columns.A[: last + 1]
    size = columns.size[: last + 1]
    ridge = ridge[: last + 1]
    with np.errstate(all="ignore"):
        leverage = np.nan_to_num((A[last:] / size[last]) ** 2)
        shared = SharedTerms(A[:last], size[:last]).with_pairs()
        supports = Supports.of(
            shared=shared,
            shared_size=size[:last],
            own=A[last:],
            own_size=size[last:],
            ridge=ridge[None],
            leverage=leverage,
            weight=rows.weight,
        )
        start = Start.at(smaller.coef[: last + 1], smaller.residual, ridge, rows, cutoff)
        return bracket(supports, rows, start, cutoff, precision=1e-12).lower_bound[0]


def without_ridge(seed, rows):
    """A table-like problem, four of its features, and their optimum by HiGHS."""
    problem = table_like(seed, (rows, 30)).problem
    problem = type(problem)(problem.X, problem.y, problem.shortage_cost, 1)
    support = np.random.default_rng(seed).permutation(30)[:4]
    return problem, support, highs(problem, support)


@pytest.mark.parametrize("seed", range(80))
def test_newton_steps_prove_nothing_false_on_hard_problems(seed):
    problem = hard_problem(seed).problem
    support = np.random.default_rng(seed).permutation(6)[:4]
    optimum = Oracle(problem).on(support)
    for share in (0.9, 1 - 1e-6, 1.0):
        assert newton_bound(problem, support, share * optimum) <= optimum


def test_newton_steps_mostly_prove_a_cutoff_one_percent_below_the_optimum():
    proved = 0
    for seed in range(50):
        problem, support, optimum = without_ridge(seed, 600)
        bound = newton_bound(problem, support, 0.99 * optimum)
        assert bound <= optimum * (1 + 1e-9)
        if bound > 0.99 * optimum:
            proved += 1
    assert proved >= 45


@given(seed=SEEDS)
def test_the_interior_point_method_abandons_only_what_misses_its_cutoff(seed):
    problem, support, optimum = without_ridge(seed, 600)
    columns, ridge, rows, smaller = extension(problem, support)

    def objective(cutoff):
        fit = stable_fit(
            columns,
            ridge,
            rows,
            start=smaller.coef,
            expected=smaller.objective,
            barrier=0.1,
            cutoff=np.float64(cutoff),
            rough=False,
        )
        return fit.objective

    assert objective(optimum * (1 + 1e-7)) == pytest.approx(optimum, rel=1e-7)
    assert objective(0.99 * optimum) == np.inf


def test_merged_rows_mostly_settle_a_fit_and_then_it_is_exact():
    settled = 0
    for seed in range(50):
        problem, support, optimum = without_ridge(seed, 2100)
        design = make_task(problem, 7, ()).design
        start = extension(problem, support).smaller.coef
        cutoff = optimum * (1 + 1e-7)
        with np.errstate(all="ignore"):
            fit = fit_on_near_rows(design, to_slots(support, 7), start, cutoff, rough=np.False_)
        if fit.converged:
            assert fit.objective == pytest.approx(optimum, rel=1e-7)
            settled += 1
    assert settled >= 45
