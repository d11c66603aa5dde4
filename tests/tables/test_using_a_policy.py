"""The version 1 fixture must load and give these orders in every later release."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvjax.tables import Policy, TableError, TableWarning
from nvjax.tables.policy.pack_sizes import Packs, rounded

FIXTURE = Path(__file__).parent / "data" / "policy-v1.json"


@pytest.fixture
def policy():
    return Policy.load(FIXTURE)


@pytest.fixture
def days():
    """A Saturday and a Sunday. The saved history ends on the Friday, with a demand of 40."""
    dates = ["2024-03-02", "2024-03-03"]
    return pd.DataFrame({"date": dates, "store": "North", "heat": [10, 4], "sky": ["Rain", "Sun"]})


def test_a_version_1_file_gives_the_orders_worked_out_from_its_rule(policy, days):
    saturday = 20 + 2 * 10 + 15 + 0.5 * 40 - 0.25 * 10 + 365.25 * 60 / 365.25
    assert policy.order(days[:1]).tolist() == pytest.approx([saturday])
    assert policy.order(pl.from_pandas(days[:1])).tolist() == pytest.approx([saturday])
    assert policy.columns == ("store", "date", "heat", "sky")


def test_history_that_is_too_old_is_an_error_and_newer_history_mends_it(policy, days):
    with pytest.raises(
        TableError, match="demand of 2024-03-02, but the history ends on 2024-03-01"
    ):
        policy.order(days)
    history = pd.DataFrame({"date": "2024-03-02", "store": ["north", "South"], "demand": [70, 9]})
    sunday = pytest.approx(20 + 2 * 4 + 0.5 * 70 + 60)
    assert policy.order(days, history=history)[1] == sunday
    assert policy.order(days.assign(demand=[70, None]))[1] == sunday
    with pytest.raises(TableError, match="in the history, there is no column 'store'"):
        policy.order(days, history=history.drop(columns="store"))


def test_a_version_1_lag_bridges_a_short_gap_but_not_a_long_one(policy, days):
    later = days.assign(demand=[None, 5])
    near = policy.order(later.assign(date=["2024-03-04", "2024-03-05"]))[0]
    assert near == pytest.approx(20 + 2 * 10 + 0.5 * 40 - 0.25 * 10 + 60)
    with pytest.raises(TableError, match="long gap"):
        policy.order(later.assign(date=["2024-03-14", "2024-03-16"]))


def test_a_version_1_policy_has_no_order_for_a_new_series(policy, days):
    with pytest.warns(TableWarning, match="it was not in training"):
        orders = policy.order(days.assign(date="2024-03-02", store=["North", "East"]))
    assert orders.isna().tolist() == [False, True]


def test_a_past_row_without_history_gets_no_order_and_stops_nothing(policy, days):
    sheet = days.assign(date=["2023-01-01", "2024-03-02"], demand=[5, None])
    with pytest.warns(TableWarning, match="1 past rows get no order"):
        assert policy.order(sheet).isna().tolist() == [True, False]


def test_orders_are_never_negative_and_new_categories_are_reported(policy, days):
    with pytest.warns(TableWarning, match="not seen in training .'Hail'"):
        assert policy.order(days[:1].assign(heat=-500, sky="Hail")).tolist() == [0]


def test_a_score_is_worked_out_from_the_orders(policy, days):
    scores = policy.evaluate(days.assign(demand=[150, 160]), rounding="up")
    # The orders are 133 and 163, and the featureless one is 45.
    cost, plain = (2 * 17 + 3) / 2, 2 * (105 + 115) / 2
    assert scores.loc["North"].to_dict() == pytest.approx(
        {"rows": 2, "demand": 155, "cost": cost, "featureless_cost": plain}
        | {"service_level": 0.5, "fill_rate": 293 / 310, "saving": 1 - cost / plain}
        # A file of version 1 holds too little demand for the formula.
        | {f"formula_{name}": np.nan for name in ("cost", "saving", "saving_low", "saving_high")},
        nan_ok=True,
    )


def test_scoring_training_dates_is_warned_of(policy, days):
    with pytest.warns(TableWarning, match="1 rows are not after the training data"):
        policy.evaluate(days.assign(date=["2024-03-01", "2024-03-02"], demand=40))


def in_packs(orders, size, way):
    return rounded(np.array(orders), Packs(size, way).steps(pd.DataFrame({"order": orders})))


@given(st.floats(0, 1e6), st.sampled_from([0.1, 1, 6, 12.5]))
def test_rounding_gives_the_neighbouring_packs(order, size):
    down, nearest, up = (in_packs([order], size, way)[0] / size for way in ("down", None, "up"))
    assert (down, up) == pytest.approx((round(down), round(up)), abs=1e-7)
    assert down - 2e-6 <= order / size <= up + 2e-6
    assert round(up - down) <= 1
    assert abs(nearest - order / size) <= 0.5 + 2e-6


def test_solver_noise_does_not_cost_a_pack():
    assert in_packs([12 + 1e-9, 0], 6, "up").tolist() == [12, 0]
    assert in_packs([12 - 1e-9], 6, "down").tolist() == [12]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4, "novel": 0', "has version 4.*upgrade nvjax"),
        ('"version": 1', '"version": true', "no version number"),
        ('"version": 1', '"version": 0', "damaged at 'version'"),
        ("nvjax-policy", "other", "not a policy file"),
        ('"intercept": 20.0', '"intercept": NaN', "damaged at 'rules.0.intercept'"),
        ('"intercept": 20.0', '"intercept": "20"', "damaged at 'rules.0.intercept'"),
        ('"intercept": 20.0,', "", "damaged at 'rules.0.intercept'"),
        ('"heat": 2.0', '"cold": 2.0', "not those of the recipe"),
        ('"holding_cost": 1.0', '"holding_cost": -1.0', "damaged at 'holding_cost'"),
        ('"South"', '"north"', "listed twice"),
    ],
)
def test_a_changed_file_is_refused(save, old, new, message):
    text = FIXTURE.read_text()
    assert old in text
    with pytest.raises(TableError, match=message):
        Policy.load(save(text.replace(old, new)))


def test_a_file_cut_off_anywhere_is_refused(save):
    data = FIXTURE.read_bytes().rstrip()
    for length in range(0, len(data), 37):
        with pytest.raises(TableError, match=r"damaged|not a policy file"):
            Policy.load(save(data[:length]))


@pytest.mark.parametrize("data", [b"date,demand\n", b"\x80\x04K\x01.", b'{"a":' * 10**4, b"[]"])
def test_another_kind_of_file_is_refused(save, data):
    with pytest.raises(TableError, match=r"damaged|not a policy file"):
        Policy.load(save(data))


def test_a_file_saved_again_by_an_editor_gives_the_same_orders(policy, days, save):
    text = json.dumps(json.loads(FIXTURE.read_text()), sort_keys=True)
    assert (
        Policy.load(save(text.encode("utf-8-sig"))).order(days[:1])[0] == policy.order(days[:1])[0]
    )


def test_a_failed_save_leaves_the_old_file(policy, save, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = save("old", "policy.json")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(TableError, match="No space left"):
        policy.save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
