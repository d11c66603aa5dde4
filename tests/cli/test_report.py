import base64
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

from nvjax.tables import TableWarning, fit_policy


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.words = set(), [], []
        self.feed(Path(path).read_text("utf-8"))
        self.text = " ".join(self.words)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.words += data.split()

    def charts(self):
        images = [a.partition(",")[2] for a in self.addresses if a.startswith("data:image/svg")]
        return [" ".join(ElementTree.fromstring(base64.b64decode(i)).itertext()) for i in images]


def test_the_page_tells_the_fit_and_does_not_change_it(fit, sales):
    (plain,) = json.loads(fit("sales.csv --json").out)["series"]
    (rule,) = json.loads(fit("sales.csv --json --report report.html").out)["series"]
    assert (rule["coefficients"], rule["held_out"]) == (plain["coefficients"], plain["held_out"])
    assert plain["training"]["gap"] > rule["training"]["gap"] >= 0

    page = Page("report.html")
    coefficient = rule["coefficients"]["level over 364 days by weekday, heat and sky"]
    heading = "Base, adjusted for heat and sky"
    assert f"{heading} add {coefficient:.4g} times 364-day level by heat and sky" in page.text
    assert f"{rule['held_out']['formula_saving']:.1%}" in page.text
    assert f"lower bound {rule['training']['lower_bound']:.6g}" in page.text
    assert "usual level 3 of 3" in page.text
    orders, costs = page.charts()
    assert "formula" in orders
    assert "validation cost" in costs
    assert len(page.addresses) == 2


def test_many_series_open_with_the_total_and_the_worst_and_one_order_adds_up(sales):
    table = pd.concat([sales.assign(store=n, demand=n * sales.demand) for n in range(1, 11)])
    table.loc[(table.store == 4) & (table.date > "2024-03-05"), "demand"] *= 9
    options = {"max_features": 3, "gamma": "auto", "service_level": 0.8, "pool": "all"}
    with pytest.warns(TableWarning, match="capped 2 one-off sales"):
        policy = fit_policy(
            table, "demand", date="date", by="store", report="report.html", **options
        )
    text, worst = Page("report.html").text, max(policy.rules, key=lambda rule: rule.held_out.excess)
    headings = ["All 10 series", "The worst series", "The rule that 10 series share"]
    assert sorted(headings, key=text.index) == headings
    assert re.search(r"The worst series .*? fill rate store (\d+)", text)[1] == worst.key[0]
    assert text.count("Start with") == 1

    sum_text = re.search(r"adds (.*?) the order ([\d,.]+)", text)
    added = re.findall(r"-?[\d,.]+ -?[\d,.]+ (-?[\d,.]+)(?= (?:\d+-)?[a-z]|$)", sum_text[1])
    order = policy.order(table[table.store == int(worst.key[0])][-1:]).item()
    assert sum(float(each.replace(",", "")) for each in added) == pytest.approx(order, rel=0.01)
    assert float(sum_text[2].replace(",", "")) == pytest.approx(order, rel=0.01)


def test_a_backtests_page_has_its_charts_and_keeps_names_as_text(fit, sales):
    pd.concat([sales.assign(store=name) for name in ("<b>", "=B")]).to_csv("s.csv", index=False)
    fit("s.csv --by store --pool all --refits 2 --report page.html --out all.csv", "backtest")
    page = Page("page.html")
    cost, service = page.charts()
    assert ("formula" in cost, "refit" in cost, "service level" in service) == (True, True, True)
    assert "store <b>" in page.text
    assert "b" not in page.tags
    assert "'=B" in Path("all.csv").read_text()


def test_names_from_the_table_stay_text(sales):
    name, store = "<script>alert(1)</script> $x^$ {{ 7*7 }}", '"><iframe src=x>店'
    table = sales[:60].rename(columns={"heat": name, "demand": "</title><em>"}).drop(columns="date")
    table = pd.concat([table.assign(store=store), table.assign(store="plain")])
    options = {"max_features": 2, "gamma": "auto", "products": False, "service_level": 0.8}
    fit_policy(table, "</title><em>", by="store", report="report.html", **options)
    page = Page("report.html")
    assert not page.tags & {"script", "iframe", "em", "link"}
    assert name in page.text
    assert store in page.text
    assert len(page.charts()) == 4
    assert all(address.startswith(("data:", "#")) for address in page.addresses)


def test_names_from_the_table_cannot_steer_a_terminal(fit, sales):
    sales[:60].rename(columns={"heat": "heat\x1b[2J"}).to_parquet("sales.parquet")
    result = fit("sales.parquet")
    assert "heat\\x1b[2J" in result.out
    assert "\x1b" not in result.out + result.err
