"""Orders that share a capacity are the cheapest ones that fit it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from nvjax.tables import TableError
from nvjax.tables.policy.ladder import RUNGS, Ladder, log_odds
from nvjax.tables.policy.orders.allocation import Claims, allocate

CUT = "2023-04-02"
SHARES = (np.arange(4000) + 0.5) / 4000


class Case:
    """Some products, whose expected costs are summed over equally likely demands."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        count = random.integers(1, 9)
        steps = random.exponential(1, (count, len(RUNGS))) * random.choice(
            [0, 0.3, 2, 6], (count, 1)
        )
        steps[:, 0] += random.choice([0, 0, 15, 40], count)
        ladder = Ladder(RUNGS, np.cumsum(steps, axis=1))
        self.shortage = random.uniform(0.5, 19, count)
        self.holding = random.uniform(0.5, 2, count)
        self.claims = Claims(ladder, np.log(self.shortage / self.holding), self.shortage)
        self.uses = random.choice([0.3, 1, 1, 2.5, np.pi], count)
        self.sizes = random.choice([1.0, 1, 4, 6, 24], count)
        free = ladder.quantile(self.claims.log_odds)
        self.limit = random.choice([0, 0.2, 0.5, 0.8, 0.97]) * (self.uses @ free)
        self.demands = [
            ladder.where(np.full(len(SHARES), row)).quantile(log_odds(SHARES))
            for row in range(count)
        ]

    def cost(self, row, order):
        short = self.demands[row] - order
        return np.maximum(self.shortage[row] * short, -self.holding[row] * short).mean()

    def total(self, orders):
        return sum(self.cost(row, order) for row, order in enumerate(orders))

    def allocated(self, sizes, more=0.0):
        groups = np.zeros(len(self.uses), int)
        return allocate(self.claims, self.uses, sizes, groups, np.array([self.limit + more]))

    def lowest_cost(self, sizes, whole):
        """That of a program that picks one of all the possible orders for each product."""
        choices = [
            (row, order)
            for row, size in enumerate(sizes)
            for order in np.arange(0, self.demands[row][-40] + 2 * size, size)
        ]
        rows, orders = np.transpose(choices)
        rows = rows.astype(int)
        costs = [self.cost(*choice) for choice in choices]
        one_each = rows == np.arange(len(sizes))[:, None]
        taken = self.uses[rows] * orders
        if not whole:
            ones = np.ones(len(sizes))
            return linprog(costs, taken[None], [self.limit], one_each, ones).fun
        limits = [LinearConstraint(one_each, 1, 1), LinearConstraint(taken, ub=self.limit)]
        return milp(costs, constraints=limits, integrality=1, bounds=Bounds(0, 1)).fun


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6))
@example(seed=169)
def test_whole_packs_cost_what_an_integer_program_does(seed):
    case = Case(seed)
    orders = case.allocated(case.sizes).orders
    assert (orders % case.sizes == 0).all()
    assert (orders >= 0).all()
    assert case.uses @ orders <= case.limit * (1 + 1e-12)
    assert case.total(orders) <= 1.002 * case.lowest_cost(case.sizes, whole=True) + 1e-9


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_any_amounts_cost_what_a_linear_program_does_and_the_price_is_the_slope(seed):
    case = Case(seed)
    orders, (price,) = case.allocated(None)
    assert case.uses @ orders <= case.limit
    assert (
        case.total(orders)
        <= 1.001 * case.lowest_cost(np.full(len(orders), 0.5), whole=False) + 1e-9
    )
    # The cost is convex in the limit, so its slope lies between those of two chords.
    step = 0.5
    saved = case.total(orders) - case.total(case.allocated(None, step).orders)
    assert saved / step <= 1.01 * price + 0.01
    if case.limit >= step:
        lost = case.total(case.allocated(None, -step).orders) - case.total(orders)
        assert lost / step >= 0.99 * price - 0.01


@pytest.fixture(scope="module")
def chain(make_chain):
    return make_chain(4, 120)


@pytest.fixture(scope="module")
def policy(fit, chain):
    return fit(chain[chain.date < CUT], by="store", pool="all", holdout=0)


@pytest.fixture(scope="module")
def rows(chain):
    rows = chain[chain.date >= CUT].reset_index(drop=True)
    number = pd.factorize(rows.store)[0]
    return rows.assign(town=number % 2, space=1.0 + number, margin=np.array([9, 1, 4, 2])[number])


def test_each_date_and_group_keeps_to_its_own_limit(policy, rows):
    options = {"shortage_cost": "margin", "pack": 6}
    free = policy.order(rows, **options)
    groups = [rows.date, rows.town]
    wanted = (free * rows.space).groupby(groups).transform("sum")
    rows = rows.assign(shelf=wanted.groupby(rows.town).transform("median"))
    plan = policy.plan(rows, capacity="shelf", uses="space", within="town", **options)
    taken = (plan.order * rows.space).groupby(groups).transform("sum")
    is_cut = wanted > rows.shelf
    assert 0.2 < is_cut.mean() < 0.8
    assert (taken <= rows.shelf).all()
    assert (taken[is_cut] > rows.shelf[is_cut] - 2 * 6 * 4).all()
    assert (plan.order % 6 == 0).all()
    assert_array_equal(plan.order[~is_cut], free[~is_cut])
    assert (plan["worth of capacity"][~is_cut] == 0).all()
    assert (plan["worth of capacity"][wanted > 1.05 * rows.shelf] > 0).all()


def test_a_low_margin_gives_way_first_and_what_uses_nothing_is_free(policy, rows):
    free = policy.order(rows, shortage_cost="margin")
    limited = policy.order(rows, shortage_cost="margin", capacity=300)
    assert_allclose(limited.groupby(rows.date).sum(), 300)
    kept = (limited / free).groupby(rows.margin).mean()
    assert kept[1] < 0.1 < 0.8 < kept[9]
    nothing = policy.order(rows, shortage_cost="margin", capacity=0, uses="town")
    assert_array_equal(nothing, free * (rows.town == 0))


def test_a_capacity_that_cannot_be_meant_is_refused(policy, rows):
    with pytest.raises(
        TableError, match=r"row 30, column 'space': the capacity is 2, but row 0 .*--within"
    ):
        policy.order(rows, capacity="space")
    with pytest.raises(TableError, match="--capacity must be a number, 0 or more, not -1"):
        policy.order(rows, capacity=-1)
    with pytest.raises(TableError, match="row 0, column 'space': the use of capacity is empty"):
        policy.order(rows.assign(space=np.nan), capacity=5, uses="space")
    with pytest.raises(TableError, match="--capacity, which is not given"):
        policy.order(rows, within="town")
