"""The recent demand that a rule of version 1 holds."""

from typing import Self

from pydantic import NaiveDatetime, model_validator

from nvjax.tables.saved import Saved


class LagHistory(Saved):
    """The last of the training demand, as far back as a rule's lags reach.

    Attributes:
        dates: A date in each record's period.
        demand: Each record's demand.
        slots: Each record's value in the recipe's `slot` column; empty if there is none.
    """

    dates: tuple[NaiveDatetime, ...] = ()
    demand: tuple[float, ...] = ()
    slots: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len(self.demand) != len(self.dates) or len(self.slots) not in (0, len(self.dates)):
            raise ValueError("dates, demand and slots must be equally long")
        return self

    def check_slots(self, slot_column: str | None) -> None:
        """Refuse a history that does not go with its recipe's slot column."""
        if self.dates and bool(self.slots) != (slot_column is not None):
            raise ValueError("the history has slots exactly if the recipe has a slot column")
