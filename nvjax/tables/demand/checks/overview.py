"""Saying what a table was understood to hold, and what it lacks."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.columns import wall_clock_times
from nvjax.tables.demand.keys import split_series
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import counted
from nvjax.tables.messages import Message

# If more than this share of the periods within the series have no row, the user must decide.
MOST_ABSENT = 0.1
# If more than this share of the rows sold out, the data says little about how high demand goes.
MOST_SOLD_OUT = 0.75
# The last period is suspect if it falls to this share of the deepest earlier fall, of so many.
SUSPECT_FALL, FEWEST_FALLS = 2 / 3, 12
# A period is compared with the median of so many before it, on the same weekday.
COMPARED_PERIODS = 3


def _understood(table: DemandTable, shape: TableShape) -> str:
    series = counted(len(table.keys), "series") + f" by {', '.join(table.by)}" * bool(table.by)
    span = counted(len(table.series), "row")
    if table.clock is not None:
        dates = table.rows.dates
        span = (
            f"{counted(int(np.ptp(table.periods)) + 1, table.clock.noun)} from "
            f"{period_text(dates.min(), shape)} to {period_text(dates.max(), shape)}"
        )
        span += f", each of {table.clock.words(1, 1)}" * (table.clock.noun == "period")
    total = np.nansum(table.demand)
    amount = f"{total:,.0f}" if abs(total) >= 1000 else f"{total:.4g}"
    return f"understood {series} and {span}, with a total {table.target} of {amount}"


def _cells(table: DemandTable, empty: pd.DataFrame) -> tuple[Integers, Integers]:
    """The series and the period of each row, with the `empty` rows that have no demand."""
    assert table.clock is not None
    series, periods = [table.series], [table.periods]
    dates = wall_clock_times(empty[table.rows.date])
    numbers = {key: number for number, key in enumerate(table.keys)}
    for key, rows in split_series(empty, table.by).items():
        if key in numbers:
            periods.append(table.clock.periods(dates[rows][~np.isnat(dates[rows])]))
            series.append(np.full(len(periods[-1]), numbers[key]))
    return np.concatenate(series), np.concatenate(periods)


def _absent(table: DemandTable, empty: pd.DataFrame, shape: TableShape) -> Iterator[Message]:
    """Count the periods without a row, from each series' first one to the table's last date."""
    assert table.clock is not None
    (series, periods), week, last = _cells(table, empty), table.clock.per_week, table.periods.max()
    firsts, lasts = table.periods[table.starts[:-1]], table.periods[table.starts[1:] - 1]
    inside = (periods >= firsts[series]) & (periods <= last)
    if len(periods) > len(table.periods):
        cells = pd.unique((periods[inside] - firsts.min()) * len(firsts) + series[inside])
        present = len(cells)
    else:
        present = 1 + int(np.count_nonzero(np.diff(series) | np.diff(periods)))
    # How many periods before each one fall on a time of week that has any rows.
    seen = np.append(0, np.cumsum(np.bincount(periods % week, minlength=week) > 0))

    def usual(before: Integers) -> Integers:
        return np.asarray(before // week * seen[-1] + seen[before % week])

    expected, noun = int(np.sum(usual(last + 1) - usual(firsts))), table.clock.noun
    if never := int(np.sum(last + 1 - firsts)) - expected:
        text = f"{counted(never, noun)} fall on times of the week that never have a row"
        yield Message("note", f"{text}; unless that may be chance, those count as closed")
    if absent := expected - present:
        text = f"there is no row for {absent:,} of {counted(expected, noun)}, of unknown demand"
        within = absent - np.sum(usual(last + 1) - usual(lasts + 1))
        if shape.absent is None:
            text += "; if it was nothing, give --absent zero, and otherwise closed or unknown"
        is_open = shape.absent is None and within > MOST_ABSENT * expected
        yield Message("warning" if is_open else "note", text)


def _partial_last_period(table: DemandTable, shape: TableShape) -> Iterator[Message]:
    """A period's total cannot show that it is partial, except by being lower than ever."""
    assert table.clock is not None
    # Where rows were summed, their dates have already shown which periods are whole.
    if table.clock.unit == "minute" or shape.slack is not None:
        return
    means = pd.Series(table.demand).groupby(table.periods).mean().dropna()
    if len(means) <= FEWEST_FALLS:
        return
    earlier = [
        means.reindex(means.index - k * table.clock.per_week)
        for k in range(1, COMPARED_PERIODS + 1)
    ]
    usual = pd.DataFrame([each.to_numpy() for each in earlier]).median().to_numpy()
    falls = (means.to_numpy()[usual > 0]) / usual[usual > 0]
    if (
        usual[-1] > 0
        and len(falls) > FEWEST_FALLS
        and 0 <= falls[-1] < SUSPECT_FALL * min(falls[:-1].min(), 1)
    ):
        text = (
            f"the last {table.clock.noun}, {period_text(table.rows.dates.max(), shape)}, has only "
            f"{falls[-1]:.0%} of the usual demand; if it is partial, empty its cells or remove it"
        )
        yield Message("warning", text)


def overview(
    tables: Sequence[DemandTable], frame: pd.DataFrame, shape: TableShape
) -> Iterator[Message]:
    """What was understood of the tidy `frame`, which was split into the `tables`."""
    empty = frame[frame[shape.target].isna().to_numpy()]
    for table in tables:
        yield Message("note", _understood(table, shape))
        if count := int(table.censored.sum()):
            text = (
                f"{count:,} of {counted(len(table.series), 'row')} sold out; their demand is "
                "estimated, for the fit and for the scores"
            )
            if count > MOST_SOLD_OUT * len(table.series):
                yield Message(
                    "warning", f"{text}, and with so few others that is little more than a guess"
                )
            else:
                yield Message("note", text)
        if table.clock is not None:
            yield from _absent(table, empty, shape)
            yield from _partial_last_period(table, shape)
