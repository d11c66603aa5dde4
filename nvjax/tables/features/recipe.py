"""The feature recipe: how a series' rows become a matrix. It is saved with a rule."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import AliasChoices, Field, model_validator

from nvjax.core.arrays import Floats
from nvjax.tables.columns import TypedColumns, fold
from nvjax.tables.demand.closures import NO_ROW, Closure
from nvjax.tables.demand.grid import GridLayout, Signal
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.public_holidays import HOLIDAY_COLUMNS
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.features.terms import Term
from nvjax.tables.features.terms.base import GridTerm, TermInputs
from nvjax.tables.features.terms.column_past import LaggedColumn
from nvjax.tables.features.terms.number import Number
from nvjax.tables.saved import Saved


def check_cells(rows: int, features: int, max_cells: int) -> None:
    """Refuse a matrix above the limit before it is made."""
    if rows * features > max_cells:
        raise TableError(
            f"{rows:,} rows by {features:,} features is above the limit of {max_cells:,} cells; "
            "use --no-products or --drop, or raise --max-cells"
        )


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
        categories: Each text column's categories in training, to tell which ones are new.
        on_grid: Whether past demand is found in a `DemandGrid`. It is so for every dated rule,
            except those of format version 1.
        closures: What marks a row as closed.
        holidays: The region whose public holidays are added to the columns.
        sold_out: The column that is true where past demand was at least the sales.
    """

    target: str
    date: str | None = None
    clock: Clock | None = None
    horizon: int = Field(default=1, ge=1)
    slot: str | None = None
    terms: tuple[Term, ...]
    features: tuple[Annotated[tuple[int, ...], Field(min_length=1, max_length=2)], ...]
    categories: tuple[tuple[str, tuple[str, ...]], ...] = Field(
        default=(), validation_alias=AliasChoices("categories", "levels")
    )
    on_grid: bool = False
    closures: tuple[Closure, ...] = ()
    holidays: str | None = None
    sold_out: str | None = None

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if (self.date is None) != (self.clock is None):
            raise ValueError("date and clock go together")
        if self.date is None and self._uses_date:
            raise ValueError("calendar, trend and past demand terms need a date")
        if not self.on_grid and (self.holidays or any(isinstance(t, GridTerm) for t in self.terms)):
            raise ValueError("holidays and terms that follow the level need on_grid")
        if any(nearest < self.horizon for nearest, _ in self._lags):
            raise ValueError("a past demand term is newer than the horizon allows")
        if any(t.periods < self.horizon for t in self.terms if isinstance(t, LaggedColumn)):
            raise ValueError("a lagged column is newer than the horizon allows")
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
        """The columns that a table must have. The target is never among them."""
        columns = [self.date if self._uses_date else None]
        columns.append(self.slot if self._lags or self.on_grid else None)
        for term in self.terms:
            if not isinstance(term, LaggedColumn):
                columns += [term.source, *(signal.column for signal in term.signals)]
        columns += [closure.column for closure in self.closures]
        made = (NO_ROW, *(HOLIDAY_COLUMNS if self.holidays else ()))
        return tuple(c for c in dict.fromkeys(columns) if c is not None and c not in made)

    @property
    def lagged_columns(self) -> tuple[str, ...]:
        """The columns that are read only in past periods."""
        return tuple(dict.fromkeys(t.column for t in self.terms if isinstance(t, LaggedColumn)))

    @property
    def number_columns(self) -> list[str]:
        """Those of the `source_columns` that are read as numbers."""
        read = {term.column for term in self.terms if isinstance(term, Number)}
        read |= {s.column for term in self.terms for s in term.signals if s.category is None}
        return [name for name in self.source_columns if name in read]

    @property
    def reads_demand(self) -> bool:
        """Whether any feature is computed from past demand."""
        on_grid = (term.reads_demand for term in self.terms if isinstance(term, GridTerm))
        return bool(self._lags) or any(on_grid)

    @property
    def history_periods(self) -> int:
        """How many periods before a row its lags reach; 0 if it has none."""
        return max((farthest for _, farthest in self._lags), default=0)

    @property
    def history_needed(self) -> str | None:
        """How long before a row the demand lies that it needs, such as "1 to 28 days"; or None."""
        if self.clock is None or not self.reads_demand:
            return None
        if self.on_grid:
            return f"{self.clock.words(self.horizon, self.horizon)} or more"
        return self.clock.words(min(self._lags)[0], self.history_periods)

    @property
    def layout(self) -> GridLayout:
        """The grid that the features are computed from."""
        assert self.clock is not None
        signals = dict.fromkeys(signal for term in self.terms for signal in term.signals)
        signals |= {} if self.sold_out is None else {Signal(self.sold_out): None}
        return GridLayout(self.clock, self.target, self.slot, tuple(signals), self.closures)

    def with_features(self, features: Sequence[tuple[Term, ...]]) -> "Recipe":
        """The recipe of other features, given by their terms."""
        terms = {term: None for feature in features for term in feature}
        number = {term: index for index, term in enumerate(terms)}
        indices = tuple(tuple(number[term] for term in feature) for feature in features)
        return Recipe(**(dict(self) | {"terms": tuple(terms), "features": indices}))

    def restrict(self, support: Iterable[int]) -> "Recipe":
        """Return the recipe of just these features, in this order, with just the terms they use."""
        chosen = [self.features[index] for index in support]
        recipe = self.with_features([tuple(self.terms[i] for i in each) for each in chosen])
        categories = tuple(entry for entry in self.categories if entry[0] in recipe.source_columns)
        return recipe.model_copy(update={"categories": categories})

    def matrix(self, inputs: TermInputs) -> Floats:
        """The features of some rows: finite numbers, with a column for each feature."""
        matrix = np.empty((len(self.features), len(inputs.rows.table)))
        with np.errstate(over="ignore", invalid="ignore"):
            base = [term.values(inputs) for term in self.terms]
            for out, (first, *second) in zip(matrix, self.features, strict=True):
                np.multiply(base[first], base[second[0]] if second else 1.0, out=out)
        if not np.isfinite(matrix).all():
            name = self.names[int(np.isfinite(matrix).all(axis=1).argmin())]
            raise TableError(f"the feature {quote(name)} overflows; use smaller units")
        return matrix.T

    @property
    def _lags(self) -> list[tuple[int, int]]:
        return [term.lags for term in self.terms if term.lags]

    @property
    def _uses_date(self) -> bool:
        return self.on_grid or any(term.uses_date for term in self.terms)

    def term_name(self, term: Term) -> str:
        """The name of one of the `terms`."""
        return term.name(self.target, self.clock)

    def notes(self, rows: TypedColumns) -> Iterable[str]:
        """Lines for the user about empty cells and unseen categories."""
        yield from dict.fromkeys(note for term in self.terms for note in term.notes(rows))
        for column, categories in self.categories:
            seen = set(map(fold, categories))
            if new := [label for label in rows.labels(column)[1] if fold(label) not in seen]:
                yield (
                    f"{quote(column)} has values not seen in training ({listing(new)}); "
                    "its indicators are 0 there"
                )
