import numpy as np
import pytest
from sklearn.metrics import mean_pinball_loss

import nvjax

DEMAND, ORDERS = [10, 0, 4, 6], [8, 1, 4, 9]


def test_worked_example():
    assert nvjax.mean_cost(DEMAND, ORDERS, 3, 1) == (6 + 1 + 0 + 3) / 4
    assert nvjax.service_level(DEMAND, ORDERS) == 3 / 4
    assert nvjax.fill_rate(DEMAND, ORDERS) == 18 / 20
    assert nvjax.featureless_order(DEMAND, 3, 1) == 6
    assert nvjax.relative_cost(DEMAND, ORDERS, 3, 1) == 10 / (12 + 6 + 2 + 0)
    assert nvjax.relative_cost(DEMAND, ORDERS, 3, 1, past_demand=[4]) == 10 / (18 + 4 + 0 + 6)


def test_weighted_cost_agrees_with_scikit_learn():
    demand, orders, weight = np.random.default_rng(0).random((3, 20))
    expected = 4 * mean_pinball_loss(demand, orders, sample_weight=weight, alpha=0.75)
    assert nvjax.mean_cost(demand, orders, 3, 1, weight) == pytest.approx(expected)


def test_no_demand_divides_by_nothing():
    assert nvjax.fill_rate([0, 0], 1) == nvjax.relative_cost([0, 0], 0, 2, 1) == 1
    assert nvjax.relative_cost([0, 0], 1, 2, 1) == np.inf


def test_discovery_proportions():
    assert nvjax.false_discovery_proportion([0, 1, 5, 6], [0, 1, 2]) == 1 / 2
    assert nvjax.non_discovery_proportion([0, 1, 5, 6], [True, True, True, False]) == 1 / 3
    assert nvjax.false_discovery_proportion([], [1]) == 0
