"""Numbers and scores as text, for the terminal and for the report."""

import math
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from nvjax.tables.errors import amount, counted
from nvjax.tables.policy.scores import Score


class NamedScore(NamedTuple):
    """A line of a table of scores."""

    name: str
    score: Score | None


def printable(text: str) -> str:
    """`text` on one line, with nothing in it that a terminal would act on."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs") else letter
        for letter in text
    )


def percent(share: float | None) -> str:
    """A share as a percentage, or a dash if it has no value."""
    return "-" if share is None else f"{round(share, 3) + 0.0:.1%}"


def score_headings(total: Score | None) -> list[str]:
    """The headings of a table of scores. The formula leads if the scores have one."""
    formula = ["formula", "saving"] if total and total.formula_cost is not None else []
    return ["rows", "cost", *formula, "featureless", "saving", "service level", "fill rate"]


def score_cells(score: Score | None, total: Score | None) -> list[str]:
    """The figures under `score_headings(total)`."""
    if score is None:
        return ["-"] * len(score_headings(total))
    cells = [f"{score.rows:,}", amount(score.cost)]
    if total and total.formula_cost is not None:
        cells += [amount(score.formula_cost or 0.0), percent(score.formula_saving)]
    shares = map(percent, (score.saving, score.service_level, score.fill_rate))
    return [*cells, amount(score.featureless_cost), *shares]


def interval(score: Score) -> str:
    """The interval of the saving against the formula, in words."""
    low = score.formula_saving_low
    high = score.formula_saving_high
    if score.cost == score.formula_cost and not low and not high:
        return "the orders were the formula's own"
    if low is None or high is None:
        return "too few dates for an interval"
    return f"95% interval {percent(low)} to {percent(min(high, 1.0))}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table: the first column flush left, and the others flush right."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in cells
    ]


def worst_first(scores: Sequence[NamedScore]) -> list[NamedScore]:
    """The scores, starting with the one that loses most against the plain order."""
    return sorted(scores, key=lambda named: -named.score.excess if named.score else math.inf)


def score_table(
    heading: str, scores: Sequence[NamedScore], total: Score, most: int | None = None
) -> list[str]:
    """A line for each named score, or for the `most` worst; and one for the `total`."""
    headings = score_headings(total)
    shown = scores
    if most is not None and len(scores) > most:
        shown = worst_first(scores)[:most]
        heading = f"the {most} worst {heading}"
    rows = [[heading, *headings]]
    rows += [[name, *score_cells(score, total)] for name, score in shown]
    if len(shown) < len(scores):
        empty_cells = [""] * len(headings)
        rows.append([f"and {len(scores) - len(shown):,} more", *empty_cells])
    rows.append(["all", *score_cells(total, total)])
    return [line.rstrip() for line in aligned(rows)]


def stock_table(score: Score) -> list[list[str]]:
    """The figures of a simulation, for the policy and for the formula, below their headings."""
    assert score.stock is not None
    stock = score.stock
    amounts = {
        "cost a row": (score.cost, score.formula_cost or 0.0),
        "holding cost": (stock.holding_cost, stock.formula_holding_cost),
        "lost sales, units": (stock.lost_sales, stock.formula_lost_sales),
        "mean stock": (stock.mean_stock, stock.formula_mean_stock),
    }
    return [
        ["", "policy", "order-up-to formula"],
        *([name, *map(amount, both)] for name, both in amounts.items()),
        ["fill rate", percent(score.fill_rate), percent(stock.formula_fill_rate)],
    ]


def _stock_lines(score: Score) -> list[str]:
    return [
        f"  saving         {percent(score.formula_saving)} against the formula ({interval(score)})",
        f"  service level  {percent(score.service_level)}",
        *(f"  {line}" for line in aligned(stock_table(score))),
    ]


def score_lines(title: str, score: Score) -> list[str]:
    """One score, beside the formula's if there is one, and the featureless quantile's."""
    if score.stock is not None:
        return [
            f"{title} ({counted(score.rows, 'row')}, with the stock simulated):",
            *_stock_lines(score),
        ]
    constant = f"{amount(score.featureless_cost)} for the featureless quantile"
    if score.formula_cost is None:
        lines = [
            f"  cost           {amount(score.cost)} a row, against {constant}",
            f"  saving         {percent(score.saving)}",
        ]
    else:
        formula = f"{amount(score.formula_cost)} for the formula"
        saving = f"{percent(score.formula_saving)} against the formula ({interval(score)})"
        lines = [
            f"  saving         {saving}",
            f"  cost           {amount(score.cost)} a row, against {formula} and {constant}",
        ]
    return [
        f"{title} ({counted(score.rows, 'row')}):",
        *lines,
        f"  service level  {percent(score.service_level)}",
        f"  fill rate      {percent(score.fill_rate)}",
    ]
