"""What a policy needs, beyond its rule for the target, to order with a lead time."""

from pydantic import Field

from nvjax.tables.policy.rule import SharedRule
from nvjax.tables.saved import Saved


class LeadTime(Saved):
    """The order is the target less the stock that is expected at its arrival, and at least zero.

    Attributes:
        quantile: The quantile of the arrival period's demand that the policy's rules estimate.
        earlier: For each period before the arrival, from the current one on, the rule for the
            median of its demand.
        demand_factor: Those medians times this are the demand that is expected.
        target_factor: The quantile times this is the target.
        constant_columns: The columns of those rules that never change within a series.
        service_level: If one was asked for, the level that the simulation reached.
    """

    quantile: float = Field(gt=0, lt=1)
    earlier: tuple[SharedRule, ...]
    demand_factor: float = Field(default=1.0, gt=0)
    target_factor: float = Field(default=1.0, gt=0)
    constant_columns: tuple[str, ...] = ()
    service_level: float | None = None

    @property
    def periods(self) -> int:
        """How many periods after an order it can be sold."""
        return len(self.earlier)
