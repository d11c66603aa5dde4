"""What a unit too few and a unit too many cost."""

from typing import Self

from pydantic import Field

from nvjax.tables.saved import Saved


class Costs(Saved):
    """The costs that a policy is fitted and scored at.

    Attributes:
        shortage: The cost of each unit ordered too few.
        holding: The cost of each unit ordered too many.
        service_level: The service level that was asked for in place of the costs, if one was.
    """

    shortage: float = Field(gt=0)
    holding: float = Field(gt=0)
    service_level: float | None = Field(default=None, gt=0, lt=1)

    @classmethod
    def for_service_level(cls, share: float) -> Self:
        """The costs whose critical quantile is `share`, with a holding cost of 1."""
        return cls(shortage=float(share / (1 - share)), holding=1.0, service_level=float(share))

    @property
    def share(self) -> float:
        """The critical quantile: the share of periods that the cheapest order covers."""
        return self.shortage / (self.shortage + self.holding)

    @property
    def pair(self) -> tuple[float, float]:
        """The shortage cost and the holding cost."""
        return self.shortage, self.holding
