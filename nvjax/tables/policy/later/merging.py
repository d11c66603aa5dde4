"""Putting new sales over the known ones, with the same result however they were split."""

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags
from nvjax.tables.columns import line_of
from nvjax.tables.demand.closures import NO_ROW
from nvjax.tables.demand.keys import folded, series_name, split_series
from nvjax.tables.demand.past import unpacked
from nvjax.tables.demand.tidying.absent import fill_absent
from nvjax.tables.demand.tidying.draft import Draft, Trained
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import TableError, counted, listing
from nvjax.tables.messages import Message, Tell, ignore
from nvjax.tables.policy.later.rows import SalesForm, shape_of
from nvjax.tables.policy.saved_rows import FILLED, PART


def stacked_rows(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all the parts. A column that one of them lacks is empty there."""
    with_rows = [part for part in parts if len(part)] or parts[:1]
    # pandas 2 warns that a column without any value will one day count for the result's type.
    filled = [part.dropna(axis=1, how="all") if len(part) else part for part in with_rows]
    columns = list(dict.fromkeys(name for part in with_rows for name in part.columns))
    return pd.concat(filled).reindex(columns=columns)


def without_repeats(rows: pd.DataFrame, form: SalesForm, tell: Tell) -> pd.DataFrame:
    """One table's rows, each once, as when two exports overlap. Rows that disagree are an error."""
    shape = shape_of(form.policy)
    cells = form.cells(rows)
    # An hour repeats when the clocks go back.
    if not cells.has_duplicates or shape.per == "row" or form.clock.unit == "minute":
        return rows
    is_copy = rows.duplicated().to_numpy()
    disagrees = cells[~is_copy].duplicated()
    rows = rows[~is_copy]
    if disagrees.any():
        row = int(disagrees.argmax())
        first_row = int(np.argmax(form.cells(rows) == form.cells(rows)[row]))
        raise TableError(
            f"{line_of(rows, row)} repeats the period of {line_of(rows, first_row)} with other "
            "values; remove one of them, or send the correction in a file of its own"
        )
    tell(Message("note", f"{counted(is_copy.sum(), 'row')} came twice, and count once"))
    return rows


def _replaced(known: pd.DataFrame, given: pd.DataFrame, form: SalesForm) -> Flags:
    """The known rows that give way.

    Where no row means no sale, a period's corrected rows also replace those that came with them.
    Rows that came in a table of other series, such as another store's, stay.
    """
    replaced = form.cells(known).isin(form.cells(given))
    if shape_of(form.policy).absent != "zero":
        return np.asarray(replaced)
    parts = pd.MultiIndex.from_arrays([form.periods(known), known[PART]])
    return np.asarray(replaced | parts.isin(parts[replaced & form.is_given(known)]))


def _tell_of_changes(old: pd.DataFrame, given: pd.DataFrame, form: SalesForm, tell: Tell) -> None:
    """Say what became of the `old` rows, which the `given` ones replace."""
    old = old[form.is_given(old)]
    if not len(old):
        return
    by_cell = pd.Series(given[form.target].to_numpy(), form.cells(given))
    new_demand = by_cell[~by_cell.index.duplicated()].reindex(form.cells(old)).to_numpy()
    old_demand = old[form.target].to_numpy()
    is_lost = np.isnan(new_demand) & (old_demand > 0)
    changed = int(np.sum(np.abs(new_demand - old_demand) > 0))
    text = (
        f"{counted(len(old), 'row')} had been given before, and the demand of {changed:,} changes"
    )
    tell(Message("note", text))
    _warn_of_lost(old[is_lost], form, tell)


def _warn_of_lost(lost: pd.DataFrame, form: SalesForm, tell: Tell) -> None:
    if not len(lost):
        return
    shape = shape_of(form.policy)
    names = [series_name(shape.by, key) for key in split_series(lost, shape.by) if key]
    whose = f" ({listing(names)})" if names else ""
    text = (
        f"the sales of {counted(len(lost), 'row')}{whose}, first on "
        f"{period_text(lost[form.date].to_numpy().min(), shape)}, are no longer among the new "
        "rows, and are taken out; if that is not meant, send them again"
    )
    tell(Message("warning", text))


def _sold_in_training(rows: pd.DataFrame, form: SalesForm) -> Flags:
    """The rows for whose series and period the training data has a sale."""
    periods = form.periods(rows)
    has_sale = np.zeros(len(rows), bool)
    early = np.flatnonzero(periods <= form.last_trained)
    for key, positions in split_series(rows.iloc[early], form.policy.by).items():
        for track in form.policy.history.of(key).tracks:
            first = form.clock.periods(np.array(track.first, "datetime64[s]"))
            selling = first + np.flatnonzero(unpacked(track.demand) > 0)
            has_sale[early[positions]] |= np.isin(periods[early[positions]], selling)
    return has_sale


def merged_sales(
    known: pd.DataFrame, new: pd.DataFrame, form: SalesForm, tell: Tell
) -> pd.DataFrame:
    """The `known` rows with the `new` ones, which replace those of the same series and period."""
    given = new[form.is_given(new)]
    filled = new[~form.is_given(new)]
    # A table says nothing about a period between its rows that is known already.
    periods = form.periods(filled)
    is_unknown = (periods > form.last_trained) & ~np.isin(periods, form.periods(known))
    filled = filled[np.isin(periods, form.periods(given)) | is_unknown]

    unseen = filled[~form.cells(filled).isin(form.cells(known))]
    _warn_of_lost(unseen[_sold_in_training(unseen, form)], form, tell)
    replaced = _replaced(known, given, form)
    _tell_of_changes(known[replaced], given, form, tell)
    known = known[~replaced]
    known = known[form.is_given(known) | ~form.cells(known).isin(form.cells(filled))]
    filled = filled[~form.cells(filled).isin(form.cells(known))]
    new_part = int(np.max(known[PART].to_numpy(), initial=FILLED)) + 1
    return stacked_rows([known, given.assign(**{PART: new_part}), filled])


def refilled(
    rows: pd.DataFrame, form: SalesForm, shape: TableShape, trained: Trained
) -> pd.DataFrame:
    """The rows, with the absent periods after the fit filled in as one table of them all would be.

    That decides anew when a new series began, and what its other columns carry over. What a side
    table or `--absent` has said of such a row is kept.
    """
    is_given = form.is_given(rows)
    periods = form.periods(rows)
    recent = rows[is_given & (periods > form.last_trained - form.clock.per_week)]
    if shape.absent not in ("zero", "closed") or not len(recent):
        return rows
    draft = Draft(recent.drop(columns=PART), shape, ignore, trained)
    fill_absent(draft)
    made = draft.frame[draft.is_filled].assign(**{PART: FILLED})
    made = made[form.periods(made) > form.last_trained]

    old = rows[~is_given]
    found = form.cells(old).get_indexer(form.cells(made))
    closing = [closure.column for closure in form.policy.table_schema.closures]
    kept = {form.target, NO_ROW, *closing, *shape.flags, *(name for name, _ in shape.joined)}
    again = made[found >= 0].copy()
    for name in kept.intersection(old.columns):
        again[name] = old[name].array[found[found >= 0]]

    others = old[~np.isin(np.arange(len(old)), found)]
    trained_keys = set(map(folded, trained.keys))
    of_trained = [
        others.iloc[positions]
        for key, positions in split_series(others, shape.by).items()
        if folded(key) in trained_keys
    ]
    return stacked_rows([rows[is_given], again, made[found < 0], *of_trained])
