"""Saying what a table was understood to hold, and what it lacks."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.columns import wall_clock_times
from nvjax.tables.demand.keys import split_series
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import amount, counted
from nvjax.tables.messages import Message

# If more than this share of the periods within the series have no row, the user must decide.
MOST_ABSENT = 0.1
# If more than this share of the rows sold out, the data says little about how high demand goes.
MOST_SOLD_OUT = 0.75
# The last period is suspect if it falls to this share of the deepest earlier fall.
SUSPECT_FALL = 2 / 3
# An earlier fall, such as a closure, does not count if it is this many quartile distances deep
# (Tukey's "far out"), unless more than the share `MOST_ONE_OFFS` of the periods fall so far.
FAR_OUT = 3
MOST_ONE_OFFS = 0.05
# Fewer earlier periods than this do not show how deep an ordinary fall can be.
FEWEST_FALLS = 12
# A period is compared with the median of so many before it, on the same weekday.
COMPARED_PERIODS = 3


def _span_text(table: DemandTable, shape: TableShape) -> str:
    clock = table.clock
    if clock is None:
        return counted(len(table.series), "row")
    periods = counted(int(np.ptp(table.periods)) + 1, clock.noun)
    first = period_text(table.rows.dates.min(), shape)
    last = period_text(table.rows.dates.max(), shape)
    text = f"{periods} from {first} to {last}"
    if clock.noun == "period":
        text += f", each of {clock.words(1, 1)}"
    return text


def _understood(table: DemandTable, shape: TableShape) -> str:
    series = counted(len(table.keys), "series")
    if table.by:
        series += f" by {', '.join(table.by)}"
    span = _span_text(table, shape)
    total = np.nansum(table.demand)
    return f"understood {series} and {span}, with a total {table.target} of {amount(total)}"


def _sold_out(table: DemandTable) -> Iterator[Message]:
    count = int(table.censored.sum())
    if not count:
        return
    rows = len(table.series)
    text = (
        f"{count:,} of {counted(rows, 'row')} sold out; their demand is "
        "estimated, for the fit and for the scores"
    )
    if count > MOST_SOLD_OUT * rows:
        yield Message("warning", f"{text}, and with so few others that is little more than a guess")
    else:
        yield Message("note", text)


def _all_rows(table: DemandTable, empty: pd.DataFrame) -> tuple[Integers, Integers]:
    """The series and the period of each row, with the `empty` rows that have no demand."""
    assert table.clock is not None
    series = [table.series]
    periods = [table.periods]
    empty_dates = wall_clock_times(empty[table.rows.date])
    numbers = {key: number for number, key in enumerate(table.keys)}
    for key, rows in split_series(empty, table.by).items():
        if key in numbers:
            dates = empty_dates[rows]
            dates = dates[~np.isnat(dates)]
            series.append(np.full(len(dates), numbers[key]))
            periods.append(table.clock.periods(dates))
    return np.concatenate(series), np.concatenate(periods)


def _count_present(table: DemandTable, series: Integers, periods: Integers) -> int:
    """How many of the periods that `_absent` considers have a row, given `_all_rows`."""
    if len(periods) == len(table.periods):
        # The table's own rows are sorted, so those of one period are neighbours.
        starts_period = (np.diff(series) != 0) | (np.diff(periods) != 0)
        return 1 + int(np.count_nonzero(starts_period))
    firsts = table.periods[table.starts[:-1]]
    inside = (periods >= firsts[series]) & (periods <= table.periods.max())
    offsets = periods[inside] - firsts.min()
    pair_numbers = offsets * len(firsts) + series[inside]
    return len(pd.unique(pair_numbers))


def _count_usual(starts: Integers, stop: int, periods: Integers, per_week: int) -> int:
    """Count the periods at the times of week that occur among `periods`.

    They are counted from each of the `starts` to just before `stop`, and the counts are summed.
    """
    has_rows = np.bincount(periods % per_week, minlength=per_week) > 0
    earlier_in_week = np.append(0, np.cumsum(has_rows))

    def usual_before(period: Integers) -> Integers:
        weeks, time_of_week = np.divmod(period, per_week)
        return np.asarray(weeks * has_rows.sum() + earlier_in_week[time_of_week])

    return int(np.sum(usual_before(np.array(stop)) - usual_before(starts)))


def _absent(table: DemandTable, empty: pd.DataFrame, shape: TableShape) -> Iterator[Message]:
    """Count the periods without a row, from each series' first one to the table's last date."""
    clock = table.clock
    assert clock is not None
    series, periods = _all_rows(table, empty)
    firsts = table.periods[table.starts[:-1]]
    lasts = table.periods[table.starts[1:] - 1]
    stop = int(table.periods.max()) + 1

    expected = _count_usual(firsts, stop, periods, clock.per_week)
    never = int(np.sum(stop - firsts)) - expected
    if never:
        text = f"{counted(never, clock.noun)} fall on times of the week that never have a row"
        yield Message("note", f"{text}; unless that may be chance, those count as closed")

    absent = expected - _count_present(table, series, periods)
    if not absent:
        return
    text = f"there is no row for {absent:,} of {counted(expected, clock.noun)}, of unknown demand"
    if shape.absent is not None:
        yield Message("note", text)
        return
    text += "; if it was nothing, give --absent zero, and otherwise closed or unknown"
    after_series_end = _count_usual(lasts + 1, stop, periods, clock.per_week)
    needs_decision = absent - after_series_end > MOST_ABSENT * expected
    yield Message("warning" if needs_decision else "note", text)


def _usual_demand(means: pd.Series, per_week: int) -> Floats:
    """For each period's mean demand, the median of the like periods just before it."""
    earlier = []
    for weeks in range(1, COMPARED_PERIODS + 1):
        earlier.append(means.reindex(means.index - weeks * per_week).to_numpy())
    return pd.DataFrame(earlier).median().to_numpy()


def _deepest_ordinary_fall(shares: Floats) -> float:
    """The lowest of some periods' shares of their usual demand, but for a few that are far out."""
    lower, upper = np.quantile(shares, [0.25, 0.75])
    far_out = int(np.sum(shares < lower - FAR_OUT * (upper - lower)))
    skipped = min(far_out, math.ceil(MOST_ONE_OFFS * len(shares)))
    return min(float(np.sort(shares)[skipped]), 1.0)


def _partial_last_period(table: DemandTable, shape: TableShape) -> Iterator[Message]:
    """A period's total cannot show that it is partial, except by being unusually low."""
    clock = table.clock
    assert clock is not None
    # Where rows were summed, their dates have already shown which periods are whole.
    if clock.unit == "minute" or shape.slack is not None:
        return
    means = pd.Series(table.demand).groupby(table.periods).mean().dropna()
    if len(means) <= FEWEST_FALLS:
        return
    usual = _usual_demand(means, clock.per_week)
    comparable = usual > 0
    if not comparable[-1] or comparable.sum() <= FEWEST_FALLS:
        return
    shares = means.to_numpy()[comparable] / usual[comparable]
    last_share = shares[-1]
    deepest_fall = _deepest_ordinary_fall(shares[:-1])
    if 0 <= last_share < SUSPECT_FALL * deepest_fall:
        text = (
            f"the last {clock.noun}, {period_text(table.rows.dates.max(), shape)}, has only "
            f"{last_share:.0%} of the usual demand; if it is partial, empty its cells or remove it"
        )
        yield Message("warning", text)


def overview(
    tables: Sequence[DemandTable], frame: pd.DataFrame, shape: TableShape
) -> Iterator[Message]:
    """What was understood of the tidy `frame`, which was split into the `tables`."""
    empty = frame[frame[shape.target].isna().to_numpy()]
    for table in tables:
        yield Message("note", _understood(table, shape))
        yield from _sold_out(table)
        if table.clock is not None:
            yield from _absent(table, empty, shape)
            yield from _partial_last_period(table, shape)
