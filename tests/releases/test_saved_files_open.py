"""What a release saved opens whole, and gives the orders that it gave then."""

import io
import json
import pickle

import equinox as eqx
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nvjax.tables import Policy
from tests.releases import samples


def holds(current, released):
    """Whether `current` has everything that `released` had. A dictionary may have gained keys."""
    if isinstance(released, dict):
        return all(key in current and holds(current[key], released[key]) for key in released)
    if isinstance(released, list):
        return len(current) == len(released) and all(map(holds, current, released))
    return current == (pytest.approx(released, 1e-12) if isinstance(released, float) else released)


def test_a_policy_file(saved_policy, tmp_path):
    saved, expected = saved_policy.path.with_suffix(".json"), saved_policy.expected
    rows = saved_policy.path.with_suffix(".csv")
    Policy.load(saved).save(again := tmp_path / "again.json")
    for path in (saved, again):
        code, text = samples.run("order", path, rows, *expected.get("order_options", []))
        assert code == expected["exit_code"]
        assert_allclose(pd.read_csv(io.StringIO(text))["order"], expected["orders"], rtol=1e-12)
        assert holds(json.loads(samples.run("show", path, "--json")[1]), expected["shown"])


def test_a_pickled_policy_equals_its_file(saved_policy):
    policy = pickle.loads(saved_policy.path.with_suffix(".pickle").read_bytes())
    from_file = Policy.load(saved_policy.path.with_suffix(".json"))
    assert policy == from_file
    assert str(policy) == str(from_file)


def test_pickled_estimators_and_solutions(release):
    X = samples.features(release.folder)
    for name, expected in release.pickles.items():
        value = pickle.loads((release.folder / f"{name}.pickle").read_bytes())
        assert holds(samples.contents(value), expected["contents"]), name
        if expected["orders"] is not None:
            assert_allclose(value.predict(X), expected["orders"], rtol=1e-12, err_msg=name)


def test_a_pickled_estimator_can_be_fitted_again(release):
    X, orders = samples.features(release.folder), release.pickles["estimator"]["orders"]
    for name in ("estimator", "estimator-exact", "estimator-cv"):
        model = pickle.loads((release.folder / f"{name}.pickle").read_bytes())
        assert set(model.fit(X, orders).support_) >= {0, 1}


def test_equinox_policies(release):
    X = samples.features(release.folder)
    for name, like in samples.untrained_policies().items():
        policy = eqx.tree_deserialise_leaves(release.folder / f"{name}.eqx", like)
        assert_allclose(policy.predict(X), release.equinox[name], rtol=1e-6, err_msg=name)
