"""`--max-columns` and `--column-cost`, and what the commands say about the columns."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_report import Page


def test_fit_show_and_the_report_say_the_same_of_the_columns(nvjax, fit, sales):
    noise = np.random.default_rng(1).random(60)
    sales[:60].assign(**{"<i>": noise}).to_csv("sales.csv", index=False)
    fitted = fit("sales.csv --column-cost heat=0.25 --out policy.json --report page.html").out
    uses = json.loads(nvjax("show policy.json --json").out)["column_uses"]
    assert [use["status"] for use in uses] == ["needed", "needed", "no_evidence"]
    heat = uses[0]
    page = Page("page.html")
    for text in (fitted, nvjax("show policy.json").out, page.text):
        assert re.search(rf"heat +{heat['saving_share']:.1%} +{heat['saving']:.4g} +0.25", text)
        assert "Can be dropped (no clear effect of their own): <i>." in text
    assert "i" not in page.tags


def test_the_budgets_decide_what_ordering_needs(fit, sales):
    def columns(options):
        return json.loads(fit(f"sales.csv --holdout 0 --json {options}").out)["columns"]

    assert columns("") == ["date", "heat", "sky"]
    assert len(columns("--max-columns 1")) == 2
    assert columns("--column-cost heat=1000") == ["date", "sky"]
    assert columns("--column-cost heat=1000,sky=1000") == ["date"]


def test_a_backtest_keeps_to_the_budget(fit, sales):
    def orders(options):
        assert fit(f"sales.csv --refits 2 --out orders.csv {options}", "backtest").code == 0
        return pd.read_csv("orders.csv")["order"].tolist()

    assert orders("--max-columns 0") == orders("--drop heat,sky") != orders("")


@pytest.mark.parametrize(
    "cost", ["heat", "heat=much", "=3", "heat=0,4", "heat=1,heat=2", "heat=-1"]
)
def test_a_mistaken_cost_is_named(fit, sales, cost):
    result = fit(f"sales.csv --column-cost {cost}")
    assert result.code == 1
    assert "--column-cost" in result.err
