"""Cross-validate gamma and the number of features for a restaurant's steak, and draw the result.

The figure goes to results/sweep.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import TimeSeriesSplit

import nvjax

days = nvjax.datasets.load_yaz("steak")
weekdays = pd.get_dummies(days["date"].dt.day_name())
lags = pd.DataFrame({f"demand {k} days before": days["demand"].shift(k) for k in range(1, 15)})
X = pd.concat([days.drop(columns=["date", "demand"]), weekdays, lags], axis=1).dropna()

problem = nvjax.Problem(X, days["demand"][X.index], shortage_cost=2, holding_cost=1)
result = nvjax.sweep(problem, [3, 10, 30, 100], 11, cv=TimeSeriesSplit(4), standardise=True)

print("best:", result.best)
print("simplest within a standard error:", result.one_standard_error)
print("share of folds that chose each feature:")
print(pd.Series(result.frequency(), X.columns).nlargest(result.best.size).to_string())

figure, axes = plt.subplots(3, figsize=(8, 10), layout="constrained")
result.plot_cost(axes[0])
result.plot_map(axes[1])
result.plot_path(names=X.columns, ax=axes[2])
Path("results").mkdir(exist_ok=True)
figure.savefig("results/sweep.png", dpi=100)
