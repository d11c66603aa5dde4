import base64
import json
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from nvjax.tables import fit_policy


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
    assert f"add {rule['coefficients']['heat']:.4g} times heat" in page.text
    assert f"{rule['held_out']['saving']:.1%}" in page.text
    assert f"lower bound {rule['training']['lower_bound']:.6g}" in page.text
    assert "heat 3 of 3" in page.text
    orders, costs = page.charts()
    assert "featureless quantile" in orders
    assert "validation cost" in costs
    assert len(page.addresses) == 2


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
