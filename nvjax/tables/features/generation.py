"""Generating the recipe of a table's candidate features."""

from collections import Counter
from itertools import permutations

import numpy as np

from nvjax.core.arrays import Integers
from nvjax.tables.columns import fold, get_column, matching_columns
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.features.following import Factors, FollowingCandidates
from nvjax.tables.features.products import DistinctTerms, check_feature_count
from nvjax.tables.features.recipe import Recipe, check_cells
from nvjax.tables.features.sources import CALENDAR_AGREEMENT, MOSTLY, FeatureOptions, TermSources
from nvjax.tables.features.terms import PLAIN_KINDS, Term
from nvjax.tables.messages import Message, Tell, tell_notes


def _telling_column(table: DemandTable, cells: Integers, most_rows: int) -> str | None:
    """The first column that tells the rows of each cell apart, and recurs in most cells."""
    for column in table.sources:
        if get_column(table.rows.table, column).nunique() > most_rows / MOSTLY:
            continue
        codes, labels = table.rows.labels(column)
        # An hour repeats when the clocks go back, so a few repeats are allowed.
        if len(np.unique(cells * len(labels) + codes)) >= CALENDAR_AGREEMENT * len(codes):
            return column
    return None


def _find_slot(table: DemandTable, tell: Tell) -> str | None:
    """Find the column that tells a period's rows apart, if periods have several."""
    cells = table.periods * len(table.keys) + table.series
    _, counts = np.unique(cells, return_counts=True)
    if len(counts) == len(cells):
        return None
    slot = None
    if len(counts) < MOSTLY * len(cells):
        slot = _telling_column(table, cells, counts.max())
    within = f"for the same {quote(slot)}" if slot else "as the mean of a date's rows"
    tell(Message("note", f"dates repeat, so past demand is taken {within}"))
    return slot


def empty_recipe(table: DemandTable, options: FeatureOptions, tell: Tell) -> Recipe:
    """A recipe with no features yet."""
    dated = table.clock is not None
    if not dated and options.horizon != 1:
        raise TableError("--horizon counts periods between dates, so it needs --date")
    follows_level = dated and options.past_demand
    return Recipe(
        target=table.target,
        date=table.rows.date,
        clock=table.clock,
        horizon=int(options.horizon),
        slot=_find_slot(table, tell) if follows_level else None,
        terms=(),
        features=(),
        on_grid=dated,
        closures=table.closures,
        holidays=None if table.holidays is None else table.holidays.region,
        sold_out=table.roles.sold_out,
        caps_one_offs=follows_level and options.outliers == "cap",
        skips_pauses=follows_level,
    )


def _plain_terms(sources: TermSources) -> list[Term]:
    """Those of the calendar and of past demand, and then those of each column in turn."""
    places = {name: place for place, name in enumerate(sources.table.sources)}
    terms: list[Term] = [term for kind in PLAIN_KINDS for term in kind.propose(sources)]
    return sorted(terms, key=lambda term: -1 if term.source is None else places[term.source])


def _plain_features(sources: TermSources, terms: list[Term], tell: Tell) -> list[Factors]:
    """The distinct terms and their products: the candidates where there is no level to follow."""
    rows = sources.table.rows
    options = sources.options
    check_feature_count(len(terms), options.max_generated)
    check_cells(len(rows.table), len(terms), options.max_cells)
    distinct = DistinctTerms(rows, terms)
    used = {term.source for term in distinct.terms}
    repeats = (name for name in sources.columns if name not in used)
    tell_notes(tell, (f"left out {quote(name)}: it repeats other features" for name in repeats))
    indices = [(index,) for index in range(len(distinct.terms))]
    pairs = distinct.products(options) if options.products else []
    return [tuple(distinct.terms[index] for index in each) for each in (*indices, *pairs)]


def _named(name: str, recipe: Recipe, offered: list[Factors], plain: list[Term]) -> list[Factors]:
    """What `--keep name` stands for: a candidate, a plain term or two, or a group of those."""
    key = fold(name)
    terms = {term for feature in offered for term in feature} | set(plain)
    for name_of in (recipe.term_name, recipe.short_term_name):
        words = {term: fold(name_of(term)) for term in terms}
        mentioned = [term for term in plain if words[term] in key]
        choices = [*offered, *((term,) for term in mentioned), *permutations(mentioned, 2)]
        exact = [each for each in choices if " * ".join(words[term] for term in each) == key]
        if exact:
            return exact[:1]
    return [(term,) for term in plain if term.belongs_to(name)]


def _kept_features(
    sources: TermSources, recipe: Recipe, offered: list[Factors], plain: list[Term], tell: Tell
) -> list[Factors]:
    """The features that `--keep` names."""
    table = sources.table
    kept: list[Factors] = []
    for name in names_in(sources.options.keep):
        found = _named(name, recipe, offered, plain)
        kept += found
        if found or sources.options.keep_may_lack:
            continue
        # A store that never ran a promotion must not lose its rule to `--keep promotion`.
        columns = matching_columns(table.rows.table, name)
        if not columns or columns[0] in (table.target, table.rows.date):
            names = list(recipe.with_features(offered).short_names)
            raise TableError(f"there is no feature {quote(name)}; there are {listing(names)}")
        tell(Message("warning", f"--keep {quote(name)} has no effect: it gives no feature"))
    return kept


def _seen_categories(sources: TermSources) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """Each text column, with all its categories."""
    seen = []
    for name, use in sources.columns.items():
        if not use.is_number:
            _, labels = sources.table.rows.labels(name)
            seen.append((name, tuple(labels)))
    return tuple(seen)


def generate_recipe(
    table: DemandTable, options: FeatureOptions, share: float, tell: Tell
) -> tuple[Recipe, list[int]]:
    """The recipe of all candidates for ordering the quantile `share`, and which are to be kept.

    It reads neither the demand's values nor the order of the rows.
    """
    recipe = empty_recipe(table, options, tell)
    check_feature_count(len(table.sources), options.max_generated)
    sources = TermSources(table, options)
    tell_notes(tell, (f"left out {quote(c)}: {why}" for c, why in sources.left_out.items()))
    plain = _plain_terms(sources)
    if table.clock is not None and options.past_demand:
        several = len(table.keys) > 1 or recipe.slot is not None
        following = FollowingCandidates(sources, table.clock, share, several)
        features = following.features()
        if recipe.caps_one_offs:
            recipe = recipe.model_copy(update={"peak_signals": following.signals})
        check_feature_count(len(features), options.max_generated)
    else:
        why = "it is past-only, and only a rule that follows past demand has lags"
        tell_notes(tell, (f"left out {quote(name)}: {why}" for name in table.roles.past_only))
        features = _plain_features(sources, plain, tell)
        plain = [each[0] for each in features if len(each) == 1]

    kept = _kept_features(sources, recipe, features, plain, tell)
    features = list(dict.fromkeys([*features, *kept]))
    recipe = recipe.model_copy(update={"categories": _seen_categories(sources)})
    recipe = recipe.with_features(features)
    clashes = [name for name, count in Counter(recipe.names).items() if count > 1]
    if clashes:
        raise TableError(f"two features would be called {listing(clashes)}; rename that column")
    return recipe, sorted({features.index(each) for each in kept})
