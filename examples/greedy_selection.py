"""Choose 5 of 200 features, then ask how far from optimal the choice can be, and prove it."""

import nvjax
from nvjax import exact

data = nvjax.datasets.make_synthetic(rows=250, features=200, informative=5, snr=10)
problem = nvjax.Problem(data.X, data.y, shortage_cost=2, holding_cost=1, gamma=5)

greedy = nvjax.solve(problem, max_features=5, solver=nvjax.Greedy(), bound=True)
for feature, objective in zip(greedy.path.order, greedy.path.objectives, strict=True):
    print(f"feature {feature} enters, and the objective falls to {objective:.4f}")
print(f"The relaxation proves this within {greedy.gap:.1%} of the best.")

best = nvjax.solve(problem, max_features=5, solver=exact.BranchAndBound(time_limit=60))
print(f"Branch and bound: {best.status} at {best.objective:.4f}, with {best.support}.")
print(f"Demand truly depends on {data.support}.")
