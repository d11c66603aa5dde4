"""The feature recipe: how a series' rows become a matrix. It is saved with a rule."""

from collections.abc import Iterable, Sequence
from itertools import chain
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
        terms: What the features are made of. A feature is one term, or the product of two.
        features: For each column of the matrix, the indices of the terms that it multiplies.
        categories: Each text column's categories in training, to tell which ones are new.
        on_grid: Whether past demand is found in a `DemandGrid`. It is so for every dated rule,
            except those of format version 1.
        closures: What marks a row as closed.
        holidays: The region whose public holidays are added to the columns.
        sold_out: The column that is true where past demand was at least the sales.
        caps_one_offs: Whether one-off sales are capped in the demand that the features read.
        peak_signals: The columns that can explain a high sale, which is then no one-off.
        skips_pauses: Whether long runs of zeros are left out of that demand, and a product that
            is discontinued or out of season orders nothing.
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
    caps_one_offs: bool = False
    peak_signals: tuple[Signal, ...] = ()
    skips_pauses: bool = False

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if (self.date is None) != (self.clock is None):
            raise ValueError("date and clock go together")
        if self.date is None and self._uses_date:
            raise ValueError("calendar, trend and past demand terms need a date")
        has_grid_terms = any(isinstance(term, GridTerm) for term in self.terms)
        if not self.on_grid and (self.holidays or has_grid_terms):
            raise ValueError("holidays and terms that follow the level need on_grid")
        if not self.on_grid and (self.caps_one_offs or self.skips_pauses):
            raise ValueError("capping sales and skipping pauses need on_grid")
        if any(nearest < self.horizon for nearest, _ in self._lags):
            raise ValueError("a past demand term is newer than the horizon allows")
        if any(term.periods < self.horizon for term in self._lagged_column_terms):
            raise ValueError("a lagged column is newer than the horizon allows")
        if self.target in self.source_columns:
            raise ValueError("the target cannot be a source of features")
        used_terms = set(chain.from_iterable(self.features))
        if used_terms != set(range(len(self.terms))):
            raise ValueError("features must use every term, and no other index")
        if len(set(self.features)) != len(self.features):
            raise ValueError("a feature is listed twice")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """The features' names, such as "weekday is Friday * temperature"."""
        return self._joined([self.term_name(term) for term in self.terms])

    @property
    def short_names(self) -> tuple[str, ...]:
        """The features' names where a rule is printed."""
        return self._joined([self.short_term_name(term) for term in self.terms])

    def _joined(self, term_names: list[str]) -> tuple[str, ...]:
        names = []
        for feature in self.features:
            names.append(" * ".join(term_names[index] for index in feature))
        return tuple(names)

    @property
    def source_columns(self) -> tuple[str, ...]:
        """The columns that a table must have. The target is never among them."""
        read: list[str | None] = []
        if self._uses_date:
            read.append(self.date)
        if self._lags or self.on_grid:
            read.append(self.slot)
        for term in self.terms:
            if not isinstance(term, LaggedColumn):
                read += term.columns
        read += [closure.column for closure in self.closures]

        made_by_nvjax = {NO_ROW}
        if self.holidays:
            made_by_nvjax.update(HOLIDAY_COLUMNS)
        distinct = dict.fromkeys(name for name in read if name is not None)
        return tuple(name for name in distinct if name not in made_by_nvjax)

    @property
    def needs(self) -> list[tuple[str, ...]]:
        """For each feature, the columns that must be collected for it, now or in the past.

        The holidays come from the date, and the slot is a part of it, so those are not among them.
        """
        free = {None, self.slot}
        if self.holidays:
            free.update(HOLIDAY_COLUMNS)
        needs = []
        for feature in range(len(self.features)):
            read = [name for term in self.terms_of(feature) for name in term.columns]
            needs.append(tuple(name for name in dict.fromkeys(read) if name not in free))
        return needs

    @property
    def needed_columns(self) -> list[str]:
        """The columns that any feature `needs`."""
        return list(dict.fromkeys(chain.from_iterable(self.needs)))

    @property
    def lagged_columns(self) -> tuple[str, ...]:
        """The columns that are read only in past periods."""
        return tuple(dict.fromkeys(term.column for term in self._lagged_column_terms))

    @property
    def number_columns(self) -> list[str]:
        """Those of the `source_columns` that are read as numbers."""
        numbers = {term.column for term in self.terms if isinstance(term, Number)}
        numbers |= {signal.column for signal in self._signals if signal.category is None}
        return [name for name in self.source_columns if name in numbers]

    @property
    def reads_demand(self) -> bool:
        """Whether any feature is computed from past demand."""
        if self._lags:
            return True
        return any(term.reads_demand for term in self.terms if isinstance(term, GridTerm))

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
        nearest_lag = min(nearest for nearest, _ in self._lags)
        return self.clock.words(nearest_lag, self.history_periods)

    @property
    def layout(self) -> GridLayout:
        """The grid that the features are computed from."""
        assert self.clock is not None
        signals = [*self._signals, *self.peak_signals]
        if self.sold_out is not None:
            signals = [*signals, Signal(self.sold_out)]
        return GridLayout(
            clock=self.clock,
            target=self.target,
            slot=self.slot,
            signals=tuple(dict.fromkeys(signals)),
            closures=self.closures,
        )

    def with_features(self, features: Sequence[tuple[Term, ...]]) -> "Recipe":
        """The recipe of other features, given by their terms."""
        terms = tuple(dict.fromkeys(chain.from_iterable(features)))
        index_of = {term: index for index, term in enumerate(terms)}
        indices = []
        for feature in features:
            indices.append(tuple(index_of[term] for term in feature))
        # Unlike `model_copy`, the constructor checks that the fields agree.
        fields = dict(self) | {"terms": terms, "features": tuple(indices)}
        return Recipe(**fields)

    def restrict(self, support: Iterable[int]) -> "Recipe":
        """Return the recipe of just these features, in this order, with just the terms they use."""
        recipe = self.with_features([self.terms_of(feature) for feature in support])
        categories = tuple(
            (column, known) for column, known in self.categories if column in recipe.source_columns
        )
        # A rule must not need a column just to judge its peaks. The holidays cost nothing.
        at_hand = {name for term in recipe.terms for name in term.columns}
        if self.holidays:
            at_hand.update(HOLIDAY_COLUMNS)
        peak_signals = tuple(each for each in self.peak_signals if each.column in at_hand)
        return recipe.model_copy(update={"categories": categories, "peak_signals": peak_signals})

    def matrix(self, inputs: TermInputs) -> Floats:
        """The features of some rows: finite numbers, with a column for each feature."""
        by_feature = np.empty((len(self.features), len(inputs.rows.table)))
        with np.errstate(over="ignore", invalid="ignore"):
            term_values = [term.values(inputs) for term in self.terms]
            for values, feature in zip(by_feature, self.features, strict=True):
                if len(feature) == 1:
                    (only,) = feature
                    values[:] = term_values[only]
                else:
                    first, second = feature
                    np.multiply(term_values[first], term_values[second], out=values)
        if not np.isfinite(by_feature).all():
            is_finite = np.isfinite(by_feature).all(axis=1)
            name = self.names[int(is_finite.argmin())]
            raise TableError(f"the feature {quote(name)} overflows; use smaller units")
        return by_feature.T

    def terms_of(self, feature: int) -> tuple[Term, ...]:
        """The terms that the feature at this position multiplies."""
        return tuple(self.terms[index] for index in self.features[feature])

    @property
    def _lags(self) -> list[tuple[int, int]]:
        """The nearest and the farthest lag of each term that has lags of demand."""
        return [term.lags for term in self.terms if term.lags]

    @property
    def _lagged_column_terms(self) -> list[LaggedColumn]:
        return [term for term in self.terms if isinstance(term, LaggedColumn)]

    @property
    def _signals(self) -> list[Signal]:
        """The columns whose past values the terms read, with repeats."""
        return [signal for term in self.terms for signal in term.signals]

    @property
    def _uses_date(self) -> bool:
        return self.on_grid or any(term.uses_date for term in self.terms)

    def term_name(self, term: Term) -> str:
        """The name of one of the `terms`."""
        return term.name(self.target, self.clock)

    def short_term_name(self, term: Term) -> str:
        """Its name where a rule is printed."""
        return term.short_name(self.target, self.clock)

    def notes(self, rows: TypedColumns) -> Iterable[str]:
        """Lines for the user about empty cells and unseen categories."""
        notes = (note for term in self.terms for note in term.notes(rows))
        yield from dict.fromkeys(notes)
        for column, categories in self.categories:
            seen = {fold(category) for category in categories}
            _, labels = rows.labels(column)
            new = [label for label in labels if fold(label) not in seen]
            if new:
                yield (
                    f"{quote(column)} has values not seen in training ({listing(new)}); "
                    "its indicators are 0 there"
                )
