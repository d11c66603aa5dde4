"""A rule is short, is printed in parts, and is not passed off under another kind's score."""

import re

import numpy as np
import pandas as pd
import pytest

from nvjax.tables import Policy, fit_policy
from tests.tables.recipes import learn_recipe


def test_a_rule_has_twelve_terms_unless_more_are_asked_for(fit):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(256, 15))).add_prefix("x")
    table["demand"] = 100 + table.sum(axis=1) + random.normal(0, 0.1, 256)
    options = {"date": None, "holdout": 0}
    assert len(fit(table, max_features=None, **options).rules[0].coefficients) == 12
    assert len(fit(table, max_features=15, **options).rules[0].coefficients) == 15


PARTS = {
    "base": ["usual level"],
    "base, adjusted for the calendar": ["7-day level by time of month"],
    "base, adjusted for promo": ["56-day level by promo"],
    "calendar": ["flat 56-day level * weekday is Saturday"],
    "all series' recent sales": ["usual level * 3-day surprise"],
    "column price": ["usual level * price above usual (as a share)"],
    "safety stock": ["28-day mean error", "gap between 3-day level and usual level"],
}


def test_a_rule_is_printed_in_parts_whose_names_can_be_kept(fit, make_chain):
    keep = [name for names in PARTS.values() for name in names]
    options = {"by": "store", "pool": "all", "products": True, "holdout": 0}
    policy = fit(make_chain(), keep=keep, max_features=len(keep), **options)
    text = str(policy).split("order = the sum of these parts, and at least 0\n")[1]
    printed = {}
    coefficients = {}
    for line in text.split("\n\n")[0].splitlines():
        term = re.fullmatch(r"    ([ +-]) +(\S+) \* (.*)", line)
        if term is None:
            names = printed.setdefault(line.strip(), [])
        else:
            names.append(term[3])
            coefficients[term[3]] = float(term[1] + term[2])
    assert list(printed.items()) == list(PARTS.items())
    rule = policy.rules[0]
    expected = dict(zip(rule.recipe.short_names, rule.coefficients.values(), strict=True))
    assert coefficients == pytest.approx(expected, rel=1e-4)
    assert fit(make_chain(), keep=list(rule.coefficients), max_features=8, **options) == policy


def test_an_intercept_is_the_base(fit_plain, make_shop):
    text = str(fit_plain(make_shop(), holdout=0))
    assert re.search(r"  base\n +[\d.]+\n  calendar\n.* weekday is Saturday\n  column heat\n", text)


@pytest.mark.parametrize("frequency", ["h", "D", "W", "MS"])
def test_short_names_tell_all_candidates_apart(make_sales, frequency):
    dates = pd.date_range("2020-01-06", periods=420, freq=frequency)
    table = pd.concat([make_sales(dates).assign(store=name) for name in "AB"], ignore_index=True)
    recipe = learn_recipe(table, "demand", date="date", by=("store",)).recipe
    assert len(set(recipe.short_names)) == len(recipe.names) > 100
    assert max(len(recipe.short_term_name(term)) for term in recipe.terms) <= 60


def test_a_score_of_the_formula_is_not_passed_off_as_a_fitted_rules(make_shop, tmp_path):
    # The first three quarters leave too few rows to validate on, and the whole table does not.
    shop = make_shop(22).drop(columns="noise")
    shop["demand"] += 200 * shop.promo
    options = {"date": "date", "shortage_cost": 2, "holding_cost": 1, "products": False}
    # A formula reads no column, so it would cap the promotions and differ from the plain one.
    policy = fit_policy(shop, "demand", report=tmp_path / "page.html", outliers="keep", **options)
    assert policy.rules[0].training.kind == "alone"
    policy.save(tmp_path / "policy.json")
    shown = " ".join(str(Policy.load(tmp_path / "policy.json")).split())
    for text in (shown, (tmp_path / "page.html").read_text("utf-8").replace("&#39;", "'")):
        assert "led to a plain formula, which was scored; all rows led to a fitted rule" in text
        assert "(the orders were the formula's own)" in text
        assert "0.0% to 0.0%" not in text


def test_nothing_is_said_when_the_kinds_agree(fit, make_shop):
    policy = fit(make_shop())
    assert policy.contents.series[0].held_out_kind == "alone"
    assert "saved kind of rule" not in str(policy)
