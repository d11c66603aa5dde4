"""How good a policy's orders were on rows whose demand is known."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from nvjax.core.arrays import Floats
from nvjax.tables.saved import Saved


class Score(Saved):
    """Means over the scored rows.

    Attributes:
        rows: How many rows were scored.
        demand: Their mean demand, with returns counted as zero.
        cost: The mean cost of the policy's orders.
        featureless_cost: That of always ordering the training demand's critical quantile.
        service_level: The share of rows whose order covered all demand.
        fill_rate: The share of units demanded that the orders covered.
    """

    rows: int = Field(ge=1)
    demand: float = Field(ge=0)
    cost: float = Field(ge=0)
    featureless_cost: float = Field(ge=0)
    service_level: float
    fill_rate: float

    @property
    def saving(self) -> float | None:
        """The share of the featureless cost that the policy saves; None if that cost is zero."""
        return 1 - self.cost / self.featureless_cost if self.featureless_cost else None

    def figures(self) -> dict[str, float | None]:
        """The fields and the saving, by name."""
        return {**self.model_dump(), "saving": self.saving}


def score(demand: Floats, orders: Floats, featureless: float, costs: tuple[float, float]) -> Score:
    """Score `orders`, and the constant order `featureless`, at a shortage and a holding cost."""
    # The metrics load JAX, which ordering from a saved policy does without.
    from nvjax.learning import metrics

    return Score(
        rows=len(demand),
        demand=float(np.maximum(demand, 0).mean()),
        cost=metrics.mean_cost(demand, orders, *costs),
        featureless_cost=metrics.mean_cost(demand, featureless, *costs),
        service_level=metrics.service_level(demand, orders),
        fill_rate=metrics.fill_rate(demand, orders),
    )


def pooled(scores: Sequence[Score]) -> Score | None:
    """The score of all their rows together; None if there are none."""
    if len(scores) <= 1:
        return scores[0] if scores else None
    rows = np.array([each.rows for each in scores])
    units = rows * np.array([each.demand for each in scores])
    weights = dict.fromkeys(("demand", "cost", "featureless_cost", "service_level"), rows)
    weights["fill_rate"] = units if units.any() else rows
    means = {
        name: float(np.average([getattr(each, name) for each in scores], weights=weight))
        for name, weight in weights.items()
    }
    return Score(rows=int(rows.sum()), **means)
