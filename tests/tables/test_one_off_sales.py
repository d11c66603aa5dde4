"""A bulk order, a typing error or a cancelled order moves no later order. Real peaks stay."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import poisson

from nvjax.tables import Policy, TableError, TableWarning
from tests.tables.recipes import cleaned_past, learn_recipe
from tests.tables.sales_files import tidy_sales

BREAD = "001"
MEANS = (100, 300, 20)


def with_sales(sales, dates, demand, sku=BREAD):
    """The table with another demand in some cells; `sku=None` changes every product."""
    chosen = sales.date.isin(pd.to_datetime(dates))
    if sku is not None:
        chosen &= sales.sku == sku
    return sales.assign(demand=sales.demand.mask(chosen, demand))


def capped_dates(sales):
    past = cleaned_past(sales)
    return past.given.dates[past.one_offs.cells.period].astype("datetime64[D]").astype(str).tolist()


def candidates(sales, **options):
    return learn_recipe(sales, "demand", date="date", by=("sku",), **options).frame()


def test_a_bulk_order_reaches_no_candidate_of_any_series_even_a_year_later():
    sales = tidy_sales(MEANS, 800)
    bulk = with_sales(sales, ["2025-02-11"], 2000)
    later = sales.date > "2025-02-11"
    usual = candidates(sales)["usual level"].to_numpy()[:, None]

    def largest_change(**options):
        change = candidates(bulk, **options) - candidates(sales, **options)
        return (change.abs() / usual)[later].max(axis=None)

    assert largest_change() < 0.25
    assert largest_change(outliers="keep") > 10


@pytest.mark.parametrize("frequency", ["h", "D", "W", "MS"])
@pytest.mark.parametrize("mean", [0.3, 5, 500])
def test_just_the_bulk_order_is_capped_in_any_unit(frequency, mean):
    sales = tidy_sales((mean, mean), 150, frequency=frequency)
    sales.loc[100, "demand"] = 25 * max(mean, 1)
    for unit in (1, 0.001, 5):
        found = cleaned_past(sales.assign(demand=unit * sales.demand)).one_offs
        assert_array_equal(found.cells, [[100], [0]])
        assert_allclose(found.ordinary / unit, max(mean, 1), rtol=0.5)


def test_later_sales_change_nothing_about_what_is_capped():
    sales = tidy_sales(MEANS, 500)
    random = np.random.default_rng(0)
    sales["demand"] *= np.where(random.random(len(sales)) < 0.03, 12, 1)
    whole = cleaned_past(sales)
    assert len(whole.one_offs.sold) > 10
    for days in (30, 200, 400):
        part = cleaned_past(sales[sales.date < sales.date[days]])
        assert_array_equal(part.grid.demand, whole.grid.demand[:days])


def test_a_peak_of_all_series_stays():
    sales = tidy_sales(MEANS, 200)
    assert capped_dates(with_sales(sales, ["2024-05-01"], 8 * sales.demand, sku=None)) == []


def test_a_peak_that_a_few_of_many_series_share_stays():
    sales = tidy_sales([20] * 40, 200)
    is_peak = (sales.date == "2024-05-01") & sales.sku.isin(["001", "011", "021"])
    assert capped_dates(sales.assign(demand=sales.demand.mask(is_peak, 200))) == []


def test_of_a_lasting_rise_only_the_first_two_periods_are_capped():
    sales = tidy_sales(MEANS, 200)
    risen = with_sales(sales, pd.date_range("2024-05-01", "2024-12-31"), 10 * sales.demand)
    assert capped_dates(risen) == ["2024-05-01", "2024-05-02"]


@pytest.mark.parametrize(("usual", "on_offer"), [(0, 1), ("none", "flyer"), (2.5, 1.49)])
def test_a_rare_promotion_stays_and_a_bulk_order_without_one_does_not(usual, on_offer):
    sales = tidy_sales((100,), 360)
    days = pd.to_datetime(["2024-02-01", "2024-04-10", "2024-06-20", "2024-09-03", "2024-11-05"])
    sales = with_sales(sales, days, 10 * sales.demand)
    sales = with_sales(sales, ["2024-10-01"], 3000)
    assert len(capped_dates(sales)) == 6
    offer = np.where(sales.date.isin(days), on_offer, usual)
    assert capped_dates(sales.assign(offer=offer)) == ["2024-10-01"]


def test_a_yearly_peak_of_one_series_is_known_from_its_second_year():
    sales = tidy_sales((100,), 800)
    sales = with_sales(sales, ["2024-02-14", "2025-02-14", "2026-02-14"], 900)
    assert capped_dates(sales) == ["2024-02-14"]
    name = "level over 56 days by weekday and time of year with its peaks"
    assert (candidates(sales)[name][sales.demand == 900][1:] > 500).all()


def test_a_cancelled_order_is_named_and_moves_no_order(fit):
    sales = tidy_sales(MEANS)
    cancelled = with_sales(with_sales(sales, ["2024-02-27"], 5100), ["2024-02-28"], -4900)
    named = "2 one-off sales.* 5,100 of 'sku 001' on 2024-02-27 .* -4,900 of 'sku 001' on 2024-02"
    with pytest.warns(TableWarning, match=named):
        policy = fit(cancelled, by="sku", holdout=0)
    best_orders = poisson.ppf(2 / 3, MEANS)
    assert_allclose(policy.order(policy.next_rows(1)), best_orders, rtol=0.1)


def test_later_history_is_capped_and_named_but_scored_in_full(fit, tmp_path):
    sales = tidy_sales(MEANS, 70)
    later = sales[sales.date >= "2024-03-01"]
    bulk = with_sales(later, ["2024-03-10"], 2000)
    options = {"by": "sku", "holdout": 0, "keep": "demand 1 day earlier"}
    fit(sales.drop(later.index), **options).save(tmp_path / "policy.json")
    policy = Policy.load(tmp_path / "policy.json")
    rows = policy.next_rows(1, history=later)
    with pytest.warns(TableWarning, match="2,000 of 'sku 001' on 2024-03-10"):
        orders = policy.order(rows, history=bulk)
    assert_allclose(orders, policy.order(rows, history=later), rtol=0.05)
    with pytest.warns(TableWarning, match="capped 1 one-off sale"):
        score = policy.evaluate(bulk).loc[BREAD]
    assert score["cost"] * score["rows"] > 2 * 1800

    keeping = fit(sales.drop(later.index), outliers="keep", **options)
    assert abs(keeping.order(rows, history=bulk).iloc[0] - orders.iloc[0]) > 10


def test_an_unknown_way_is_refused(fit):
    with pytest.raises(TableError, match="--outliers must be cap or keep, not 'drop'"):
        fit(tidy_sales(), by="sku", outliers="drop")
