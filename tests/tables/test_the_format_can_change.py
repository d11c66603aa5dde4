"""Names can be reworded, and the format can gain a version, without losing a saved policy."""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nvjax.tables import Policy, TableWarning
from nvjax.tables.features.terms import PLAIN_KINDS
from nvjax.tables.policy.storage import file
from tests.releases.test_saved_files_open import holds

RELEASED = Path(__file__).parents[1] / "releases" / "413e739"
# This one uses every kind of term of version 1.
SAVED = RELEASED / "one-series.json"


@pytest.mark.filterwarnings("ignore:'heat' is empty")
def test_reworded_names_change_neither_the_orders_nor_the_file(monkeypatch, tmp_path):
    for kind in PLAIN_KINDS:
        monkeypatch.setattr(kind, "name", lambda term, *_: f"the term {term!r}")
    expected = json.loads((RELEASED / "results.json").read_text())["tables"]["one-series"]["orders"]
    renamed = SAVED.read_text().replace('"level":', '"category":')
    (as_released,) = json.loads(renamed.replace('"levels":', '"categories":'))["rules"]
    unpickled = pickle.loads(SAVED.with_suffix(".pickle").read_bytes())
    for policy in (Policy.load(SAVED), unpickled, pickle.loads(pickle.dumps(unpickled))):
        assert {type(term) for term in policy.rules[0].recipe.terms} == set(PLAIN_KINDS)
        assert all(name.startswith("the term") for name in policy.rules[0].coefficients)
        assert_allclose(policy.order(pd.read_csv(SAVED.with_suffix(".csv"))), expected, rtol=1e-12)
        policy.save(tmp_path / "again.json")
        again = Policy.load(tmp_path / "again.json")
        assert again == policy
        assert holds(again.rules[0].model_dump(mode="json"), as_released)


@pytest.mark.filterwarnings("ignore:some rows lie more than")
def test_a_version_2_file_keeps_its_orders():
    """It has a daily rule with nearly every kind of term, so a change to their arithmetic shows."""
    data = Path(__file__).parent / "data"
    rows = pd.read_csv(data / "policy-v2-orders.csv")
    with pytest.warns(TableWarning, match="depend on the installed holidays package"):
        orders = Policy.load(data / "policy-v2.json").order(rows.drop(columns="order"))
    assert_allclose(orders, rows["order"], rtol=1e-7, atol=1e-8)


def test_migrations_are_applied_in_turn(monkeypatch, save):
    def renaming(old, new):
        return lambda document: {new if key == old else key: v for key, v in document.items()}

    migrations = {-1: renaming("sales", "demand_column"), 0: renaming("demand_column", "target")}
    monkeypatch.setattr(file, "MIGRATIONS", migrations | file.MIGRATIONS)
    oldest = renaming("target", "sales")(json.loads(SAVED.read_text())) | {"version": -1}
    assert Policy.load(save(json.dumps(oldest))) == Policy.load(SAVED)
