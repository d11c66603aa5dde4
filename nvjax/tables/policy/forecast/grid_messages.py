"""What a user should know about the rows of a grid: stale history, pauses and the like."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags
from nvjax.tables.demand.closures import NO_ROW
from nvjax.tables.errors import listing, quote
from nvjax.tables.features.cleaning.findings import CappedSale, capped_sales, closure_texts
from nvjax.tables.files.calendar_words import WEEKDAYS
from nvjax.tables.messages import Message
from nvjax.tables.policy.forecast.grid_rows import Batch, GridRows


class RowMessage(NamedTuple):
    """A message for each series that has any of the `rows`."""

    message: Message
    rows: Flags


def _calendar_messages(grid: GridRows) -> Iterator[RowMessage]:
    text = "some rows order 0, because there has never been demand at that time of the week"
    yield RowMessage(Message("note", text), grid.closed & ~grid.marked_closed)
    clock = grid.levels.clock
    if clock.unit != "day":
        return
    # A weekly row on another weekday than in training could mean either of two weeks.
    days = grid.rows.dates.astype("datetime64[D]")
    text = (
        f"the {clock.noun}s were trained on {WEEKDAYS[clock.origin.weekday()]}s, so a date "
        "on another day counts for the nearest of those"
    )
    yield RowMessage(Message("note", text), days != clock.dates(clock.periods(days)))


def _lacking_in_history(grid: GridRows) -> list[str]:
    """The columns whose past the rule reads, and that the table of later demand lacks."""
    if grid.history is None:
        return []
    recipe = grid.recipe
    read = [signal.column for signal in recipe.layout.signals]
    read += [closure.column for closure in recipe.closures]
    read = [name for name in dict.fromkeys(read) if name not in (recipe.sold_out, NO_ROW)]
    return [name for name in read if not grid.history.has(name)]


def _pause_messages(grid: GridRows) -> Iterator[RowMessage]:
    """Of closures since the saved history or at its end, and of products that are not on sale."""
    cleaned = grid.cleaned
    periods = len(cleaned.given.demand)
    recent = [
        run
        for run in cleaned.closures
        if run.last >= grid.first_untold_period or run.end == periods
    ]
    for text in closure_texts(recent, cleaned.given, grid.shape):
        yield RowMessage(Message("warning", text), np.ones(len(grid.series), bool))
    stopped = cleaned.life.stopped[grid.cells]
    text = (
        f"{quote(grid.recipe.target)} ends in a long run of zeros, so the product counts as "
        "discontinued and orders 0 until it sells again; if they stand for stock-outs or a "
        "closure, empty those cells"
    )
    yield RowMessage(Message("warning", text), stopped & grid.to_come)
    text = "some rows order 0, because a long run of zeros came before them"
    yield RowMessage(Message("note", text), stopped & ~grid.to_come)

    off_season = cleaned.life.off_season[grid.cells]
    sold_lately = grid.past.earlier(grid.levels.sold, grid.recipe.horizon) > 0
    just_ended = off_season & sold_lately & grid.to_come
    text = "its season ended at this time last year, so it orders 0; check that it has again"
    yield RowMessage(Message("warning", text), just_ended)
    text = "some rows order 0, because they are out of season"
    yield RowMessage(Message("note", text), off_season & ~just_ended)


def newly_capped(grid: GridRows, batch: Batch) -> tuple[CappedSale, ...]:
    """The one-off sales of the served series since the saved history."""
    given = grid.cleaned.given
    one_offs = grid.cleaned.one_offs
    is_served = one_offs.cells.track >= batch.only_read * len(given.slots)
    is_new = one_offs.cells.period >= grid.first_untold_period
    keys = [series.key for series in batch.members]
    return tuple(capped_sales(one_offs.where(is_served & is_new), given, keys))


def _history_messages(grid: GridRows) -> Iterator[RowMessage]:
    lacking = _lacking_in_history(grid)
    if lacking:
        text = f"the history has no {listing(lacking)}, so its periods count as ordinary ones"
        yield RowMessage(Message("note", text), np.ones(len(grid.series), bool))
    text = (
        f"{quote(grid.recipe.target)} ends in an unusual run of zeros, which lowers "
        "the later orders; if they stand for stock-outs or periods to come, empty those cells"
    )
    yield RowMessage(Message("warning", text), grid.ends_in_suspect_zeros())
    if not grid.to_come.any():
        return

    levels = grid.levels
    missed = grid.past.at(levels.missed) * grid.to_come
    is_stale = missed > max(levels.spans.medium, levels.clock.per_week)
    text = (
        f"some rows lie more than {levels.clock.words(levels.horizon, levels.horizon)} after "
        "the latest known demand, and are ordered for from that history"
    )
    yield RowMessage(Message("note", text), (missed > 0) & ~is_stale)
    text = (
        "some rows lie long after the latest known demand, so their orders may be out of date; "
        "give the demand since then with --history, or add it with nvjax update"
    )
    yield RowMessage(Message("warning", text), is_stale)


def row_messages(grid: GridRows, is_new: Flags) -> Iterator[RowMessage]:
    """What the user should know. `is_new` marks the rows of series that were not in training."""
    text = "it has no rule of its own from training, so it gets the general one"
    yield RowMessage(Message("note", text), is_new)
    if grid.recipe.reads_demand:
        text = (
            "no earlier demand is known, so the order is that of a typical series; "
            "check the key, or give some demand with --history"
        )
        yield RowMessage(Message("warning", text), grid.unseen & (np.isnan(grid.demand) | is_new))
    for text in grid.recipe.notes(grid.rows):
        yield RowMessage(Message("note", text), np.ones(len(is_new), bool))
    yield from _calendar_messages(grid)
    if grid.recipe.reads_demand:
        yield from _history_messages(grid)
    yield from _pause_messages(grid)
