"""What a series offers to make features from: its calendar, and each column that is of use."""

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Floats, Integers
from nvjax.tables.columns import as_numbers, get_column
from nvjax.tables.defaults import MAX_CELLS, MAX_GENERATED
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.roles import Names
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import check_count, check_option

CalendarPart = Literal["weekday", "month", "hour"]
# A weight fitted on fewer rows than this is noise.
MIN_ROWS = 5
# Text with more categories than this is taken for identifiers or free text.
MAX_CATEGORIES = 100
# Whole numbers with at most this many values may be codes; the hours of a day just fit.
MAX_CODES = 24
# Fewer distinct values than this are too few to be told from identifiers.
MIN_IDENTIFIERS = 20
# A pattern counts if this share of the rows follow it, as when row numbers rise by a fixed step.
MOSTLY = 0.9
# A column repeats the calendar if it does so on this share of rows, which allows for typos.
CALENDAR_AGREEMENT = 0.99
# Months need most of a year behind them, or the months to come would all be unseen.
DAYS_FOR_MONTHS = 330
# Over less than a quarter, a trend cannot be told from a passing swing.
DAYS_FOR_TREND = 90
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\s_-])id)$|[a-z]I[dD]$")


@dataclass(frozen=True, kw_only=True)
class FeatureOptions:
    """The arguments of `fit_policy` that shape the candidate features.

    Attributes:
        keep_may_lack: Whether to pass over a kept feature that the table does not give, as a part
            of a table may not.
        barred: The columns that have not earned a place, and give no candidates.
    """

    horizon: int = 1
    keep: Names = ()
    products: bool = True
    past_demand: bool = True
    outliers: str = "cap"
    max_generated: int = MAX_GENERATED
    max_cells: int = MAX_CELLS
    keep_may_lack: bool = False
    barred: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        check_count("--horizon", self.horizon, 1)
        check_count("--max-generated", self.max_generated, 1)
        check_count("--max-cells", self.max_cells, 1)
        check_option(self.outliers in ("cap", "keep"), "--outliers", "cap or keep", self.outliers)


class SourceColumn(NamedTuple):
    """How a column is used: as a number, by an indicator for each of some categories, or both."""

    is_number: bool
    categories: list[str]


class TermSources:
    """What each kind of term proposes its terms from.

    Attributes:
        calendar: The weekday, month and hour of each row, as far as the dates can tell them apart.
        columns: The columns that are of use.
        past_only: Those that are of use, but only with a lag.
        left_out: The reason why each other column is not.
    """

    def __init__(self, table: DemandTable, options: FeatureOptions) -> None:
        self.table = table
        self.options = options
        self.real_dates = table.real_dates
        self.periods_spanned = int(np.ptp(table.periods)) + 1
        self.days_spanned = 0
        self.calendar: dict[CalendarPart, Integers] = {}
        if table.clock is not None:
            self._read_calendar(table.rows.dates, table.clock)
        self.columns: dict[str, SourceColumn] = {}
        self.past_only: dict[str, SourceColumn] = {}
        self.left_out: dict[str, str] = {}
        for name in (*table.sources, *table.roles.past_only):
            use = self._use_of(name)
            if isinstance(use, str):
                self.left_out[name] = use
            elif name in options.barred:
                continue
            elif name in table.roles.past_only:
                self.past_only[name] = use
            else:
                self.columns[name] = use

    def _read_calendar(self, dates: Dates, clock: Clock) -> None:
        self.days_spanned = int((dates.max() - dates.min()) // np.timedelta64(1, "D"))
        if clock.per_week > 1:
            self.calendar["weekday"] = calendar_part(dates, "weekday")
        if self.days_spanned >= DAYS_FOR_MONTHS and self.real_dates:
            self.calendar["month"] = calendar_part(dates, "month")
        if len(np.unique(dates)) > len(np.unique(dates.astype("datetime64[D]"))):
            self.calendar["hour"] = calendar_part(dates, "hour")

    def _use_of(self, name: str) -> SourceColumn | str:
        """How to use a column, or the reason to leave it out."""
        column = get_column(self.table.rows.table, name)
        if column.dtype == object:
            column = column.infer_objects()
        if column.dtype.kind in "Mm":
            return "it holds dates or times, and is not the --date column"
        if column.dtype.kind in "biuf":
            return self._use_of_numbers(name)
        count = column.nunique()
        if count > min(MAX_CATEGORIES, max(MIN_IDENTIFIERS, len(column) / 2)):
            if pd.to_numeric(column.dropna(), errors="coerce").notna().mean() >= MOSTLY:
                # A typo among numbers must not cost the whole column: this names the cell.
                as_numbers(column)
            return f"its {count:,} different values look like identifiers or free text"
        return self._use_of_categories(name, is_number=False)

    def _use_of_numbers(self, name: str) -> SourceColumn | str:
        numbers = self.table.rows.numbers(name)
        distinct = np.unique(numbers[~np.isnan(numbers)])
        varies = len(distinct) > 1
        if (distinct == np.round(distinct)).all():
            reason = self._counts_something_else(name, distinct)
            if reason:
                return reason
            may_be_codes = 2 < len(distinct) <= MAX_CODES
            if may_be_codes:
                return self._use_of_categories(name, is_number=True)
        if len(distinct) and np.isnan(numbers).sum() >= MIN_ROWS:
            return SourceColumn(is_number=varies, categories=[""])
        return SourceColumn(is_number=True, categories=[]) if varies else "it never changes"

    def _use_of_categories(self, name: str, *, is_number: bool) -> SourceColumn | str:
        codes, labels = self.table.rows.labels(name)
        if len(labels) == 1:
            return "it never changes"
        for part, values in self.calendar.items():
            if _same_groups(codes, values):
                return f"the {part} is taken from the date"
        counts = np.bincount(codes)
        # Of two categories, the indicator of the rarer says everything.
        chosen = [int(counts.argmin())] if len(labels) == 2 else range(len(labels))
        common = [labels[code] for code in chosen if counts[code] >= MIN_ROWS]
        if common or is_number:
            return SourceColumn(is_number, common)
        return f"its categories are too rare, under {MIN_ROWS} rows"

    def _counts_something_else(self, name: str, distinct: Floats) -> str | None:
        """Recognise whole numbers whose future values lie outside anything seen in training."""
        numbers = self.table.rows.numbers(name)
        if len(distinct) >= MIN_IDENTIFIERS and _IDENTIFIER_NAME.search(name):
            return "it looks like an identifier"
        if len(distinct) >= max(MOSTLY * len(numbers), MIN_IDENTIFIERS):
            steps = np.diff(distinct)
            if np.mean(steps == np.median(steps)) >= MOSTLY:
                return "it looks like a row number"
        if self.calendar and len(distinct) > 1 and self.days_spanned >= DAYS_FOR_TREND:
            years = self.table.rows.dates.astype("datetime64[Y]").astype(np.int64)
            if np.ptp(numbers - years) == 0:
                return "it is the year, which the date already gives"
        return None


def calendar_part(dates: Dates, part: CalendarPart) -> Integers:
    """Give each date's weekday (Monday is 0), month (January is 0) or hour."""
    if part == "weekday":
        # NumPy's day 0 is a Thursday.
        return (dates.astype("datetime64[D]").astype(np.int64) + 3) % 7
    if part == "month":
        return dates.astype("datetime64[M]").astype(np.int64) % 12
    return dates.astype("datetime64[h]").astype(np.int64) % 24


def _same_groups(first: Integers, second: Integers) -> bool:
    """Tell whether two codings split the rows in the same way, but for a few typos."""
    counts = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(counts, (first, second), 1)
    agreeing = min(counts.max(axis=0).sum(), counts.max(axis=1).sum())
    return bool(agreeing >= CALENDAR_AGREEMENT * len(first)) and counts.any(axis=0).sum() > 2
