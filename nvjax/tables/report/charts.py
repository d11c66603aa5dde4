"""The report's charts, as SVG images. No text of the user's goes into them."""

import base64
import io
from typing import Any

import matplotlib
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nvjax.tables.fitting.one_series import Trial
from nvjax.tables.fitting.training_rows import CrossValidation

BLUE, GREY, ORANGE = "#1d5fb4", "#6b7480", "#c2570c"
# More points than this cannot be told apart at the page's width.
MOST_POINTS = 200
# Text stays text, which keeps the page small; the salt makes the same fit give the same page.
STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "nvjax"}


def _axes(width: float) -> Any:
    axes = Figure(figsize=(width, 3.0), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e6e9ed")
    return axes


def _image(axes: Any) -> str:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderpad=0)
    with matplotlib.rc_context(STYLE):
        axes.figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def cost_against_size(validation: CrossValidation, size: int) -> str:
    """The mean validation cost of each size, each fold's behind it, and the rule's budget."""
    axes, mean = _axes(5.4), validation.cost.mean(axis=1)
    folds = axes.plot(validation.cost, color=GREY, alpha=0.4, linewidth=1)
    folds[0].set_label("each fold")
    axes.plot(mean, color=BLUE, linewidth=2, label="mean")
    size = min(size, len(mean) - 1)
    axes.plot(size, mean[size], "o", color=ORANGE, markersize=8, label="this rule's size")
    axes.set(xlabel="features", ylabel="validation cost a row")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _image(axes)


def orders_against_demand(trial: Trial) -> str:
    """The last held-out rows over time; without one row to a date, as a scatter."""
    axes, dates = _axes(10.0), trial.dates
    if dates is None or len(np.unique(dates)) < len(dates):
        shown = np.unique(np.linspace(0, len(trial.demand) - 1, 5 * MOST_POINTS).astype(int))
        axes.plot(trial.orders[shown], trial.demand[shown], ".", color=GREY, alpha=0.6, label="row")
        ends = [trial.orders.min(), trial.orders.max()]
        axes.plot(ends, ends, color=BLUE, label="order equals demand; short above it")
        axes.set(xlabel="order", ylabel="demand")
        return _image(axes)
    last = slice(-MOST_POINTS, None)
    axes.plot(dates[last], trial.demand[last], ".", color=GREY, label="demand")
    axes.plot(dates[last], trial.orders[last], color=BLUE, linewidth=1.4, label="order")
    axes.axhline(trial.featureless, color=ORANGE, linestyle="--", label="featureless quantile")
    axes.set(ylabel="units")
    locator: Any = AutoDateLocator
    formatter: Any = ConciseDateFormatter
    axes.xaxis.set_major_locator(ticks := locator())
    axes.xaxis.set_major_formatter(formatter(ticks))
    return _image(axes)
