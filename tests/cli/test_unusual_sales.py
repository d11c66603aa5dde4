"""`--outliers` and `--ignore`, and what the commands say about one-off sales."""

import pytest


@pytest.fixture
def with_bulk_orders(sales):
    sales.loc[[40, 65], "demand"] = 3000
    sales[:60].to_csv("sales.csv", index=False)
    sales[60:].to_csv("later.csv", index=False)


@pytest.mark.usefixtures("with_bulk_orders")
def test_fit_and_order_each_name_the_sales_that_they_cap(nvjax, fit):
    assert "3,000 on 2024-02-10 as" in fit("sales.csv --holdout 0 --out policy.json").err
    said = nvjax("order policy.json later.csv").err
    assert "capped 1 one-off sale in the history, reading 3,000 on 2024-03-06 as" in said


@pytest.mark.usefixtures("with_bulk_orders")
def test_nothing_is_capped_that_is_kept_or_ignored(fit):
    keeping = fit("sales.csv --holdout 0 --outliers keep")
    ignoring = fit("sales.csv --holdout 0 --ignore 2024-02-09..2024-02-10,2024-01-03")
    assert keeping.code == ignoring.code == 0
    assert "capped" not in keeping.err + ignoring.err
    assert "3 rows fell under --ignore" in ignoring.err
