"""The work of `nvjax demo`."""

import numpy as np
import pandas as pd

from nvjax.cli.cache import use_compilation_cache
from nvjax.core.problem import Problem
from nvjax.datasets.yaz import load_yaz
from nvjax.learning.metrics import mean_cost
from nvjax.learning.pipeline import TrainingSet, gamma_unit
from nvjax.tables.api import fit_policy
from nvjax.tables.demand.series import DemandSeries
from nvjax.tables.features.generation import generate_recipe
from nvjax.tables.features.sources import FeatureOptions
from nvjax.tables.fitting.training_rows import SCALER
from nvjax.tables.policy.summary import aligned, amount, needs_sentence, percent, rule_text

SHORTAGE_COST, HOLDING_COST = COSTS = 2.0, 1.0
# Given, not cross-validated, so that the first run has little to compile.
MAX_FEATURES = 8
TRAINING_SHARE = 0.75
# In units of `gamma_unit`. Hundreds of features need a far stronger ridge than a few do.
FULL_MODEL_GAMMAS = (0.003, 0.02, 0.15)


def _full_model_cost(sales: pd.DataFrame, cut: int) -> float:
    """The held-out cost of a rule on every feature, its ridge chosen on the last training days."""
    recipe, _ = generate_recipe(DemandSeries(sales[:cut], "demand", "date"), FeatureOptions())
    features, demand = recipe.build(sales, strict=False), sales["demand"].to_numpy(float)

    def cost(gamma: float, start: int, stop: int) -> float:
        """Of the rows from `start` to `stop`. Weights hide them, so all fits have one shape."""
        weight = features.complete[:cut] & (np.arange(cut) < start)
        problem = Problem(features.matrix[:cut], demand[:cut], *COSTS, sample_weight=weight)
        training = TrainingSet([problem], np.arange(width := problem.n_features), SCALER)
        (solution,) = training.fit([width], [gamma * gamma_unit(problem)], "local_search")
        orders = solution.predict(features.matrix[start:stop])
        return float(mean_cost(demand[start:stop], np.maximum(orders, 0), *COSTS))

    best = min(FULL_MODEL_GAMMAS, key=lambda gamma: cost(gamma, round(TRAINING_SHARE * cut), cut))
    return cost(best, cut, len(sales))


def run(item: str) -> None:
    """Fit on the first three quarters of a Yaz item, and score the last beside two baselines."""
    use_compilation_cache()
    sales = load_yaz(item)
    cut = round(TRAINING_SHARE * len(sales))
    print(
        f"Daily demand for {item} at Yaz, a restaurant in Stuttgart.\n"
        f"A portion too few costs {SHORTAGE_COST:g}, and one too many {HOLDING_COST:g}. "
        f"Learning from the first {cut} days...\n",
        flush=True,
    )
    policy = fit_policy(
        sales[:cut],
        "demand",
        date="date",
        shortage_cost=SHORTAGE_COST,
        holding_cost=HOLDING_COST,
        max_features=MAX_FEATURES,
        gamma="auto",
        holdout=0,
    )
    rule, scores = policy.rules[0], policy.evaluate(sales[cut:]).iloc[0]
    print(f"{rule_text(rule)}\n\n{needs_sentence(policy.columns, policy.rules)}\n", flush=True)
    lines = [
        ("this rule", len(rule.coefficients), scores["cost"]),
        ("featureless quantile", 0, scores["featureless_cost"]),
        ("full model, tuned ridge", rule.training.candidates, _full_model_cost(sales, cut)),
    ]
    rows = [
        [name, str(size), amount(cost), percent(1 - cost / scores["featureless_cost"])]
        for name, size, cost in lines
    ]
    heading = [f"The last {len(sales) - cut} days, held out", "features", "cost a day", "saving"]
    print("\n".join(aligned([heading, *rows])))
