"""Side tables: columns such as the weather or the prices, matched on what both tables have."""

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.columns import (
    as_dates,
    as_labels,
    fold,
    line_of,
    matching_columns,
)
from nvjax.tables.demand.keys import group_numbers, restored_codes, series_numbers
from nvjax.tables.demand.periods import Clock, learn_clock
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.merging import Groups, merged
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.side_tables import SideTable
from nvjax.tables.errors import TableError, counted, listing, quote

# Dates stand for whole weeks or months if this share of those have a row; else for single days.
COVERED_SHARE = 0.7


def _codes(ours: pd.Series, theirs: pd.Series) -> Integers:
    """One numbering of the values of both columns, for our rows and then for theirs."""
    (our_codes, our_labels), (their_codes, their_labels) = as_labels(ours), as_labels(theirs)
    restored = restored_codes(our_labels, their_labels) | restored_codes(their_labels, our_labels)
    labels = np.array(
        [fold(restored.get(each, each)) for each in our_labels + their_labels], object
    )
    return pd.factorize(labels)[0][np.append(our_codes, their_codes + len(our_labels))]


def _own_clock(frame: pd.DataFrame, values: list[str], draft: Draft) -> Clock:
    if saved := next(filter(None, draft.shape.joined_clocks(values)), None):
        return saved
    dates = as_dates(frame[draft.date])
    periods = (clock := learn_clock(dates)).periods(dates)
    if clock.days > 1 and len(pd.unique(periods)) < COVERED_SHARE * (np.ptp(periods) + 1):
        return clock.model_copy(update={"unit": "day", "step": 1})
    return clock


def _period_codes(side: SideTable, clock: Clock, draft: Draft) -> Integers:
    """The periods of our rows and then of theirs, in whichever table's periods are longer."""
    ours, dates = draft.clock(), np.append(draft.dates(), as_dates(side.frame[draft.date]))
    if ours.days != clock.days:
        longer = max(ours, clock, key=lambda each: each.days)
        if longer.unit == "day" and longer.step > 1:
            draft.note(
                f"{side.title} is matched by {longer.noun}s that start on {longer.origin:%A}s"
            )
        return longer.containing(dates)
    if ours.unit == "day" and (ours.origin.date() - clock.origin.date()).days % ours.step:
        draft.warn(
            f"the dates of {side.title} fall on other days than those of the sales, and each is "
            "matched to the nearest; check that they mean the same periods"
        )
    return ours.periods(dates)


def _key_text(frame: pd.DataFrame, keys: list[str], row: int, draft: Draft) -> str:
    def shown(name: str) -> object:
        value = frame[name].iloc[row]
        return (
            period_text(as_dates(frame[name].iloc[[row]])[0], draft.shape)
            if name == draft.shape.date
            else value
        )

    return quote(", ".join(f"{name} {shown(name)}" for name in keys))


def _without_repeats(side: SideTable, keys: list[str], draft: Draft) -> pd.DataFrame:
    """The side table without its rows that repeat others. Rows that disagree are an error."""
    frame = side.frame
    groups = Groups(*series_numbers(frame, keys))
    if len(groups.firsts) == len(frame):
        return frame
    whole = series_numbers(frame, frame.columns.tolist())[0]
    if (differs := whole != whole[groups.firsts][groups.numbers]).any():
        row = int(differs.argmax())
        raise TableError(
            f"{line_of(frame, row)} repeats the key {_key_text(frame, keys, row, draft)} of "
            f"{line_of(frame, groups.firsts[groups.numbers[row]])} with other values; remove one, "
            f"or add a column that the sales have too"
        )
    draft.note(
        f"{side.title} repeats {counted(len(frame) - len(groups.firsts), 'row')}, used once each"
    )
    return frame.iloc[groups.firsts]


def _report_misses(side: SideTable, keys: list[str], match: Integers, draft: Draft) -> None:
    if (missed := match < 0).all():
        raise TableError(
            f"none of its rows matches the sales on {listing(keys)}: it starts with "
            f"{_key_text(side.frame, keys, 0, draft)}, and they with "
            f"{_key_text(draft.frame, keys, 0, draft)}"
        )
    if missed.any():
        draft.warn(
            f"{side.title} has no match for {missed.sum():,} of {counted(len(match), 'row')}, "
            f"first {_key_text(draft.frame, keys, int(missed.argmax()), draft)}; "
            "its columns are empty there"
        )


def join(side: SideTable, draft: Draft) -> None:
    """Add the columns of a side table in its `long_form` to the sales."""
    shape, frame = draft.shape, side.frame
    known = [shape.target, *shape.by, *shape.flags, *shape.past_only, *draft.frame.columns]
    frame = frame.rename(columns={c: name for name in known for c in matching_columns(frame, name)})
    if shape.target in frame.columns:
        raise TableError(f"it has the demand column {quote(shape.target)}; remove or rename that")
    # A later table may have some of the joined columns itself. They are filled in, not matched on.
    theirs = [
        n
        for n in frame.columns
        if not draft.has(n) or (draft.trained and shape.joined_clocks([n]) and n not in shape.by)
    ]
    keys = frame.columns.drop(theirs).tolist()
    if not keys or not theirs:
        lack = "no column in common with" if theirs else "no column beyond those of"
        raise TableError(
            f"it has {lack} the sales, which have {listing(list(draft.frame.columns))}"
        )
    side = side._replace(frame=_without_repeats(side._replace(frame=frame), keys, draft))
    frame, count = side.frame, len(draft.frame)

    codes = [_codes(draft.frame[name], frame[name]) for name in keys if name != shape.date]
    if draft.is_training and codes:
        kinds = group_numbers(codes, count + len(frame))[0]
        if (unused := ~np.isin(kinds[count:], kinds[:count])).any() and not unused.all():
            plain = [name for name in keys if name != shape.date]
            draft.note(
                f"{len(pd.unique(kinds[count:][unused])):,} keys of {side.title} are not in the "
                f"sales, first {_key_text(frame, plain, int(unused.argmax()), draft)}"
            )
    clock = _own_clock(frame, theirs, draft) if shape.date in keys else None
    if clock is not None:
        codes.append(_period_codes(side, clock, draft))
    cells = group_numbers(codes, count + len(frame))[0]
    groups = Groups(*group_numbers([cells[count:]], len(frame)))
    match = pd.Index(cells[count:][groups.firsts]).get_indexer(pd.Index(cells[:count]))
    _report_misses(side, keys, match, draft)

    added = {}
    for name in theirs:
        column = merged(frame[name], groups, shape).reset_index(drop=True)
        column = column.astype(float) if column.dtype == bool and match.min() < 0 else column
        values = column.reindex(match).set_axis(draft.frame.index)
        if draft.has(name):
            values = values.where(draft.frame[name].isna().to_numpy(), draft.frame[name].array)
        added[name] = values.array
    draft.frame = draft.frame.assign(**added)
    if draft.is_training:
        draft.learn(joined=(*shape.joined, *((name, clock) for name in theirs)))
        draft.note(f"joined {listing(theirs)} from {side.title}, matched on {listing(keys)}")
