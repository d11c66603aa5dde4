"""The feature recipe: how one series' table becomes a matrix. It is saved with a rule."""

from collections.abc import Iterable, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns, fold, get_column, matching_columns, place
from nvjax.tables.defaults import MAX_CELLS
from nvjax.tables.demand.history import History, Records, key_periods, key_slots, record_keys
from nvjax.tables.demand.periods import Clock
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.features.terms import Term
from nvjax.tables.features.terms.base import TermInputs
from nvjax.tables.saved import Saved


def check_cells(rows: int, features: int, max_cells: int) -> None:
    """Refuse a matrix above the limit before it is made."""
    if rows * features > max_cells:
        raise TableError(
            f"{rows:,} rows by {features:,} features is above the limit of {max_cells:,} cells; "
            "use --no-products or --drop, or raise --max-cells"
        )


class FeatureMatrix(NamedTuple):
    """What `Recipe.build` returns.

    Attributes:
        matrix: Finite float64 values, a row for each of the table's rows, in its order.
        names: The name of each column.
        complete: False for rows whose past demand is not on record: the first weeks of a series
            and those after a long gap. Leave them out of fitting and scoring.
        notes: Lines for the user about empty cells and unseen categories.
    """

    matrix: Floats
    names: tuple[str, ...]
    complete: Flags
    notes: tuple[str, ...]


class Recipe(Saved):
    """Everything needed to compute a series' features, and no demand.


    Attributes:
        target: The demand column.
        date: The date column, if there is one.
        clock: The periods in which lags are counted; present exactly when `date` is.
        horizon: Orders are placed this many periods ahead, so no lag is shorter.
        slot: The column that tells a period's rows apart, such as the hour. Past demand is looked
            up within a slot. Without one, a period's rows are averaged.
        terms: The base features.
        features: For each column of the matrix, the indices of the terms that it multiplies.
        levels: Each text column's categories in training, to tell which ones are new.
    """

    target: str
    date: str | None = None
    clock: Clock | None = None
    horizon: int = Field(default=1, ge=1)
    slot: str | None = None
    terms: tuple[Term, ...]
    features: tuple[Annotated[tuple[int, ...], Field(min_length=1, max_length=2)], ...]
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if (self.date is None) != (self.clock is None):
            raise ValueError("date and clock go together")
        if self.date is None and self._uses_date:
            raise ValueError("calendar, trend and past demand terms need a date")
        if any(nearest < self.horizon for nearest, _ in self._lags):
            raise ValueError("a past demand term is newer than the horizon allows")
        if self.target in self.source_columns:
            raise ValueError("the target cannot be a source of features")
        if {index for feature in self.features for index in feature} != set(range(len(self.terms))):
            raise ValueError("features must use every term, and no other index")
        if len(set(self.features)) != len(self.features):
            raise ValueError("a feature is listed twice")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """The features' names, such as "weekday is Friday * temperature"."""
        names = [self.term_name(term) for term in self.terms]
        return tuple(" * ".join(names[index] for index in feature) for feature in self.features)

    @property
    def source_columns(self) -> tuple[str, ...]:
        """The columns that a table must have for `build`. The target is never among them."""
        columns = [self.date if self._uses_date else None, self.slot if self._lags else None]
        columns += [term.source for term in self.terms]
        return tuple(column for column in dict.fromkeys(columns) if column is not None)

    @property
    def history_periods(self) -> int:
        """How many periods before a row its features look for demand; 0 if they never do."""
        return max((farthest for _, farthest in self._lags), default=0)

    @property
    def history_needed(self) -> str | None:
        """The past demand that a row needs, such as "1 to 28 days", or None."""
        if self.clock is None or not self._lags:
            return None
        return self.clock.words(min(self._lags)[0], self.history_periods)

    def find(self, name: str) -> tuple[int, ...]:
        """Return the index of the feature called `name`, or else those of that group's terms."""
        key, names = fold(name), self.names
        singles = {i: self.terms[f[0]] for i, f in enumerate(self.features) if len(f) == 1}
        found = [index for index, known in enumerate(names) if fold(known) == key]
        found = found or [index for index, term in singles.items() if term.belongs_to(name)]
        if not found:
            raise TableError(f"there is no feature {quote(name)}; there are {listing(list(names))}")
        return tuple(found)

    def restrict(self, support: Iterable[int]) -> "Recipe":
        """Return the recipe of just these features, in this order, with just the terms they use."""
        chosen = [self.features[index] for index in support]
        used = sorted({index for feature in chosen for index in feature})
        terms = tuple(self.terms[index] for index in used)
        columns = {term.source for term in terms}
        changes = {
            "terms": terms,
            "features": tuple(tuple(map(used.index, feature)) for feature in chosen),
            "levels": tuple(entry for entry in self.levels if entry[0] in columns),
        }
        return Recipe(**(dict(self) | changes))

    def build(
        self,
        table: pd.DataFrame,
        *history: History | pd.DataFrame,
        strict: bool = True,
        max_cells: int = MAX_CELLS,
    ) -> FeatureMatrix:
        """Compute the features of a table's rows.

        Args:
            table: Rows with the `source_columns`. Its demand cells, if it has any, serve as
                history for its later rows.
            *history: Saved tails, or tables with the date, the target and the slot. Where they
                overlap, a later one overrides an earlier one, and `table` overrides them all.
            strict: Refuse rows whose past demand is not on record. Pass False for training and
                scoring, and use only the rows marked `complete`.
            max_cells: The most rows times features to allow.
        """
        check_cells(len(table), len(self.features), max_cells)
        rows = TypedColumns(table, self.date)
        base = np.empty((len(self.terms), len(table)))
        complete = np.ones(len(table), dtype=bool)
        inputs = TermInputs(rows)
        if self._lags:
            slots: dict[str, int] = {}
            keys = self._keys(rows, slots)
            own = [table] if matching_columns(table, self.target) else []
            past = self._records([*history, *own], slots)
            inputs = TermInputs(rows, (past, keys))
        for index, term in enumerate(self.terms):
            base[index] = term.values(inputs)
            if term.lags:
                complete &= past.covers(keys, *term.lags)
                if strict and not complete.all():
                    raise self._lacks_history(rows, int(complete.argmin()), term, past)
        matrix = np.empty((len(self.features), len(table)))
        with np.errstate(over="ignore"):
            for out, (first, *second) in zip(matrix, self.features, strict=True):
                np.multiply(base[first], base[second[0]] if second else 1.0, out=out)
        if not np.isfinite(matrix).all():
            name = self.names[int(np.isfinite(matrix).all(axis=1).argmin())]
            raise TableError(f"the feature {quote(name)} overflows; use smaller units")
        return FeatureMatrix(matrix.T, self.names, complete, tuple(self._notes(rows)))

    def tail(self, *history: History | pd.DataFrame) -> History:
        """Keep just the demand that `build` needs for rows after the end of `history`."""
        if not self._lags:
            return History()
        slots: dict[str, int] = {}
        records = self._records(history, slots)
        recent = records.recent(self.history_periods)
        keys, labels = records.keys[recent], list(slots)
        return History(
            dates=tuple(records.clock.dates(key_periods(keys)).astype("datetime64[s]").tolist()),
            demand=tuple(records.demand[recent].tolist()),
            slots=tuple(labels[slot] for slot in key_slots(keys)) if self.slot else (),
        )

    @property
    def _lags(self) -> list[tuple[int, int]]:
        return [term.lags for term in self.terms if term.lags]

    @property
    def _uses_date(self) -> bool:
        return any(term.uses_date for term in self.terms)

    def term_name(self, term: Term) -> str:
        """The name of one of the `terms`."""
        return term.name(self.target, self.clock)

    def _keys(self, rows: TypedColumns, slots: dict[str, int]) -> Integers:
        """Key each row by slot and period, numbering new slots in `slots`."""
        assert self.clock is not None
        periods = self.clock.periods(rows.dates)
        if self.slot is None:
            return record_keys(np.zeros_like(periods), periods)
        codes, labels = rows.labels(self.slot)
        numbers = [slots.setdefault(fold(label), len(slots)) for label in labels]
        return record_keys(np.array(numbers, dtype=np.int64)[codes], periods)

    def _records(self, history: Sequence[History | pd.DataFrame], slots: dict[str, int]) -> Records:
        assert self.clock is not None
        sources = []
        for source in history:
            if isinstance(source, History):
                dates = np.array(source.dates, dtype="datetime64[s]")
                columns = {self.date: dates, self.target: np.array(source.demand)}
                if self.slot is not None and len(source.slots) == len(dates):
                    columns[self.slot] = np.array(source.slots, dtype=object)
                source = pd.DataFrame(columns)
            rows = TypedColumns(source, self.date)
            sources.append((self._keys(rows, slots), rows.numbers(self.target)))
        return Records.merge(self.clock, sources)

    def _lacks_history(self, rows: TypedColumns, row: int, term: Term, past: Records) -> TableError:
        assert self.date is not None
        assert term.lags is not None
        period = past.clock.periods(rows.dates)[row]
        ends = [period - term.lags[1], period - term.lags[0], past.last_period or 0]
        oldest, newest, last = past.clock.dates(np.array(ends))
        if past.last_period is None:
            cause = "there is no history"
        elif last < newest:
            cause = f"the history ends on {last}"
        else:
            cause = "the history starts later or has a long gap there"
        span = f"of {newest}" if oldest == newest else f"from {oldest} to {newest}"
        return TableError(
            f"{place(get_column(rows.table, self.date), row)}: {quote(self.term_name(term))} needs "
            f"the demand {span}, but {cause}; give it with --history (0 for closed days), "
            "or fit with a longer --horizon"
        )

    def _notes(self, rows: TypedColumns) -> Iterable[str]:
        for term in self.terms:
            yield from term.notes(rows)
        for column, levels in self.levels:
            seen = set(map(fold, levels))
            if new := [label for label in rows.labels(column)[1] if fold(label) not in seen]:
                yield (
                    f"{quote(column)} has values not seen in training ({listing(new)}); "
                    "its indicators are 0 there"
                )
