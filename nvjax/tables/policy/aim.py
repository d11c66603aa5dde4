"""What orders are made and scored for: the costs, the packs, and any capacity that they share."""

from dataclasses import dataclass
from typing import NamedTuple

from nvjax.tables.amounts import CAPACITY, CAPACITY_USE, Amount, AmountKind, columns_among
from nvjax.tables.errors import TableError
from nvjax.tables.policy.costs import Costs, GivenCosts
from nvjax.tables.policy.pack_sizes import Packs


@dataclass(frozen=True)
class Capacity:
    """A limit on each date's orders together.

    Attributes:
        limit: None if there is none.
        uses: What one unit takes of it; 1 by default.
        within: The columns that tell apart the groups of rows that each have such a limit.
    """

    limit: Amount | None = None
    uses: Amount | None = None
    within: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.limit is None and (self.uses is not None or self.within):
            raise TableError("--uses and --within describe a --capacity, which is not given")
        if self.limit is not None:
            object.__setattr__(self, "limit", CAPACITY.checked(self.limit))
        if self.uses is not None:
            object.__setattr__(self, "uses", CAPACITY_USE.checked(self.uses))

    @property
    def kinds(self) -> dict[str, AmountKind]:
        """The kind of each of its amounts that is a column."""
        return columns_among({CAPACITY: self.limit, CAPACITY_USE: self.uses})


class Aim(NamedTuple):
    """The aim of a fit, or of one use of a policy."""

    costs: Costs
    packs: Packs = Packs()
    capacity: Capacity = Capacity()

    @property
    def amounts(self) -> dict[str, AmountKind]:
        """The kind of each column of amounts that it reads."""
        return self.capacity.kinds | self.packs.kinds | self.costs.columns.kinds

    @property
    def columns(self) -> tuple[str, ...]:
        """All the columns that it reads."""
        return (*self.amounts, *self.capacity.within)


class GivenAim(NamedTuple):
    """What a user asks of a saved policy, in place of what it was fitted for."""

    costs: GivenCosts = GivenCosts()
    packs: Packs = Packs()
    capacity: Capacity = Capacity()

    def over(self, saved: Aim) -> Aim:
        """The aim, with what is not given taken from the `saved` one."""
        return Aim(self.costs.resolved(saved.costs), self.packs.over(saved.packs), self.capacity)
