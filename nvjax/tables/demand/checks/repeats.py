"""Telling a log, whose lines must be summed, from a table that rightly has several rows a date."""

from itertools import combinations

import numpy as np

from nvjax.core.arrays import Integers
from nvjax.tables.columns import line_of
from nvjax.tables.demand.periods import MINUTES_A_DAY, date_text
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.splitting import dated_by
from nvjax.tables.demand.tidying.merging import Groups
from nvjax.tables.errors import TableError, counted, quote
from nvjax.tables.messages import Message, Tell

# If more than this share of the rows repeat an earlier one's date, that is no slip.
MOST_REPEATS = 0.1
# Columns tell a date's rows apart if they do so for this share of the rows.
TOLD_APART = 0.99
# Such rows, or times of day, must also recur: at least this share of all that could be there are.
RECURRING = 0.5
# Times that are closer than this many minutes may be those of receipts, and no periods.
SHORTEST_SURE_PERIOD = 15
# The most sets of one or two columns that are tried.
MOST_TRIED = 200

_ADVICE = (
    "if they are receipts or order lines, sum them with --per day, week or month; if they belong "
    "to different series, give --by; and to fit each row as it is, give --per row"
)


def _are_told_apart(table: DemandTable, periods: Integers) -> bool:
    """Whether a column or two, such as the store and the hour, say what each row of a date is.

    `periods` numbers the rows from 0, with one number for those of the same series and period.
    """
    rows = table.rows
    row_count = len(periods)
    period_sizes = np.bincount(periods)
    most_values = period_sizes.max() / RECURRING
    candidates = [name for name in table.sources if 1 < rows.table[name].nunique() <= most_values]
    column_sets = [*combinations(candidates, 1), *combinations(candidates, 2)]
    for names in column_sets[:MOST_TRIED]:
        kinds = Groups.of_codes([rows.labels(name).codes for name in names], row_count)
        distinct = Groups.of_codes([periods, kinds.numbers], row_count).n_groups
        possible = len(period_sizes) * kinds.n_groups
        if distinct >= TOLD_APART * row_count and distinct >= RECURRING * possible:
            return True
    return False


def _has_stray_times(table: DemandTable) -> bool:
    """Whether the times of day are close together, and do not recur from day to day."""
    assert table.clock is not None
    if table.clock.unit != "minute" or table.clock.step >= SHORTEST_SURE_PERIOD:
        return False
    minutes = table.rows.dates.astype("datetime64[m]").astype(int)
    days, times_of_day = np.divmod(minutes, MINUTES_A_DAY)
    series_days = Groups.of_codes([table.series, days], len(days)).n_groups
    possible = series_days * len(np.unique(times_of_day))
    return len(days) < RECURRING * possible


def _warn_of_undated_log(table: DemandTable, tell: Tell) -> None:
    """Without `--date`, a column of dates may mean anything, so this is no reason to stop."""
    frame = table.rows.table
    dated = [name for name in table.sources if frame[name].dtype.kind == "M"]
    complete = [name for name in dated if not frame[name].hasnans]
    if not complete:
        return
    name = complete[0]
    try:
        by_spacing = dated_by(table, name)
        check_is_no_log(by_spacing[0], tell=lambda _: None)
    except TableError:
        text = (
            f"by {quote(name)} the rows look like receipts or order lines, and each gets its "
            "own order; to sum them, give --date and --per, and otherwise --per row"
        )
        tell(Message("warning", text))


def check_is_no_log(table: DemandTable, tell: Tell) -> None:
    """Refuse a table whose rows are single sales. An order for one of those is of no use."""
    if table.clock is None:
        _warn_of_undated_log(table, tell)
        return
    if _has_stray_times(table):
        raise TableError(f"the rows have times of day with no even spacing; {_ADVICE}")
    repeated = table.repeats_period
    if not repeated.any():
        return
    periods = np.cumsum(~repeated) - 1
    if _are_told_apart(table, periods):
        return
    row = int(repeated.argmax())
    found = (
        f"the date of {counted(repeated.sum(), 'row')} is that of another, such as "
        f"{date_text(table.rows.dates[row])} on {line_of(table.rows.table, row)}"
    )
    if repeated.sum() > MOST_REPEATS * len(periods):
        raise TableError(f"{found}; {_ADVICE}")
    # An hour repeats when the clocks go back.
    if table.clock.unit != "minute":
        tell(Message("warning", f"{found}, and each counts as a whole period; {_ADVICE}"))
