"""The rates of Theorem 4 and its corollaries: error, excess cost and recovery against n."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from examples.paper import summary, synthetic

# For each size: the sample sizes, the trials at each, and the rest of a setting.
GRIDS = {
    "tiny": ([20, 40, 60], 2, {"D": 8, "d": 3, "time_limit": 5}),
    "default": ([125, 250, 500, 2000, 8000], 20, {"D": 30, "d": 5, "time_limit": 10}),
    "full": ([125 * 2**k for k in range(9)], 100, {"D": 100, "d": 10, "time_limit": 1800}),
}
SNRS = (1, 10)
# The theorem lets `1 / (2 gamma)` be any constant times `sqrt(d log(e D / d) / n)`.
RIDGE_CONSTANT = 0.1
SLOPES = {"error": -0.5, "excess cost": -1.0}


def estimate(n, D, d, snr, trial, time_limit):
    data = synthetic.sample(n, D, d, snr, trial)
    gamma = 1 / (2 * RIDGE_CONSTANT * np.sqrt(d * np.log(np.e * D / d) / n))
    solution = synthetic.search(synthetic.problem_of(data, gamma), d, time_limit)
    return synthetic.scores(data, solution)


def jobs(size):
    sizes, trials, rest = GRIDS[size]
    grid = product(sizes, SNRS, range(trials))
    return [partial(estimate, n=n, snr=snr, trial=trial, **rest) for n, snr, trial in grid]


def slope(frame, metric):
    """The least-squares slope of `log metric` on `log n` over all trials, with a 95% interval."""
    line = stats.linregress(np.log(frame["n"]), np.log(frame[metric]))
    half = stats.t.ppf(0.975, len(frame) - 2) * line.stderr
    return {"slope": line.slope, "low": line.slope - half, "high": line.slope + half}


def _by_n(frame):
    table = frame.assign(recovered=frame["NDP"] == 0).groupby(["snr", "n"])
    table = table.agg(
        **{metric: (metric, stats.gmean) for metric in SLOPES},
        trials=("trial", "size"),
        proven=("proven", "sum"),
        recovered=("recovered", "sum"),
    )
    counts = zip(table["recovered"], table["trials"], strict=True)
    table[["low", "high"]] = [stats.binomtest(*pair).proportion_ci() for pair in counts]
    return table


def report(frame):
    table = _by_n(frame)
    figure, ((*rates, recovery),) = summary.panels(1, 3)
    for snr in SNRS:
        own = table.loc[snr]
        for ax, (metric, expected) in zip(rates, SLOPES.items(), strict=True):
            ax.plot(own[metric], "o-", markersize=4, label=f"SNR {snr}")
            guide = own[metric].iloc[-1] * (own.index / own.index[-1]) ** expected
            label = "the theory's slope" if snr == SNRS[-1] else None
            ax.plot(own.index, guide, "--", color="grey", label=label)
            ax.set(yscale="log", title=f"{metric}, geometric mean")
            ax.tick_params(which="minor", labelleft=False)
        share = own["recovered"] / own["trials"]
        bars = [share - own["low"], own["high"] - share]
        recovery.errorbar(own.index, share, bars, fmt="o-", markersize=4, capsize=2)
    recovery.set(title="share with the true support")
    for ax in figure.axes:
        summary.log_ticks(ax, frame["n"])
        ax.set(xlabel="n")
    slopes = pd.DataFrame(
        {"metric": metric, "snr": snr, "theory": expected} | slope(part, metric)
        for (metric, expected), (snr, part) in product(SLOPES.items(), frame.groupby("snr"))
    )
    tables = {"table": table, "slopes": slopes.set_index(["metric", "snr"])}
    return tables, summary.with_legend(figure)
