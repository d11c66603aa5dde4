"""Support recovery against the budget, beside the best that each budget allows."""

from examples.paper import summary, synthetic

GRIDS = {
    "tiny": {"n": [60], "D": [8], "d": [2, 3, 5]},
    "default": {"n": [100, 500], "D": [100], "d": [4, 7, 10, 15]},
    "full": {"n": [500, 2000], "D": [100], "d": list(range(2, 21, 2))},
}
CLAIMS = [("exact", other) for other in synthetic.METHODS[1:]]


def jobs(size):
    return synthetic.jobs(size, **GRIDS[size], snr=[10])


def report(frame):
    surplus = frame["d"] - frame["informative"]
    oracle = {
        "FDP": surplus.clip(lower=0) / frame["d"],
        "NDP": (-surplus).clip(lower=0) / frame["informative"],
    }
    figure, axes = summary.panels(frame["n"].nunique(), 2)
    for row, (n, part) in zip(axes, frame.groupby("n"), strict=True):
        for ax, (metric, best) in zip(row, oracle.items(), strict=True):
            summary.draw(ax, part, "d", metric, f"n = {n}")
            ax.plot(best.groupby(frame["d"]).mean(), "--", color="grey", label="oracle")
    frame = frame.assign(distance=sum((frame[name] - best).abs() for name, best in oracle.items()))
    tables = {
        "table": summary.means(frame, ["FDP", "NDP"], ["n", "d"]),
        "distance": summary.means(frame, "distance", "n"),
        "rankings": summary.rankings({"all": frame}, "distance", CLAIMS),
        "proofs": summary.proofs(frame),
    }
    return tables, summary.with_legend(figure)
