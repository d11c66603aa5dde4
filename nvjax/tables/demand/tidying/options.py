"""What a user says about a table's layout, checked before the table is read."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from nvjax.tables.columns import fold
from nvjax.tables.demand.roles import PRODUCT, GivenColumns
from nvjax.tables.demand.tidying.shape import Absent, DayRange, Per, TableShape
from nvjax.tables.errors import TableError, check_option, quote
from nvjax.tables.files.calendar_words import WEEKDAYS
from nvjax.tables.files.read_options import LOG_MINUTES, DateOrder

# Days as a user gives them: texts such as "2020-03-15..2020-05-01" or "2020-12-24", or dates.
GivenDays = str | datetime.date | Sequence[str | datetime.date]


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


def _day_range(text: str) -> DayRange:
    first, separator, last = text.partition("..")
    try:
        first_day = datetime.date.fromisoformat(first.strip())
        last_day = datetime.date.fromisoformat(last.strip()) if separator else first_day
    except ValueError as error:
        raise TableError(
            "--ignore must be a date or a range of dates, such as 2020-03-15..2020-05-01, "
            f"not {quote(text)}"
        ) from error
    if last_day < first_day:
        raise TableError(f"--ignore {quote(text)} ends before it starts")
    return DayRange(first=first_day, last=last_day)


def day_ranges(given: GivenDays | None) -> tuple[DayRange, ...]:
    """The ranges that `--ignore` names. A text may list several, with commas between them."""
    if given is None:
        return ()
    entries = given if isinstance(given, list | tuple) else [given]
    texts: list[str] = []
    for entry in entries:
        if isinstance(entry, datetime.date):
            texts.append(entry.isoformat().partition("T")[0])
        else:
            texts += str(entry).split(",")
    return tuple(map(_day_range, texts))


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
