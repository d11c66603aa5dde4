"""What every kind of term provides. A feature is one term, or the product of two."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Protocol

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.columns import TypedColumns, name_key
from nvjax.tables.demand.grid import Signal
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.row_levels import RowLevels
from nvjax.tables.saved import Saved


class PastMeans(Protocol):
    """The past demand of some rows. It is their `RowLevels`, but for a rule of version 1."""

    def mean(self, nearest: int, farthest: int) -> Floats:
        """The mean demand from `farthest` to `nearest` periods before each row."""


class TermInputs(NamedTuple):
    """The rows to compute a term for, and where their past demand is found."""

    rows: TypedColumns
    past: PastMeans | None = None


class BaseTerm(Saved):
    """A kind of term. Its fields are saved in the policy file, beside a `kind` that names it."""

    is_indicator: ClassVar[bool] = False
    uses_date: ClassVar[bool] = True

    @abstractmethod
    def name(self, target: str, clock: Clock | None) -> str:
        """The term in a planner's words."""

    def short_name(self, target: str, clock: Clock | None) -> str:
        """Its name where a rule is printed, which leaves out what goes without saying."""
        return self.name(target, clock)

    @abstractmethod
    def values(self, inputs: TermInputs) -> Floats | Flags:
        """The term's value in each row."""

    @property
    def source(self) -> str | None:
        """The column that it reads, other than the date and the demand."""
        return None

    @property
    def signals(self) -> tuple[Signal, ...]:
        """The columns whose past values it reads."""
        return ()

    @property
    def columns(self) -> list[str]:
        """Its `source` and the columns of its `signals`, with repeats."""
        source = [] if self.source is None else [self.source]
        return source + [signal.column for signal in self.signals]

    @property
    def lags(self) -> tuple[int, int] | None:
        """How many periods back the nearest and the farthest demand lie that it reads."""
        return None

    def belongs_to(self, name: str) -> bool:
        """Whether it is one of the group of terms that `--keep name` stands for."""
        return self.source is not None and name_key(self.source) == name_key(name)

    def notes(self, rows: TypedColumns) -> Iterator[str]:
        """What the user should know about its values in these rows."""
        return iter(())


class ColumnTerm(BaseTerm):
    """A kind of term that is computed from one column."""

    uses_date: ClassVar[bool] = False
    kind: str
    column: str

    @property
    def source(self) -> str:
        return self.column


class GridTerm(BaseTerm):
    """A kind of term that is computed from the grid of a series' past."""

    reads_demand: ClassVar[bool] = True

    @abstractmethod
    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats | Flags:
        """The term's value in each row."""

    @abstractmethod
    def words(self, target: str, clock: Clock) -> str:
        """The term in a planner's words."""

    def short_words(self, target: str, clock: Clock) -> str:
        """Its `short_name`."""
        return self.words(target, clock)

    def values(self, inputs: TermInputs) -> Floats | Flags:
        assert isinstance(inputs.past, RowLevels)
        return self.on_grid(inputs.rows, inputs.past)

    def name(self, target: str, clock: Clock | None) -> str:
        assert clock is not None
        return self.words(target, clock)

    def short_name(self, target: str, clock: Clock | None) -> str:
        assert clock is not None
        return self.short_words(target, clock)
