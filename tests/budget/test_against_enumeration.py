"""Every solver keeps to sources and limits, and claims nothing false about them."""

from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nvjax
from nvjax import exact
from nvjax.core.budget.price_list import PriceList
from nvjax.core.budget.region import GainSplit, Region
from nvjax.exact.branch_and_bound import branching, nodes
from tests.budget import enumeration
from tests.budget.problems import Case, optimum, random_case, random_sources, relaxed_optimum
from tests.long import long

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize("seed", [*range(15), *long(*range(15, 30))])
def test_no_claim_is_false_and_the_default_is_near(seed):
    found = list(enumeration.claims(seed))
    assert [each for each in found if each[1].startswith("FALSE")] == []
    assert ("local_search", "near") in found
    assert ("branch_and_bound", "proof") in found


@pytest.mark.parametrize("formulation", enumeration.FORMULATIONS)
@pytest.mark.parametrize("seed", range(4))
def test_gurobi_proves_the_optimum(seed, formulation):
    pytest.importorskip("gurobipy")
    case = random_case(seed)
    try:
        solution = nvjax.solve(case.problem, solver=formulation("gurobi"), **case.budget)
    except exact.BackendUnavailableError as error:
        pytest.skip(str(error))
    assert list(enumeration.verdicts(case, solution, optimum(case))) == ["proof", "near"]


@pytest.mark.parametrize("seed", range(12))
def test_the_relaxation_is_the_perspective_one(seed):
    case = random_case(seed, gamma=2.0)
    expected = relaxed_optimum(case)
    for relax in (nvjax.relax, exact.Perspective(big_m=None).relax):
        found = relax(case.problem, **case.budget)
        assert found.converged
        assert found.lower_bound <= expected * (1 + 1e-6)
        assert found.objective == pytest.approx(expected, rel=2e-4)
        if case.sources is not None:
            shares = (np.asarray(case.sources.needs) * found.s[:, None]).max(axis=0)
            assert case.sources.prices @ shares <= case.sources.limit + 1e-9
    weaker = exact.BigM().relax(case.problem, **case.budget)
    assert weaker.converged
    assert 0 < weaker.lower_bound <= optimum(case) * (1 + 1e-7)


def test_two_cheap_sources_beat_the_dear_one_that_greedy_takes():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((64, 3))
    problem = nvjax.Problem(X, X @ [2.6, 2.5, 2.5] + 0.1 * rng.standard_normal(64), 2, 1)
    sources = nvjax.Sources(["dear", "left", "right"], limit=2, prices={"dear": 2})
    assert nvjax.solve(problem, None, "greedy", sources=sources).sources.tolist() == ["dear"]
    assert nvjax.solve(problem, sources=sources).sources.tolist() == ["left", "right"]


def test_two_sources_are_bought_for_their_product_alone():
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((64, 5))
    pairs = list(combinations(range(5), 2))
    X = np.column_stack([columns, *(columns[:, i] * columns[:, j] for i, j in pairs)])
    needs = np.vstack([np.eye(5), [np.isin(range(5), pair) for pair in pairs]])
    y = 4 * columns[:, 1] * columns[:, 3] + columns[:, 0] + 0.1 * rng.standard_normal(64)
    solution = nvjax.solve(nvjax.Problem(X, y, 2, 1), sources=nvjax.Sources(needs, limit=2))
    assert solution.sources.tolist() == [1, 3]


def small_budget(seed):
    """A budget on seven features, its price list, every support within it, and some gains."""
    rng = np.random.default_rng(seed)
    sources = random_sources(rng, features=7, count=4, forced=[0])
    case = Case(None, max_features=int(rng.integers(1, 8)), forced=[0], sources=sources)
    masks = np.array(list(product([False, True], repeat=7)))
    supports = masks[[case.allows(np.flatnonzero(mask)) for mask in masks]]
    return case, PriceList.of(sources, 7, np, np.float64), supports, rng.random(7).round(1)


@given(seed=st.integers(0, 10**6), slot_price=st.floats(0, 1))
def test_no_support_gains_more_than_any_split_allows(seed, slot_price):
    case, price_list, supports, gain = small_budget(seed)
    inside = np.arange(7) == 0
    region = Region.of(inside, ~inside, np.int32(case.max_features - 1), price_list)
    weights = price_list.needs * np.random.default_rng(seed).random(price_list.needs.shape)
    shares = price_list.as_listed(weights / np.maximum(weights.sum(axis=1, keepdims=True), 0.5))
    for split in (None, GainSplit(np.float64(slot_price), shares)):
        assert (supports @ gain).max() <= region.largest_gain(gain, split) + 1e-12


def holds(rules, state, supports):
    """Which of the supports lie in a node."""
    features = rules.of_features(state)
    needed = rules.price_list.needed_by(supports)
    agrees = np.where(supports, features != nodes.OUT, features != nodes.IN).all(axis=1)
    return agrees & ~(needed & (rules.of_sources(state) == nodes.OUT)).any(axis=1)


@given(seed=st.integers(0, 10**6), slack=st.floats(0.01, 1), on_sources=st.booleans())
def test_branching_and_fixing_keep_a_best_support(seed, slack, on_sources):
    case, price_list, supports, gain = small_budget(seed)
    rules = nodes.NodeRules(7, case.max_features, price_list)
    root = np.full((1, 7 + len(price_list.prices)), nodes.FREE, np.int8)
    root[0, 0] = nodes.IN
    root = rules.settled(root)
    values = 9 - supports @ gain
    bounds = rules.bounds(root, np.array([9.0]), gain[None])
    assert bounds.value[0] <= values.min() + 1e-12

    def best_in(states):
        states = states[~rules.is_empty(states)]
        return min(values[holds(rules, state, supports)].min(initial=np.inf) for state in states)

    fixed = rules.settled(bounds.fixed(root, cutoff=values.min() + slack))
    assert best_in(fixed) == pytest.approx(values.min())
    if (root == nodes.FREE).any():
        found = nodes.Assessment(0, gain[None], 0, gain[None], gain[None] > 0.7, 0)
        children = branching.branch(rules, root, found, np.array([on_sources]), children_each=3)
        assert best_in(children.states) == pytest.approx(values.min())
