"""Telling a log, whose lines must be summed, from a table that rightly has several rows a date."""

from itertools import combinations, islice

import numpy as np

from nvjax.tables.columns import line_of
from nvjax.tables.demand.keys import group_numbers
from nvjax.tables.demand.periods import MINUTES_A_DAY, date_text
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.splitting import dated_by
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


def _are_told_apart(table: DemandTable, cells: np.ndarray, periods: int) -> bool:
    """Whether a column or two, such as the store and the hour, say what each row of a date is."""
    rows, most = table.rows, np.bincount(cells).max() / RECURRING
    few = [name for name in table.sources if 1 < rows.table[name].nunique() <= most]
    for names in islice([*combinations(few, 1), *combinations(few, 2)], MOST_TRIED):
        kinds, firsts = group_numbers((rows.labels(name)[0] for name in names), len(cells))
        distinct = len(group_numbers((cells, kinds), len(cells))[1])
        if distinct >= max(TOLD_APART * len(cells), RECURRING * periods * len(firsts)):
            return True
    return False


def _has_stray_times(table: DemandTable) -> bool:
    assert table.clock is not None
    if table.clock.unit != "minute" or table.clock.step >= SHORTEST_SURE_PERIOD:
        return False
    days, minutes = np.divmod(table.rows.dates.astype("datetime64[m]").astype(int), MINUTES_A_DAY)
    series_days = len(group_numbers((table.series, days), len(days))[1])
    return len(days) < RECURRING * series_days * len(np.unique(minutes))


def _warn_of_undated_log(table: DemandTable, tell: Tell) -> None:
    """Without `--date`, a column of dates may mean anything, so this is no reason to stop."""
    frame = table.rows.table
    dated = [name for name in table.sources if frame[name].dtype.kind == "M"]
    for name in [name for name in dated if not frame[name].hasnans][:1]:
        try:
            check_is_no_log(dated_by(table, name)[0], lambda _: None)
        except TableError:
            text = (
                f"by {quote(name)} the rows look like receipts or order lines, and each gets its "
                "own order; to sum them, give --date and --per, and otherwise --per row"
            )
            tell(Message("warning", text))


def check_is_no_log(table: DemandTable, tell: Tell) -> None:
    """Refuse a table whose rows are single sales. An order for one of those is of no use."""
    if table.clock is None:
        return _warn_of_undated_log(table, tell)
    if _has_stray_times(table):
        raise TableError(f"the rows have times of day with no even spacing; {_ADVICE}")
    repeated = (np.diff(table.series) == 0) & (np.diff(table.periods) == 0)
    if not repeated.any():
        return
    cells = np.append(0, np.cumsum(~repeated))
    if _are_told_apart(table, cells, int(cells[-1]) + 1):
        return
    row = int(repeated.argmax()) + 1
    found = (
        f"the date of {counted(repeated.sum(), 'row')} is that of another, such as "
        f"{date_text(table.rows.dates[row])} on {line_of(table.rows.table, row)}"
    )
    if repeated.sum() > MOST_REPEATS * len(cells):
        raise TableError(f"{found}; {_ADVICE}")
    # An hour repeats when the clocks go back.
    if table.clock.unit != "minute":
        tell(Message("warning", f"{found}, and each counts as a whole period; {_ADVICE}"))
