"""Relative error of the weights and of the intercept, against n and the signal-to-noise ratio."""

from itertools import product

import numpy as np

from examples.paper import summary, synthetic

GRIDS = {
    "tiny": {"n": [30, 60], "D": [8], "snr": [1, 10]},
    "default": {"n": [100, 200, 500], "D": [100], "snr": [0.1, 1, 10]},
    "full": {"n": list(range(100, 1001, 100)), "D": [100], "snr": [0.1, 1, 10]},
}
# Here the paper cross-validates the Lasso's penalty, and gives it no budget.
METHODS = (*synthetic.METHODS, "lasso cv")
CLAIMS = list(product(["exact", "greedy"], ["rounding", "lasso cv"]))
METRICS = {"log10 weight error": "weight error", "log10 intercept error": "intercept error"}


def jobs(size):
    return synthetic.jobs(size, **GRIDS[size], methods=METHODS)


def report(frame):
    frame = frame.assign(**{name: np.log10(frame[plain]) for name, plain in METRICS.items()})
    figure, axes = summary.panels(2, frame["snr"].nunique())
    parts = {f"SNR {snr:g}": part for snr, part in frame.groupby("snr")}
    for row, metric in zip(axes, METRICS, strict=True):
        for ax, (title, part) in zip(row, parts.items(), strict=True):
            summary.draw(ax, part, "n", metric, title)
    tables = {
        "table": summary.means(frame, list(METRICS.values()), ["snr", "n"]),
        "rankings": summary.rankings(parts, "log10 weight error", CLAIMS),
        "proofs": summary.proofs(frame),
    }
    return tables, summary.with_legend(figure)
