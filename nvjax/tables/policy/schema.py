"""What a policy knows about its table, whichever rule a series uses."""

from collections.abc import Iterable, Sequence
from typing import Self

from pydantic import model_validator

from nvjax.core.arrays import Flags
from nvjax.tables.columns import TypedColumns, spelt
from nvjax.tables.demand.closures import Closure, closed_rows, closures_in
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.public_holidays import HolidayCalendar
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.fixed_columns import find_fixed_columns
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.saved import Saved


class TableSchema(Saved):
    """The columns and the periods of the training table, and how later tables are read.

    Attributes:
        target: The demand column.
        date: The date column, if there is one.
        by: The columns that tell series apart.
        clock: The periods. Where series are spaced differently, each rule has its own too.
        closures: What marks a row as closed, in any series.
        holidays: The public holidays that are added to the columns.
        conventions: How the training file was written.
        shape: How its rows were made tidy; None in a policy that began as version 1.
    """

    target: str
    date: str | None
    by: tuple[str, ...]
    clock: Clock | None
    closures: tuple[Closure, ...] = ()
    holidays: HolidayCalendar | None = None
    conventions: Conventions = Conventions()
    shape: TableShape | None = None

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if (self.date is None) != (self.clock is None):
            raise ValueError("date and clock go together")
        shape = self.shape
        if shape and (shape.target, shape.date, shape.by) != (self.target, self.date, self.by):
            raise ValueError("the shape has another target, date or keys than the policy")
        return self

    @property
    def sold_out(self) -> str | None:
        """The column that is true where demand was at least the sales."""
        return self.shape.sold_out if self.shape else None

    def closed_in(self, rows: TypedColumns) -> Flags:
        """The rows that a closure marks. One whose column the table lacks marks none."""
        return closed_rows(rows, closures_in(rows, self.closures))

    def check_recipe(self, recipe: Recipe) -> None:
        """Refuse a recipe that was made for another table."""
        if recipe.target != self.target or recipe.date != self.date:
            raise ValueError("a recipe has another target or date than the policy")
        region = self.holidays.region if self.holidays else None
        if recipe.holidays not in (None, region):
            raise ValueError("a recipe has other holidays than the policy")


def with_fixed_columns(
    shape: TableShape,
    tables: Sequence[DemandTable],
    recipes: Iterable[Recipe],
    amounts: Sequence[str],
) -> TableShape:
    """The shape, with those of the recipes' columns and `amounts` that a series or a date gives."""
    names = [name for recipe in recipes for name in recipe.source_columns]
    # A column of closed periods is the user's to give, however regular those were.
    names = [name for name in names if name not in shape.role_columns]
    names += [spelt(tables[0].rows.table, name) for name in amounts]
    fixed = find_fixed_columns([table.rows for table in tables], names, shape.by)
    return shape.model_copy(update={"fixed_columns": fixed})


def closures_of(recipes: Iterable[Recipe]) -> tuple[Closure, ...]:
    """Each closure of some recipes, once."""
    return tuple(dict.fromkeys(closure for recipe in recipes for closure in recipe.closures))
