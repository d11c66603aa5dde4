"""The report's charts, as SVG images. No text of the user's goes into them."""

import base64
import io
import math
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from nvjax.tables.fitting.rule.cross_validation import CrossValidation
from nvjax.tables.fitting.trials import Trials
from nvjax.tables.policy.scores import ScoredRows

BLUE = "#1d5fb4"
GREY = "#6b7480"
ORANGE = "#c2570c"
# More points than this cannot be told apart at the page's width.
MOST_POINTS = 200
# Scores of more dates than this are averaged in runs.
MOST_RUNS = 60
# Text stays text, which keeps the page small; the salt makes the same fit give the same page.
STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "nvjax"}


def _axes(width: float) -> Any:
    axes = Figure(figsize=(width, 3.0), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e6e9ed")
    return axes


def _image(axes: Any) -> str:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderpad=0)
    buffer = io.BytesIO()
    with matplotlib.rc_context(STYLE):
        axes.figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def cost_against_size(validation: CrossValidation, size: int) -> str:
    """The mean validation cost of each size, each fold's behind it, and the rule's budget."""
    axes = _axes(5.4)
    mean = validation.cost @ validation.weight
    unit = " over the usual level" if validation.smallest else " a row"
    sizes = validation.smallest + np.arange(len(mean))
    folds = axes.plot(sizes, validation.cost, color=GREY, alpha=0.4, linewidth=1)
    folds[0].set_label("each fold")
    axes.plot(sizes, mean, color=BLUE, linewidth=2, label="weighted mean")
    size = min(size, sizes[-1])
    axes.plot(
        size, mean[size - sizes[0]], "o", color=ORANGE, markersize=8, label="this rule's size"
    )
    axes.set(xlabel="features", ylabel=f"validation cost{unit}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _image(axes)


def _over_time(axes: Any) -> str:
    locator: Any = AutoDateLocator
    formatter: Any = ConciseDateFormatter
    ticks = locator()
    axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_major_formatter(formatter(ticks))
    return _image(axes)


def _latest(rows: ScoredRows) -> ScoredRows:
    return rows.where(np.arange(len(rows.demand))[::-1] < MOST_POINTS)


def orders_against_demand(rows: ScoredRows, dated: bool) -> str:
    """The last held-out rows of a series over time; without one row to a date, as a scatter."""
    if rows.has_stock:
        return stock_over_time(rows)
    axes = _axes(10.0)
    if not dated or len(np.unique(rows.times)) < len(rows.times):
        shown = np.unique(np.linspace(0, len(rows.demand) - 1, 5 * MOST_POINTS).astype(int))
        axes.plot(rows.orders[shown], rows.demand[shown], ".", color=GREY, alpha=0.6, label="row")
        ends = [rows.orders.min(), rows.orders.max()]
        axes.plot(ends, ends, color=BLUE, label="order equals demand; short above it")
        axes.set(xlabel="order", ylabel="demand")
        return _image(axes)
    rows = _latest(rows)
    axes.plot(rows.dates, rows.demand, ".", color=GREY, label="demand", zorder=3)
    axes.plot(rows.dates, rows.orders, color=BLUE, linewidth=1.4, label="order")
    axes.plot(rows.dates, rows.formula, color=ORANGE, linewidth=0.9, label="formula", zorder=1)
    axes.set(ylabel="units")
    return _over_time(axes)


def stock_over_time(rows: ScoredRows) -> str:
    """The last simulated periods of a series: its demand, its deliveries and its stock."""
    axes = _axes(10.0)
    rows = _latest(rows)
    steps = {"drawstyle": "steps-mid"}
    axes.fill_between(
        rows.dates,
        rows.delivered,
        step="mid",
        color=BLUE,
        alpha=0.15,
        linewidth=0,
        label="delivery",
    )
    axes.plot(
        rows.dates,
        rows.orders,
        color=BLUE,
        linewidth=1.4,
        label="stock after the delivery",
        **steps,
    )
    axes.plot(
        rows.dates, rows.formula, color=ORANGE, linewidth=0.9, label="the formula's stock", **steps
    )
    axes.plot(rows.dates, rows.demand, ".", color=GREY, label="demand", zorder=3)
    axes.set(ylabel="units", ylim=(0, None))
    return _over_time(axes)


class ScoreCharts(NamedTuple):
    """Two charts over time."""

    cost: str
    service_level: str


def scores_by_date(trials: Trials) -> ScoreCharts:
    """Charts of the cost and of the service level of all series, with a line at each refit."""
    groups, times = pd.factorize(trials.rows.times, sort=True)
    # Single dates are too noisy to read, so many are averaged in runs. Seven keep whole weeks.
    run = 1 if len(times) <= MOST_RUNS else 7 * math.ceil(len(times) / (7 * MOST_RUNS))
    dates = times[::run].astype("datetime64[s]")
    scores = [each for each in trials.rows.scores(groups // run, len(dates)) if each]
    cost = _axes(10.0)
    service = _axes(10.0)
    cost.plot(dates, [each.cost for each in scores], ".-", color=BLUE, label="policy")
    cost.plot(dates, [each.formula_cost for each in scores], ".-", color=ORANGE, label="formula")
    cost.set(ylabel="cost a row", ylim=(0, None))
    service.plot(dates, [each.service_level for each in scores], ".-", color=BLUE, label="policy")
    if not trials.rows.has_stock:
        aim = trials.rows.costs.share.mean()
        service.axhline(aim, color=ORANGE, linestyle="--", label="aim")
    service.set(ylabel="service level", ylim=(0, 1.03))
    service.yaxis.set_major_formatter(PercentFormatter(1))
    refits = list(trials.by_refit())
    for axes in (cost, service):
        if len(refits) > 1:
            marks = [axes.axvline(date, color=GREY, linestyle=":", linewidth=1) for date in refits]
            marks[0].set_label("refit")
        axes.set(xlabel=f"means of {run} dates" if run > 1 else None)
    return ScoreCharts(cost=_over_time(cost), service_level=_over_time(service))
