"""What a user says about a table's layout, checked before the table is read."""

from dataclasses import dataclass
from typing import get_args

from nvjax.tables.columns import fold
from nvjax.tables.demand.roles import PRODUCT, GivenColumns
from nvjax.tables.demand.tidying.ignored import GivenDays, day_ranges
from nvjax.tables.demand.tidying.shape import Absent, Per, TableShape
from nvjax.tables.errors import TableError, check_option, quote
from nvjax.tables.files.calendar_words import WEEKDAYS
from nvjax.tables.files.read_options import LOG_MINUTES, DateOrder


@dataclass(frozen=True, kw_only=True)
class PeriodOptions:
    """How rows become periods. `TableShape` describes the fields."""

    per: Per | None = None
    count: bool = False
    absent: Absent | None = None
    week_start: str | None = None
    date_order: DateOrder | None = None
    ignore: GivenDays | None = ()

    def __post_init__(self) -> None:
        is_known = self.per in (None, *get_args(Per))
        check_option(is_known, "--per", "row, hour, day, week or month", self.per)
        is_known = self.absent in (None, *get_args(Absent))
        check_option(is_known, "--absent", "zero, closed or unknown", self.absent)
        if self.count and self.per in (None, "row"):
            raise TableError("--count counts the rows of each period, so it needs --per")
        if self.first_weekday is not None and self.per != "week":
            raise TableError("--week-start says how days are summed, so it needs --per week")

    @property
    def first_weekday(self) -> int | None:
        """The number of the day `week_start`, with 0 for Monday."""
        if self.week_start is None:
            return None
        numbers = {name.lower(): number for number, name in enumerate(WEEKDAYS)}
        numbers |= {name[:3]: number for name, number in numbers.items()}
        name = fold(self.week_start)
        check_option(name in numbers, "--week-start", "a day such as sunday", self.week_start)
        return numbers[name]


def requested_shape(columns: GivenColumns, periods: PeriodOptions) -> TableShape:
    """The conventions that were asked for. Where rows are summed, no row means no sale."""
    roles = columns.roles()
    if periods.count and columns.product_columns:
        raise TableError("--count makes one column of demand, so --target cannot name several")
    if columns.product_columns and roles.by.count(PRODUCT) > 1:
        raise TableError(
            f"several --target columns make a column {quote(PRODUCT)}; rename the one in --by"
        )
    shape = TableShape(
        **dict(roles),
        product_columns=columns.product_columns,
        date_parts=columns.date_parts,
        date_order=periods.date_order,
        per=periods.per,
        count=bool(periods.count),
        absent=periods.absent,
        week_start=periods.first_weekday,
        ignored=day_ranges(periods.ignore),
        time_step=60 * LOG_MINUTES,
        plain_cells=True,
    )
    if shape.is_summed and shape.absent is None:
        return shape.model_copy(update={"absent": "zero"})
    return shape
