"""Which data are worth buying for a restaurant's steak? Each source gets a spline of its own.

The prices are made up. The figure goes to results/sources.png.
"""

from pathlib import Path

import pandas as pd
from sklearn.model_selection import TimeSeriesSplit
from sklearn.preprocessing import SplineTransformer

import nvjax

days = nvjax.datasets.load_yaz("steak").query("is_closed == 0")
days["recent sales"] = days["demand"].shift().rolling(28).mean()
days = days.dropna()

bases = {"weekday": pd.get_dummies(days["date"].dt.day_name()), "holidays": days[["is_holiday"]]}
for name in ("recent sales", "temperature", "sunshine", "clouds", "rain", "wind"):
    spline = SplineTransformer(n_knots=3, degree=2, include_bias=False)
    bases[name] = pd.DataFrame(spline.fit_transform(days[[name]]), index=days.index)
X = pd.concat(bases, axis=1)

prices = {"weekday": 0, "holidays": 1, "recent sales": 1}
prices |= dict.fromkeys(["temperature", "sunshine", "clouds", "rain", "wind"], 2)
sources = nvjax.Sources(X.columns.get_level_values(0), limit=6, prices=prices)
problem = nvjax.Problem(X, days["demand"], shortage_cost=2, holding_cost=1, gamma=10)
frontier = nvjax.source_frontier(
    problem, sources, cv=TimeSeriesSplit(4, max_train_size=360, test_size=90), standardise=True
)

print(frontier.to_frame().round(2).to_string(index=False))
print("the lowest held-out cost:", frontier.best.solution.sources)
print("the cheapest within a standard error:", frontier.one_standard_error.solution.sources)

Path("results").mkdir(exist_ok=True)
frontier.plot().figure.savefig("results/sources.png", dpi=100)
