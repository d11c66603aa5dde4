"""Sources and limits under `jit`, `vmap` and `grad`, and on an accelerator's path."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import nvjax
from tests.budget.problems import random_case

LIMITS = np.array([0.0, 1.5, 3.0, 5.0, np.inf])


def overlapping():
    """A problem, and sources of which some features need two."""
    problem = random_case(0, gamma=5.0).problem
    needs = np.arange(10)[:, None] % 5 == np.arange(5)
    needs[7:, 0] = True
    return problem, nvjax.Sources(needs, 3, [1, 0.5, 2, 1.5, 1])


@pytest.mark.parametrize(
    ("solver", "max_features"),
    [
        ("local_search", 3),
        pytest.param("local_search", None, marks=pytest.mark.long),
        pytest.param(nvjax.Greedy(certify=False), 4, marks=pytest.mark.long),
        pytest.param(nvjax.Rounding(draws=8), None, marks=pytest.mark.long),
        pytest.param(nvjax.RelaxedGreedy(certify=False), 4, marks=pytest.mark.long),
    ],
)
def test_one_vmapped_call_sweeps_the_limit_and_bad_input_gives_nan(solver, max_features):
    problem, sources = overlapping()

    def solve(limit, prices):
        at_limit = replace(sources, limit=limit, prices=prices)
        return nvjax.solve(problem, max_features, solver, sources=at_limit, always_include=[1])

    limits = np.r_[LIMITS + 0.5, 0.4, 3, np.nan]
    prices = np.tile(sources.prices, (len(limits), 1))
    prices[-2, 3] = -1
    with jax.enable_x64(True):
        batch = jax.device_get(jax.jit(jax.vmap(solve))(limits, prices))
    for number, limit in enumerate(limits[:-3]):
        eager = solve(limit, sources.prices)
        assert batch.objective[number] == pytest.approx(eager.objective, rel=1e-6)
        assert batch.price[number] == pytest.approx(eager.price)
        assert [each for each in batch.sources[number] if each >= 0] == eager.sources.tolist()
    assert len(set(batch.price[:-3])) >= 3
    for numbers in (batch.objective, batch.lower_bound, batch.price, batch.coef):
        assert np.isnan(numbers[-3:]).all()


@pytest.mark.long
def test_float32_keeps_to_sources_and_limits_together():
    problem, sources = overlapping()

    @jax.jit
    def solve(lower, sources):
        return nvjax.solve(replace(problem, coef_bounds=(lower, 0.0625)), sources=sources)

    found = solve(0.0, sources)
    expected = nvjax.solve(replace(problem, coef_bounds=(0, 0.0625)), sources=sources)
    assert found.coef.dtype == np.float32
    assert (found.coef.min(), found.coef.max(), found.price) == (0, 0.0625, expected.price)
    assert found.objective == pytest.approx(expected.objective, rel=1e-4)
    assert np.isnan(solve(0.1, sources).objective)


def test_the_relaxation_says_what_more_money_is_worth():
    problem, sources = overlapping()
    problem = replace(problem, gamma=0.5)

    def value(step):
        moved = replace(
            sources, limit=2.7 + step, prices=sources.prices * (1 + step * np.arange(5))
        )
        return nvjax.relax(problem, sources=moved, tol=1e-8).objective

    with jax.enable_x64(True):
        found = jax.jit(jax.grad(value))(0.0)
    expected = (value(1e-3) - value(-1e-3)) / 2e-3
    assert abs(expected) > 1e-3
    assert found == pytest.approx(expected, rel=1e-3)


def test_needs_cannot_be_traced():
    with pytest.raises(TypeError, match="needs decides the shapes"):
        jax.jit(lambda needs: nvjax.Sources(needs, 1))(np.eye(2))
