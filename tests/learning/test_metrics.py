import jax
import numpy as np
import pytest
from sklearn.metrics import mean_pinball_loss

import nvjax

DEMAND = [10, 0, 4, 6]
ORDERS = [8, 1, 4, 9]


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


WEIGHT = np.array([1.0, 2, 3, 1])


@pytest.mark.parametrize(
    "metric",
    [
        lambda y, q, w: nvjax.mean_cost(y, q, 2, 1, w),
        lambda y, q, w: nvjax.relative_cost(y, q, 2, 1, w),
        lambda y, _, w: nvjax.featureless_order(y, 2, 1, w),
        nvjax.service_level,
        nvjax.fill_rate,
    ],
)
def test_a_traced_metric_is_the_eager_one_and_nan_for_bad_input(metric):
    traced = jax.jit(metric)
    assert traced(DEMAND, ORDERS, WEIGHT) == pytest.approx(metric(DEMAND, ORDERS, WEIGHT))
    assert np.isnan(traced([10, np.nan, 4, 6], ORDERS, WEIGHT))
    assert np.isnan(traced(DEMAND, ORDERS, WEIGHT * [1, -1, 1, 1]))


def test_the_mean_cost_has_a_gradient_and_refuses_a_negative_cost():
    slopes = jax.grad(lambda orders: nvjax.mean_cost(DEMAND, orders, 2, 1))(np.full(4, 5.0))
    assert slopes.tolist() == [-0.5, 0.25, 0.25, -0.5]
    assert np.isnan(jax.jit(lambda cost: nvjax.mean_cost(DEMAND, ORDERS, cost, 1))(-2.0))


def test_discovery_proportions_ignore_padding():
    support = np.array([0, 5, 5, -1])
    assert nvjax.false_discovery_proportion(support, [0, 1]) == 0.5
    assert jax.jit(lambda s: nvjax.non_discovery_proportion(s, [0, 1, 2, 3]))(support) == 0.75
