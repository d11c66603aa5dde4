"""Support recovery against n and D, with the budget equal to the true number of features."""

from examples.paper import summary, synthetic

GRIDS = {
    "tiny": {"n": [30, 60], "D": [8, 12]},
    "default": {"n": [100, 200, 500], "D": [100, 500]},
    "full": {"n": [100, 200, 500, 1000, 2000], "D": [100, 500, 1000, 2000]},
}
CLAIMS = [
    *(("exact", other) for other in ("local search", "greedy", "rounding", "lasso")),
    *(("greedy", other) for other in ("rounding", "lasso")),
]


def jobs(size):
    return synthetic.jobs(size, **GRIDS[size], snr=[10])


def report(frame):
    figure, axes = summary.panels(2, max(frame["n"].nunique(), frame["D"].nunique()))
    for row, (x, fixed) in zip(axes, [("n", "D"), ("D", "n")], strict=True):
        for ax, (value, part) in zip(row, frame.groupby(fixed), strict=False):
            summary.draw(ax, part, x, "FDP", f"{fixed} = {value}")
        for ax in row[frame[fixed].nunique() :]:
            ax.remove()
    tables = {
        "table": summary.means(frame, ["FDP", "NDP"], ["D", "n"]),
        "rankings": summary.rankings({"all": frame}, "FDP", CLAIMS),
        "proofs": summary.proofs(frame),
    }
    return tables, summary.with_legend(figure)
