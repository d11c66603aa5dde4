"""Out-of-sample cost against n and against the budget."""

from itertools import product

from examples.paper import budget, estimation, summary, synthetic

CLAIMS = list(product(["exact", "greedy"], ["rounding", "lasso"]))


def jobs(size):
    by_n = estimation.GRIDS[size]
    # The fits at the true budget are among the first jobs already.
    true_budget = synthetic.EFFORT[size]["informative"]
    budgets = [d for d in budget.GRIDS[size]["d"] if d != true_budget]
    by_d = by_n | {"n": by_n["n"][-1:], "d": budgets}
    return synthetic.jobs(size, **by_n) + synthetic.jobs(size, **by_d)


def report(frame):
    figure, axes = summary.panels(2, frame["snr"].nunique())
    largest, parts = frame["n"].max(), {}
    for (top, bottom), (snr, part) in zip(axes.T, frame.groupby("snr"), strict=True):
        name, by_n = f"SNR {snr:g}", part.query("d == informative")
        summary.draw(top, by_n, "n", "cost", f"{name}, d = {by_n['d'].iloc[0]}")
        summary.draw(bottom, part[part["n"] == largest], "d", "cost", f"{name}, n = {largest}")
        for ax in (top, bottom):
            least = (part["cost"] - part["excess cost"]).mean()
            ax.axhline(least, linestyle="--", color="grey", label="true policy")
        parts |= {f"{name}, true d": by_n, f"{name}, smaller d": part.query("d < informative")}
    tables = {
        "table": summary.means(frame, "cost", ["snr", "n", "d"]),
        "rankings": summary.rankings(parts, "cost", CLAIMS),
        "proofs": summary.proofs(frame),
    }
    return tables, summary.with_legend(figure)
