"""Side tables: columns such as the weather or the prices, matched on what both tables have.

"Our" rows are those of the sales, and "their" rows those of the side table. An array of codes
holds a number for each of our rows and then for each of theirs, so that the two can be compared.
"""

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.amounts import check_amounts
from nvjax.tables.columns import as_dates, as_labels, fold, line_of, matching_columns, name_key
from nvjax.tables.demand.keys import restored_codes
from nvjax.tables.demand.periods import Clock, learn_clock
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.merging import Groups, merged
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.side_tables import SideTable
from nvjax.tables.errors import TableError, counted, listing, quote

# Dates stand for whole weeks or months if this share of those have a row; else for single days.
COVERED_SHARE = 0.7
# A table that matches less than this share of the sales may be a list of events.
EVENT_SHARE = 0.5


def _codes(ours: pd.Series, theirs: pd.Series) -> Integers:
    """The codes of a key column. Labels that differ only in how they are spelt share a code."""
    our_codes, our_labels = as_labels(ours)
    their_codes, their_labels = as_labels(theirs)
    restored = restored_codes(our_labels, their_labels) | restored_codes(their_labels, our_labels)
    labels = [fold(restored.get(label, label)) for label in our_labels + their_labels]
    label_codes, _ = pd.factorize(np.array(labels, object))
    row_labels = np.append(our_codes, their_codes + len(our_labels))
    return label_codes[row_labels]


def _own_clock(frame: pd.DataFrame, added: list[str], draft: Draft) -> Clock:
    """The side table's periods: those that its columns had in training, or else those it shows."""
    for saved in draft.shape.joined_clocks(added):
        if saved is not None:
            return saved
    dates = as_dates(frame[draft.date])
    clock = learn_clock(dates)
    periods = clock.periods(dates)
    spanned = np.ptp(periods) + 1
    if clock.days > 1 and len(pd.unique(periods)) < COVERED_SHARE * spanned:
        return clock.model_copy(update={"unit": "day", "step": 1})
    return clock


def _period_codes(side: SideTable, clock: Clock, draft: Draft) -> Integers:
    """The codes of the dates, in whichever table's periods are longer. `clock` is theirs."""
    ours = draft.clock()
    dates = np.append(draft.dates(), as_dates(side.frame[draft.date]))
    if ours.days != clock.days:
        longer = max(ours, clock, key=lambda each: each.days)
        if longer.unit == "day" and longer.step > 1:
            draft.note(
                f"{side.title} is matched by {longer.noun}s that start on {longer.origin:%A}s"
            )
        return longer.containing(dates)
    days_apart = (ours.origin.date() - clock.origin.date()).days
    if ours.unit == "day" and days_apart % ours.step != 0:
        draft.warn(
            f"the dates of {side.title} fall on other days than those of the sales, and each is "
            "matched to the nearest; check that they mean the same periods"
        )
    return ours.periods(dates)


def _key_text(frame: pd.DataFrame, keys: list[str], row: int, draft: Draft) -> str:
    """A row's key for a message, such as "store 2, date 2024-01-31"."""
    parts = []
    for name in keys:
        value = frame[name].iloc[row]
        if name == draft.shape.date:
            (date,) = as_dates(frame[name].iloc[[row]])
            value = period_text(date, draft.shape)
        parts.append(f"{name} {value}")
    return quote(", ".join(parts))


def _without_repeats(side: SideTable, keys: list[str], draft: Draft) -> SideTable:
    """The side table without its rows that repeat others. Rows that disagree are an error."""
    frame = side.frame
    by_key = Groups.of_columns(frame, keys)
    if by_key.are_single_rows:
        return side
    by_content = Groups.of_columns(frame, frame.columns.tolist())
    differs = by_key.differs_from_first(by_content.numbers)
    if differs.any():
        row = int(differs.argmax())
        first_row = by_key.firsts[by_key.numbers[row]]
        raise TableError(
            f"{line_of(frame, row)} repeats the key {_key_text(frame, keys, row, draft)} of "
            f"{line_of(frame, first_row)} with other values; remove one, "
            "or add a column that the sales have too"
        )
    repeats = len(frame) - by_key.n_groups
    draft.note(f"{side.title} repeats {counted(repeats, 'row')}, used once each")
    return side._replace(frame=frame.iloc[by_key.firsts])


def _lists_events(side: SideTable, added: list[str], match: Integers, draft: Draft) -> bool:
    """Whether a dated table has rows only for special days, so that most rightly have none.

    One of the weather that is merely too short has no gaps, and has values that vary.
    """
    if any(name in draft.shape.event_columns for name in added):
        return True
    if np.mean(match >= 0) >= EVENT_SHARE:
        return False
    if draft.is_training and all(side.frame[name].nunique() == 1 for name in added):
        return True
    dates = as_dates(side.frame[draft.date])
    periods = _own_clock(side.frame, added, draft).periods(dates)
    longer_periods = draft.clock().periods(dates)
    return all(_has_wide_gaps(each) for each in (periods, longer_periods))


def _has_wide_gaps(periods: Integers) -> bool:
    return bool(len(pd.unique(periods)) < EVENT_SHARE * (np.ptp(periods) + 1))


def _tell_of_misses(side: SideTable, keys: list[str], match: Integers, draft: Draft) -> None:
    missed = match < 0
    if missed.all():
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


def _note_unused_keys(
    side: SideTable, keys: list[str], codes: list[Integers], draft: Draft
) -> None:
    """Name their keys that the sales lack, which may be misspelt. The date is not among `keys`."""
    our_rows = len(draft.frame)
    numbers = Groups.of_codes(codes, our_rows + len(side.frame)).numbers
    ours, theirs = np.split(numbers, [our_rows])
    unused = ~np.isin(theirs, ours)
    if unused.any() and not unused.all():
        draft.note(
            f"{len(pd.unique(theirs[unused])):,} keys of {side.title} are not in the "
            f"sales, first {_key_text(side.frame, keys, int(unused.argmax()), draft)}"
        )


def _spelt_like_sales(side: SideTable, draft: Draft) -> SideTable:
    shape = draft.shape
    our_spelling = {}
    for name in [shape.target, *shape.by, *shape.flags, *shape.past_only, *draft.frame.columns]:
        for label in matching_columns(side.frame, name):
            our_spelling[label] = name
    return side._replace(frame=side.frame.rename(columns=our_spelling))


def _is_added(name: str, draft: Draft) -> bool:
    """Whether one of their columns is added to the sales, and is not a key to match on."""
    if not draft.has(name):
        return True
    # A later table may have some of the joined columns itself. They are filled in, not matched on.
    was_joined = bool(draft.shape.joined_clocks([name]))
    is_key = name in (*draft.shape.by, *draft.shape.date_columns)
    return not draft.is_training and was_joined and not is_key


def _check_joinable(side: SideTable, keys: list[str], added: list[str], draft: Draft) -> None:
    target = draft.shape.target
    if target in side.frame.columns:
        raise TableError(f"it has the demand column {quote(target)}; remove or rename that")
    sales = f"the sales, which have {listing(list(draft.frame.columns))}"
    if not added:
        raise TableError(f"it has no column beyond those of {sales}")
    if not keys:
        raise TableError(f"it has no column in common with {sales}")


def _match(codes: list[Integers], our_rows: int, their_rows: int) -> tuple[Groups, Integers]:
    """Group their rows by all the codes, and find the group for each of our rows, or else -1."""
    numbers = Groups.of_codes(codes, our_rows + their_rows).numbers
    ours, theirs = np.split(numbers, [our_rows])
    groups = Groups.of_codes([theirs], their_rows)
    match = pd.Index(theirs[groups.firsts]).get_indexer(pd.Index(ours))
    return groups, match


def _matched_values(column: pd.Series, groups: Groups, match: Integers, draft: Draft) -> pd.Series:
    """One of their columns, with a value for each of our rows. A value that we have is kept."""
    by_group = merged(column, groups, draft.shape).reset_index(drop=True)
    if by_group.dtype == bool and (match < 0).any():
        # Beside an empty cell, pandas would make objects of true and false.
        by_group = by_group.astype(float)
    values = by_group.reindex(match).set_axis(draft.frame.index)
    name = str(column.name)
    if not draft.has(name):
        return values
    ours = draft.frame[name]
    return values.where(ours.isna().to_numpy(), ours.array)


def join(side: SideTable, draft: Draft) -> None:
    """Add the columns of a side table in its `long_form` to the sales."""
    side = _spelt_like_sales(side, draft)
    added = [name for name in side.frame.columns if _is_added(name, draft)]
    keys = side.frame.columns.drop(added).tolist()
    _check_joinable(side, keys, added, draft)
    side = _without_repeats(side, keys, draft)

    undated_keys = [name for name in keys if name != draft.shape.date]
    codes = [_codes(draft.frame[name], side.frame[name]) for name in undated_keys]
    if draft.is_training and undated_keys:
        _note_unused_keys(side, undated_keys, codes, draft)
    clock = None
    if draft.shape.date in keys:
        clock = _own_clock(side.frame, added, draft)
        codes.append(_period_codes(side, clock, draft))
    groups, match = _match(codes, our_rows=len(draft.frame), their_rows=len(side.frame))
    lists_events = clock is not None and _lists_events(side, added, match, draft)
    matched_rows = int(np.sum(match >= 0))
    if lists_events and (matched_rows or not draft.is_training):
        draft.note(
            f"{side.title} is taken for a list of events, and has one for {matched_rows:,} of "
            f"{counted(len(match), 'row')}"
        )
    else:
        _tell_of_misses(side, keys, match, draft)

    check_amounts(side.frame[added], draft.amounts, needed=np.isin(groups.numbers, match))
    arrays = {name: _matched_values(side.frame[name], groups, match, draft).array for name in added}
    draft.frame = draft.frame.assign(**arrays)
    draft.matched_on.update(keys)
    if draft.is_training:
        newly_joined = tuple((name, clock) for name in added)
        draft.learn(joined=draft.shape.joined + newly_joined)
        if lists_events:
            draft.learn(event_columns=(*draft.shape.event_columns, *added))
        if any(name_key(name) in map(name_key, draft.shape.date_columns) for name in added):
            draft.learn(date_keys=tuple(keys))
        draft.note(f"joined {listing(added)} from {side.title}, matched on {listing(keys)}")
