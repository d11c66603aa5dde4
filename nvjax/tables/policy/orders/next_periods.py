"""The rows of the periods that follow a policy's history."""

from datetime import datetime

import numpy as np
import pandas as pd

from nvjax.tables.columns import (
    TypedColumns,
    find_column,
    fold,
    line_of,
    matching_columns,
)
from nvjax.tables.demand.keys import folded, split_series
from nvjax.tables.demand.periods import Clock
from nvjax.tables.errors import TableError, check_count, quote
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.orders.inputs import Inputs
from nvjax.tables.policy.orders.placing import history_rows

# More rows than this come from a mistyped number.
MOST_ROWS = 20_000_000


def _following(clock: Clock, last: datetime, latest: datetime, count: int) -> list[pd.Timestamp]:
    """The `count` dates after `latest` that fall in their periods as `last` does in its own."""
    passed = int(np.ptp(clock.periods(np.array([last, latest], "datetime64[s]"))))
    start, steps = pd.Timestamp(last), (clock.step * (passed + k + 1) for k in range(count))
    if clock.unit == "month" and start.is_month_end:
        return [start + pd.offsets.MonthEnd(step) for step in steps]
    return [start + pd.DateOffset(**{f"{clock.unit}s": step}) for step in steps]  # type: ignore[arg-type]


def next_rows(policy: PolicyContents, count: int, inputs: Inputs) -> pd.DataFrame:
    """A row for each series, and slot, in each of the `count` periods after the latest demand.

    With a lead time they start when an order that is placed now arrives.
    """
    check_count("--next", count, 1)
    if policy.date is None:
        raise TableError("the policy was fitted without --date, so it has no next periods")
    if count * len(policy.rules) > MOST_ROWS:
        raise TableError(f"--next {count} would make over {MOST_ROWS:,} rows; ask for fewer")
    lasts = [rule.training.last_date or datetime.min for rule in policy.rules]
    latest, keys = (
        max(*lasts, inputs.last_date or datetime.min),
        {folded(rule.key) for rule in policy.rules},
    )
    rules = [(rule.key, rule, last) for rule, last in zip(policy.rules, lasts, strict=True)]
    if (history := inputs.history) is not None:
        history_rows(policy, history)
        known = history[~np.isnan(TypedColumns(history, None).numbers(policy.target))]
        latest = max([latest, *np.unique(TypedColumns(known, policy.date).dates)[-1:].tolist()])
        new = [key for key in split_series(known, policy.by) if folded(key) not in keys]
        rules += [(key, *rules[0][1:]) for key in new]

    dates: dict[tuple[Clock, datetime], list[pd.Timestamp]] = {}
    records = []
    for key, rule, last in rules:
        clock, slot = rule.recipe.clock, rule.recipe.slot
        assert clock is not None
        if (clock, last) not in dates:
            wait = rule.recipe.horizon - 1 if policy.lead_time else 0
            dates[clock, last] = _following(clock, last, latest, wait + count)[wait:]
        labels = dict.fromkeys([*(past.slot for past in rule.past), *rule.history.slots])
        slots = [{slot: label} for label in labels] if slot and any(labels) else [{}]
        named = dict(zip(policy.by, key, strict=True))
        records += [{**named, policy.date: d, **each} for d in dates[clock, last] for each in slots]
    return pd.DataFrame(records)


def with_columns(policy: PolicyContents, rows: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """`rows` with the other columns that ordering needs, from the rows of `given` that match them.

    Rows match on the date, and on whichever other columns of `rows` both have.
    """
    assert policy.date is not None
    find_column(given, policy.date)
    both = [name for name in rows.columns if name != policy.date and matching_columns(given, name)]

    def index(table: pd.DataFrame) -> pd.MultiIndex:
        columns = TypedColumns(table, policy.date)
        labels = (
            np.array(list(map(fold, some)))[codes] for codes, some in map(columns.labels, both)
        )
        return pd.MultiIndex.from_arrays([columns.dates, *labels])

    if (theirs := index(given)).has_duplicates:
        line = line_of(given, int(theirs.duplicated().argmax()))
        raise TableError(f"{line} repeats the date of an earlier one")
    if ((found := theirs.get_indexer(index(rows))) < 0).any():
        lacking = ", ".join(map(str, rows.iloc[int(found.argmin())]))
        raise TableError(f"the file has no row for {quote(lacking)}; add it, or lower --next")
    wanted = [find_column(given, name) for name in policy.columns if name not in rows.columns]
    columns = given[wanted].iloc[found]
    return pd.concat([rows.set_axis(columns.index), columns], axis=1)
