"""The retail study: test cost by gamma and budget beside the full model, and the top features."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import joblib
import pandas as pd
from sklearn.model_selection import train_test_split

import nvjax
from examples.paper import summary, synthetic
from examples.paper.bakery import load_bakery
from examples.paper.timing import reject_interrupted
from nvjax import exact

# The paper's four gammas, and a larger one, since on Bakery the cost is still falling at 10.
GAMMAS = (0.5, 1, 5, 10, 100)
# For each size: Bakery's weeks and stores, the budgets, the splits, and the solver.
GRIDS = {
    "tiny": ((7, 2), (2, 5), 2, "local_search"),
    "default": ((13, 35), (10, 25, 50), 20, "local_search"),
    "full": ((52, 35), (50, 100, 200, 500, 800), 20, "exact"),
}
SOLVERS = ("exact", "local_search", "greedy", "rounding", "lasso")
TEST_SHARE = 0.3
TOP = 20
FULL = "full model"


@dataclass(frozen=True)
class Table:
    """Weekly features and demand. Its name changes with them, so no stale run is resumed."""

    X: pd.DataFrame
    y: pd.Series
    digest: str

    def __str__(self):
        return f"{len(self.X)}x{self.X.shape[1]}-{self.digest}"


def split_fit(table, d, gamma, split, solver, time_limit):
    """Fit on one random split. The weights returned are those of standardised features."""
    parts = train_test_split(table.X, table.y, test_size=TEST_SHARE, random_state=split)
    X, X_test, y, y_test = parts
    solver = exact.BranchAndBound(time_limit=time_limit) if solver == "exact" else solver
    model = nvjax.SparseNewsvendor(d, *synthetic.COSTS, gamma, solver, clip=False)
    if d == FULL:
        # With nothing to choose this is one fit, where greedy would grow a whole path.
        model.set_params(max_features=X.shape[1], solver="local_search")
    model.fit(X, y)
    reject_interrupted(model.solution_)
    weights = (model.coef_ * X.std(ddof=0)).iloc[model.support_]
    return {
        "cost": nvjax.mean_cost(y_test, model.predict(X_test), *synthetic.COSTS),
        "weights": {} if d == FULL else weights.to_dict(),
    }


def jobs(size, favorita=None, lagged=False, solver=None):
    shape, budgets, splits, usual_solver = GRIDS[size]
    if favorita is None:
        X, y = load_bakery(*shape, lagged)
    else:
        X, y = nvjax.datasets.load_favorita(favorita, lagged=lagged)
    table = Table(X, y, joblib.hash((list(X), X.to_numpy(), y.to_numpy()))[:8])
    limit = synthetic.EFFORT[size]["time_limit"]
    fit = partial(split_fit, table=table, solver=solver or usual_solver, time_limit=limit)
    grid = product([FULL, *(d for d in budgets if d < X.shape[1])], GAMMAS, range(splits))
    return [partial(fit, d=d, gamma=gamma, split=split) for d, gamma, split in grid]


def top_features(frame):
    """Features by their mean absolute weight over the splits, in which unused ones count as 0."""
    columns = {}
    for (d, gamma), part in frame[frame["d"] != FULL].groupby(["d", "gamma"]):
        size = pd.DataFrame(list(part["weights"])).abs().sum().nlargest(TOP)
        columns[f"d={d} gamma={gamma:g}"] = pd.Series(size.index, range(1, len(size) + 1))
    return pd.DataFrame(columns).rename_axis("rank")


def report(frame):
    cost = frame.set_index(["d", "gamma", "split"])["cost"]
    table = cost.groupby(["d", "gamma"], sort=False).agg(["mean", "std"])
    # The splits overlap, so a count of wins is given in place of an interval.
    wide = frame.pivot_table("cost", ["gamma", "split"], "d", sort=False)
    wins = wide.drop(columns=FULL).lt(wide[FULL], axis=0).groupby("gamma").sum()
    figure, ((ax,),) = summary.panels(1, 1)
    for d, own in table.groupby("d", sort=False):
        style = {"color": "black", "label": FULL} if d == FULL else {"label": f"d = {d}"}
        ax.errorbar(GAMMAS, own["mean"], own["std"], fmt="o-", markersize=4, capsize=2, **style)
    summary.log_ticks(ax, GAMMAS)
    ax.set(xlabel="gamma", ylabel="test cost", title="Mean and standard deviation over the splits")
    tables = {
        "table": table.unstack("gamma", sort=False),
        "wins-over-full": wins.T,
        "top": top_features(frame),
    }
    return tables, summary.with_legend(figure)
