"""The checks that `test_sharded.py` runs in a process with four devices."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import nvjax
from nvjax.core.storage import sharded
from tests import oracles
from tests.storage.test_sparse import sparse_data

LINE = jax.make_mesh((4,), ("a",))
SQUARE = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Auto,) * 2)
LAYOUTS = {
    "rows": NamedSharding(LINE, PartitionSpec("a")),
    "features": NamedSharding(LINE, PartitionSpec(None, "a")),
    "both": NamedSharding(SQUARE, PartitionSpec("b", "a")),
}
QUICK = nvjax.Greedy(certify=False)
# Each device has 35 or 70 rows, so that its last block overlaps the one before.
X, y = (part.astype(np.float32) for part in sparse_data(0, "mixed", rows=140, features=32))
WEIGHT = np.arange(140) % 3
PROBLEM = nvjax.Problem(X, y, 2, 1, 30, WEIGHT)


def on_one_device(call, *arguments, **settings):
    with jax.default_device(jax.devices()[0]):
        return call(*arguments, **settings)


@pytest.fixture(params=LAYOUTS)
def problem(request):
    layout = LAYOUTS[request.param]
    by_rows = NamedSharding(layout.mesh, PartitionSpec("a"))
    with jax.set_mesh(layout.mesh):
        yield replace(PROBLEM, X=jax.device_put(X, layout), y=jax.device_put(y, by_rows))


def test_a_solve_chooses_the_features_of_one_device(problem):
    assert isinstance(problem.X, jax.Array)
    expected = on_one_device(nvjax.solve, PROBLEM, 5, bound=True)
    found = nvjax.solve(problem, 5, bound=True)
    assert_array_equal(found.support, expected.support)
    assert found.objective == pytest.approx(oracles.clarabel(PROBLEM, found.support), rel=1e-6)
    assert found.lower_bound == pytest.approx(expected.lower_bound, rel=2e-4)
    assert_allclose(found.predict(problem.X), expected.predict(X), rtol=1e-7)


def test_a_sweep_on_folds_that_repeat_rows(problem):
    folds = [(np.r_[0:60, 0:10], np.r_[70:140]), (np.r_[139:70:-1], np.r_[0:70])]
    settings = {"gammas": [1, 30], "max_features": 4, "cv": folds, "standardise": True}
    expected = on_one_device(nvjax.sweep, PROBLEM, **settings)
    found = nvjax.sweep(problem, **settings)
    assert_array_equal(found.order, expected.order)
    assert_allclose(found.cost, expected.cost, rtol=1e-6)


def test_selection_frequency(problem):
    has_weight = WEIGHT > 0
    counts = np.random.default_rng(0).multinomial(93, has_weight / 93, size=3)
    drawn = [replace(PROBLEM, sample_weight=WEIGHT * count) for count in counts]
    supports = [on_one_device(nvjax.solve, each, 3).support for each in drawn]
    expected = np.bincount(np.concatenate(supports), minlength=32) / 3
    assert_array_equal(nvjax.selection_frequency(problem, 3, draws=3), expected)


def test_a_bad_value_is_located(problem):
    spoilt = X.copy()
    spoilt[101, 27] = np.nan
    with pytest.raises(ValueError, match="NaN at row 101, column 27"):
        replace(problem, X=jax.device_put(spoilt, problem.X.sharding))


def test_host_data_are_batched_over_the_devices_under_a_mesh():
    expected = on_one_device(nvjax.solve, PROBLEM, 5)
    with jax.set_mesh(LINE):
        assert_array_equal(nvjax.solve(PROBLEM, 5).support, expected.support)


@pytest.mark.parametrize("name", ["rows", "features"])
def test_an_eager_product_makes_no_copy_of_a_share(name):
    large = jax.ShapeDtypeStruct((2**14, 2**14), np.float32, sharding=LAYOUTS[name])
    placement = sharded.Placement.of(large)
    with jax.enable_x64(True):
        ones = placement.placed(np.ones(2**14), placement.features)
        vectors = placement.placed(np.ones((2**14, 1)), placement.rows)
        program = sharded.power_products.lower(large, ones, ones, vectors, 1, placement)
    memory = program.compile().memory_analysis()
    share = 2**28
    assert share <= memory.argument_size_in_bytes < 1.01 * share
    assert memory.temp_size_in_bytes < share / 8


def select(X, y):
    return nvjax.solve(nvjax.Problem(X, y, 2, 1, 30.0), 3, QUICK)


def test_a_traced_batch_stays_sharded_and_never_gathers_the_rows():
    data = nvjax.datasets.make_synthetic(64, 48, 3, snr=10)
    demands = np.stack([data.y + 3 * data.X[:, 10 * number] for number in range(4)])
    with jax.set_mesh(jax.make_mesh((2, 2), ("batch", "rows"))):
        features = jax.device_put(data.X, PartitionSpec("rows"))
        batch = jax.device_put(demands, PartitionSpec("batch", "rows"))
        program = jax.jit(jax.vmap(select, (None, 0))).lower(features, batch).compile()
        found = program(features, batch)
    expected = [on_one_device(select, data.X, demand) for demand in demands]
    assert_array_equal(found.support, [each.support for each in expected])
    assert_allclose(found.objective, [each.objective for each in expected], rtol=1e-4)
    assert found.coef.addressable_shards[0].data.shape == (2, 48)
    last_axes = set(re.findall(r"f32\[(?:\d+,)*(\d+,\d+)\]", program.as_text()))
    assert "32,48" in last_axes
    assert not last_axes & {"64,48", "48,64", "49,64"}
