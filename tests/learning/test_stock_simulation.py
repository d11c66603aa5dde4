"""The simulation of stock, against a case worked by hand and a plain Python loop."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nvjax.learning.stock.simulation import (
    Forecasts,
    PackSteps,
    period_costs,
    simulate,
    tune_factors,
)


def test_a_case_worked_by_hand():
    """The lead time is 2, each period expects 4, and the target is 6.

    period  on hand  arriving  expected stock      order  available  demand  left  lost
    1       3        2, 5      3+2-4 = 1, 1+5-4=2  4      5          7       0     2
    2       0        5, 4      1, 1                5      5          1       4     0
    3       4        4, 5      4, 5                1      8          2       6     0
    4       6        5, 1      7, 4                2      11         12      0     1
    5       0        1, 2      0, 0                6      1          0       1     0
    """
    demand, start = np.array([[7.0, 1, 2, 12, 0]]).T, np.array([[3.0, 2, 5]]).T
    path = simulate(demand, Forecasts(np.full((2, 5, 1), 4.0), np.full((1, 5, 1), 6.0)), start)
    assert path.delivered.ravel().tolist() == [2, 5, 4, 5, 1]
    assert path.available.ravel().tolist() == [5, 5, 8, 11, 1]
    assert_allclose(period_costs(demand, path.available, (1, 0.2)).ravel(), [2, 0.8, 1.2, 1, 0.2])


def in_a_loop(demand, expected, target, start, pack):
    stock, due, available = start[0], dict(enumerate(start[1:])), []
    for now, sold in enumerate(demand):
        if (arrival := now + len(expected)) < len(demand):
            left = stock
            for period in range(now, arrival):
                left = max(left + due[period] - expected[period - now][period], 0)
            order = max(target[arrival] - left, 0)
            due[arrival] = pack * round(order / pack) if pack else order
        available.append(stock + due[now])
        stock = max(available[-1] - (sold if sold > 0 else 0), 0)
    return available


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6), lead_time=st.sampled_from([0, 3]), pack=st.sampled_from([None, 2.0])
)
def test_every_series_and_setting_matches_a_loop(seed, lead_time, pack):
    random = np.random.default_rng(seed)
    demand = random.choice([np.nan, -1, 0, 2, 5.5, 14], (12, 3))
    expected, targets = random.uniform(0, 8, (lead_time, 12, 3)), random.uniform(0, 12, (2, 12, 3))
    start = random.uniform(0, 6, (lead_time + 1, 3))
    path = simulate(demand, Forecasts(expected, targets), start, pack and PackSteps(pack, 0.5))
    for setting, series in np.ndindex(2, 3):
        inputs = (each[..., series] for each in (demand, expected, targets[setting], start))
        assert_allclose(path.available[setting, :, series], in_a_loop(*inputs, pack), atol=1e-12)


def test_gradient_descent_finds_factors_as_good_as_a_grid_does():
    demand = np.random.default_rng(0).gamma(2, 5, (60, 20))
    forecasts = Forecasts(np.full((2, 60, 20), 8.4), np.full((60, 20), 18.0))

    def cost(factors):
        expected, target = forecasts.scaled(factors)
        available = simulate(demand, Forecasts(expected, target[None])).available
        return period_costs(demand, available, (1, 0.2)).sum()

    grid = min(cost((a, b)) for a in np.linspace(0.6, 1.8, 13) for b in np.linspace(0.5, 1.3, 17))
    assert grid < 0.99 * cost((1, 1))
    assert cost(tune_factors(demand, forecasts, np.ones(60), (1, 0.2))) < 1.002 * grid
