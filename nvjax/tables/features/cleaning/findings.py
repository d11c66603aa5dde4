"""Telling the user of the sales that were capped, and of the closures that were found."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import islice
from typing import NamedTuple

from nvjax.tables.demand.grid import DemandGrid
from nvjax.tables.demand.keys import Key, series_name
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import amount, counted, quote
from nvjax.tables.features.cleaning.one_offs import OneOffs
from nvjax.tables.features.cleaning.zero_runs import ZeroRun

# A message names this many sales or closures, and counts the others.
MOST_NAMED = 3


class CappedSale(NamedTuple):
    """What a series `sold` in a period, and the `ordinary` amount that rules read instead."""

    key: Key
    date: datetime
    sold: float
    ordinary: float


def capped_sales(one_offs: OneOffs, grid: DemandGrid, keys: Sequence[Key]) -> list[CappedSale]:
    """The one-offs of a grid whose series have these keys."""
    series = one_offs.cells.track // len(grid.slots)
    dates = grid.dates[one_offs.cells.period].tolist()
    columns = zip(series, dates, one_offs.sold.tolist(), one_offs.ordinary.tolist(), strict=True)
    return [CappedSale(keys[number], *others) for number, *others in columns]


def _named(first: Iterable[str], count: int) -> str:
    """The first few of so many things."""
    text = "; ".join(islice(first, MOST_NAMED))
    others = count - MOST_NAMED
    return f"{text}; and {others:,} more" if others > 0 else text


def capped_text(sales: Sequence[CappedSale], by: Sequence[str], shape: TableShape | None) -> str:
    """One line that names the largest of some capped sales."""

    def words(sale: CappedSale) -> str:
        series = f" of {quote(series_name(by, sale.key))}" if by else ""
        when = period_text(sale.date, shape)
        return f"{amount(sale.sold)}{series} on {when} as {amount(sale.ordinary)}"

    largest_first = sorted(sales, key=lambda sale: (-abs(sale.sold), sale.key, sale.date))
    named = _named(map(words, largest_first), len(sales))
    return (
        f"capped {counted(len(sales), 'one-off sale')} in the history, reading "
        f"{named}. If such peaks will come again, mark them in a column "
        "or fit with --outliers keep"
    )


def closure_texts(
    closures: Sequence[ZeroRun], grid: DemandGrid, shape: TableShape | None
) -> Iterator[str]:
    """One line that names the longest of a grid's closures, if it has any."""
    dates = grid.dates

    def words(run: ZeroRun) -> str:
        length = counted(run.last - run.first + 1, grid.clock.noun)
        first = period_text(dates[run.first], shape)
        return f"the {length} from {first} to {period_text(dates[run.last], shape)}"

    if closures:
        longest_first = sorted(closures, key=lambda run: run.first - run.last)
        named = _named(map(words, longest_first), len(closures))
        yield (
            f"nothing at all was sold in {named}. That is taken for a "
            "closure, which says nothing about demand; mark any to come with --closed"
        )
