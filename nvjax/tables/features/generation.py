"""Generating one series' candidate features, without looking at its demand."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Integers
from nvjax.tables.columns import TypedColumns, get_column, matching_columns
from nvjax.tables.demand.series import DemandSeries
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.features.leaks import find_leak
from nvjax.tables.features.products import DistinctTerms, check_feature_count
from nvjax.tables.features.recipe import FeatureMatrix, Recipe, check_cells
from nvjax.tables.features.sources import CALENDAR_AGREEMENT, MOSTLY, FeatureOptions, Sources
from nvjax.tables.features.terms import KINDS
from nvjax.tables.messages import Message, Tell, tell_notes


class GeneratedRecipe(NamedTuple):
    """A recipe, and lines for the user about the columns that it leaves out."""

    recipe: Recipe
    notes: tuple[str, ...]


def generate_recipe(series: DemandSeries, options: FeatureOptions) -> GeneratedRecipe:
    """Choose the features to make. They depend neither on the demand nor on the order of rows."""
    if series.date is None and options.horizon != 1:
        raise TableError("--horizon counts periods between dates, so it needs --date")
    names = [name for name in series.table.columns if name not in (series.target, series.date)]
    check_feature_count(len(names), options.max_generated)
    sources, places = Sources(series, names, options), {name: i for i, name in enumerate(names)}
    terms = [term for kind in KINDS for term in kind.propose(sources)]
    terms.sort(key=lambda term: -1 if term.source is None else places[term.source])
    check_feature_count(len(terms), options.max_generated)
    check_cells(len(series.table), len(terms), options.max_cells)

    slot, notes = None, []
    if series.clock is not None and options.past_demand:
        periods = series.clock.periods(series.dates)
        if not any(term.lags for term in terms):
            notes.append("the series is too short for lags of demand at this horizon")
        elif (count := len(np.unique(periods))) < len(periods):
            slot = _find_slot(series, names, periods) if count < MOSTLY * len(periods) else None
            within = f"for the same {quote(slot)}" if slot else "as the mean of a date's rows"
            notes.append(f"dates repeat, so past demand is taken {within}")
    distinct = DistinctTerms(series, terms)
    used = {term.source for term in distinct.terms}
    repeats = {name: "it repeats other features" for name in sources.columns if name not in used}
    notes += [f"left out {quote(c)}: {why}" for c, why in (sources.left_out | repeats).items()]
    texts = [name for name, use in sources.columns.items() if name in used and not use.is_number]
    singles = [(index,) for index in range(len(distinct.terms))]
    recipe = Recipe(
        target=series.target,
        date=series.date,
        clock=series.clock,
        horizon=int(options.horizon),
        slot=slot,
        terms=tuple(distinct.terms),
        features=(*singles, *(distinct.products(options) if options.products else [])),
        levels=tuple((name, tuple(series.labels(name)[1])) for name in texts),
    )
    if clashes := [name for name, count in Counter(recipe.names).items() if count > 1]:
        raise TableError(f"two features would be called {listing(clashes)}; rename that column")
    return GeneratedRecipe(recipe, tuple(notes))


def _find_slot(rows: TypedColumns, names: list[str], periods: Integers) -> str | None:
    """Find the column that tells each period's rows apart and recurs in most periods."""
    fullest = np.unique(periods, return_counts=True)[1].max()
    for column in names:
        if get_column(rows.table, column).nunique() <= fullest / MOSTLY:
            codes, labels = rows.labels(column)
            # An hour repeats when the clocks go back, so a few repeats are allowed.
            if len(np.unique(periods * len(labels) + codes)) >= CALENDAR_AGREEMENT * len(codes):
                return column
    return None


class CandidateFeatures:
    """A series with the `recipe` of its features, and the names of those that must be `kept`."""

    def __init__(self, series: DemandSeries, options: FeatureOptions, tell: Tell) -> None:
        self.series, self.options = series, options
        self.recipe, notes = generate_recipe(series, options)
        tell_notes(tell, notes)
        if leak := find_leak(series.table, series.target):
            tell(Message("warning", leak.message))
        self.kept: set[str] = set()
        for name in options.keep:
            try:
                self.kept |= {self.recipe.names[index] for index in self.recipe.find(name)}
            except TableError:
                # A store that never ran a promotion must not lose its rule to `--keep promotion`.
                columns = matching_columns(series.table, name)
                if not columns or columns[0] in (series.target, series.date):
                    raise
                tell(Message("warning", f"--keep {quote(name)} has no effect: it gives no feature"))

    def build(self, known: Flags | None = None) -> FeatureMatrix:
        """The features of every row. A trial takes its recipe from the `known` rows alone."""
        series, recipe = self.series, self.recipe
        if known is not None:
            part = DemandSeries(series.table[known], series.target, series.date)
            recipe = generate_recipe(part, self.options).recipe
        return recipe.build(series.table, strict=False, max_cells=self.options.max_cells)
