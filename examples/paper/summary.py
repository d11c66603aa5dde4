"""Intervals, verdicts on rankings, and the look that the figures share."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy import stats

STYLES = {
    "exact": {"color": "#000000", "marker": "o", "markerfacecolor": "none", "markersize": 8},
    "local search": {"color": "#0072b2", "marker": "s"},
    "greedy": {"color": "#009e73", "marker": "^"},
    "rounding": {"color": "#e69f00", "marker": "v"},
    "lasso": {"color": "#d55e00", "marker": "D"},
    "lasso cv": {"color": "#cc79a7", "marker": "P"},
}
DATASET = ["n", "D", "snr", "trial"]


def interval(values):
    """The mean of independent values, and the ends of its 95% t interval."""
    mean = np.mean(values)
    half = stats.t.ppf(0.975, len(values) - 1) * pd.Series(values).sem()
    return mean, mean - half, mean + half


def verdict(differences):
    """Whether `differences` are below zero on average, as a claim has it."""
    mean, low, high = interval(differences)
    word = "confirmed" if high < 0 else "reversed" if low > 0 else "not resolved"
    return {"difference": mean, "low": low, "high": high, "verdict": word}


def rankings(parts, metric, pairs):
    """Test "`better` has a lower `metric` than `worse`" for each pair, on each named frame.

    Methods are paired on the same data. Fits at several budgets share their data, so they are
    averaged first.
    """
    rows = []
    for where, frame in parts.items():
        wide = frame.pivot_table(metric, DATASET, "method")
        for better, worse in pairs:
            claim = {"where": where, "claim": f"{better} < {worse}", "data sets": len(wide)}
            rows.append(claim | verdict(wide[better] - wide[worse]))
    return pd.DataFrame(rows).set_index(["where", "claim"])


def means(frame, metrics, index):
    """The mean of each metric over trials, with a column for each method."""
    return frame.pivot_table(metrics, index, "method", sort=False).sort_index()


def proofs(frame):
    """How often the exact search ended with a proof, and how often it beat local search."""
    objective = frame.pivot_table("objective", [*DATASET, "d"], "method")
    improved = objective["exact"] < objective["local search"] * (1 - 1e-6)
    exact = frame[frame["method"] == "exact"].set_index([*DATASET, "d"]).assign(improved=improved)
    return exact.groupby("snr").agg(
        fits=("proven", "size"),
        proven=("proven", "sum"),
        median_gap=("gap", "median"),
        beat_local_search=("improved", "sum"),
    )


def panels(rows, columns):
    """A figure, and its axes as a matrix."""
    figure = Figure(figsize=(max(3.1 * columns, 7.5), 2.5 * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def log_ticks(ax, values):
    """A logarithmic horizontal axis with a tick at each of `values`."""
    ax.set_xscale("log")
    ax.set_xticks(sorted(set(values)), [str(value) for value in sorted(set(values))])
    ax.xaxis.set_minor_locator(NullLocator())


def draw(ax, frame, x, metric, title):
    """Each method's mean of `metric` against `x`, with bars of one standard error."""
    for method, own in frame.groupby("method", sort=False):
        by_x = own.groupby(x)[metric].agg(["mean", "sem"])
        style = {"markersize": 4, "linewidth": 1, "capsize": 2} | STYLES[method]
        ax.errorbar(by_x.index, by_x["mean"], by_x["sem"], label=method, **style)
    if x == "d":
        ax.set_xticks(frame[x].unique())
    else:
        log_ticks(ax, frame[x])
    ax.set(xlabel="budget d" if x == "d" else x, ylabel=metric, title=title)


def with_legend(figure):
    """`figure` with its first panel's legend underneath."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return figure
