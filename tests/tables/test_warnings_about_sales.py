"""What is wrong with a table of sales, or cannot be used, is said before it is relied on."""

import numpy as np
import pandas as pd
import pytest

from nvjax.tables import TableWarning
from nvjax.tables.demand.checks.lookalikes import lookalike_warnings
from nvjax.tables.demand.checks.overview import overview
from nvjax.tables.demand.splitting import split_demand
from tests.tables.sales_files import as_log, tidied, tidy_sales


def warnings_of(table, keep=(), **options):
    """What the checks say of a table, without a fit."""
    tidy = tidied(table, **options)
    tables = split_demand(tidy.frame, tidy.shape, lambda _: None).tables
    said = [
        each.text for each in overview(tables, tidy.frame, tidy.shape) if each.severity == "warning"
    ]
    return "\n".join([*said, *lookalike_warnings(tables[0], keep)])


def test_an_old_closure_does_not_hide_a_partial_last_month():
    sales = tidy_sales((300,), 58, frequency="MS").drop(columns="sku")
    sales.loc[4, "demand"] = 0
    assert not warnings_of(sales)
    sales.loc[57, "demand"] //= 4
    assert "if it is partial" in warnings_of(sales)
    # A month that is low every year is no surprise.
    sales.loc[[9, 21, 33, 45], "demand"] //= 4
    assert not warnings_of(sales)


def test_the_other_products_of_a_wide_table_get_a_warning():
    random = np.random.default_rng(0)
    dates = pd.date_range("2024-01-01", periods=90)
    products = {name: random.poisson(mean, 90) for name, mean in (("a", 30), ("b", 20), ("c", 2))}
    others = {
        "buns": random.gamma(3, 2, 90),
        "rain": random.poisson(3, 90),
        "promo": random.integers(0, 2, 90),
        "dow": dates.day_of_week,
        "row": np.arange(90),
    }
    table = pd.DataFrame({"date": dates, **products, **others})
    assert warnings_of(table, target=["a", "b"]).startswith(
        "'c', 'buns' may be other products' sales"
    )
    assert not warnings_of(table, target=["a", "b"], past_only="c", keep=["buns"])


@pytest.mark.parametrize("kind", ["closing", "opening", "named"])
def test_the_stock_of_the_same_day_gets_a_warning(kind):
    sales = tidy_sales((20, 8), 70)
    week = sales.date.dt.isocalendar().week
    closing = 400 - sales.groupby(["sku", week]).demand.cumsum()
    noise = np.random.default_rng(0).integers(100, 200, len(sales))
    columns = {
        "closing": {"shelf": closing},
        "opening": {"shelf": closing + sales.demand},
        "named": {"Inventory level": noise},
    }
    found = warnings_of(sales.assign(**columns[kind]), by="sku")
    assert "looks like the stock of the same period" in found
    assert not warnings_of(sales.assign(visitors=noise, StockCode=noise), by="sku")


def test_sales_without_a_product_name_are_no_series(fit):
    sales = tidy_sales((20, 8), 30)
    nameless = sales[:3].assign(sku=[None, " ", ""]).set_axis([70, 71, 72])
    with pytest.warns(TableWarning, match="left out 3 rows without any 'sku', first row 70"):
        policy = fit(pd.concat([sales, nameless]), by="sku", pool="all", holdout=0)
    with pytest.warns(TableWarning, match="in the history, left out 3 rows"):
        rows = policy.next_rows(1, history=pd.concat([sales, nameless]))
    assert rows.sku.tolist() == ["001", "011"]
    partly = tidied(sales.assign(size=["large"] * 30 + [None] * 30), by=["sku", "size"])
    assert len(partly.frame) == 60
    assert "'size' is empty in 30 rows, first row 30" in partly.warnings


def test_no_column_is_left_out_unseen(fit, make_shop):
    shop = make_shop()
    shop = shop.assign(price=shop.noise.astype(str), town="Ulm", day=shop.date.dt.day_name())
    with pytest.warns(TableWarning, match=r"^left out 'price' \([^()]*\); --drop"):
        fit(shop, holdout=0)
    assert "price" not in fit(shop, drop="price", holdout=0).columns
    with pytest.warns(TableWarning, match=r"left out 'receipt' \(it differs within one day\)"):
        fit(as_log(tidy_sales((20,), 30)), per="day", holdout=0)


def test_a_new_series_orders_for_demand_and_not_for_the_sales_that_sold_out(fit):
    sales = tidy_sales((100, 100), 30)
    capped = sales.assign(demand=np.minimum(sales.demand, 100), out=sales.demand >= 100)
    policy = fit(capped, by="sku", sold_out="out", service_level=0.95, pool="all", holdout=0)
    assert policy.first_order == pytest.approx(sales.demand.quantile(0.95), abs=6)
    assert policy.first_order > 108
