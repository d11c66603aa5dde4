"""The rule that many series share, and whether each would do better with its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.core.runtime.progress import Progress, Reporter, no_report
from nvjax.learning.validation.choice import standard_error
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import TableError
from nvjax.tables.fitting.rule.savings import ValidationCosts, validation_costs
from nvjax.tables.fitting.rule.search import FittedRule, RuleSearch
from nvjax.tables.messages import Message, Tell
from nvjax.tables.settings import RuleSettings

# A shared rule is fitted on as many series as have about this many rows.
SAMPLE_ROWS = 300_000
# However long they are, it is fitted on this many.
FEWEST_SAMPLED = 8
# Rules of their own are tried on this many series.
TRIED_ALONE = 6
# If they lose on this many, the others are not tried.
FEWEST_TRIED = 2
# On fewer rows than this, a series' own rule would win only by chance.
FEWEST_ROWS_ALONE = 60
# Own rules take seconds each, so they are chosen unasked for at most this many series.
MOST_ALONE = 300
# They must be cheaper by a standard error and this share, since one rule is quicker and plainer.
ALONE_MARGIN = 0.05


class Pooling(NamedTuple):
    """The rule for all series or, if each is to be fitted `alone`, the formula for new ones."""

    general: FittedRule
    alone: bool
    said: tuple[Message, ...] = ()
    costs: ValidationCosts | None = None


def _volumes(table: DemandTable) -> Floats:
    return np.asarray(np.bincount(table.series, np.fmax(table.demand, 0.0)))


def sample_of(table: DemandTable) -> DemandTable:
    """All the series, or if they are too many, some that are evenly spread from small to large."""
    total = len(table.keys)
    periods = int(np.ptp(table.periods)) + 1
    rows_each = max(periods, len(table.series) // total)
    count = max(SAMPLE_ROWS // rows_each, FEWEST_SAMPLED)
    if count >= total:
        return table
    ranked = np.argsort(_volumes(table), kind="stable")
    places = ((np.arange(count) + 0.5) * total / count).astype(int)
    return table.of_series(np.sort(ranked[places]))


def times_as_large(table: DemandTable, parts: Sequence[DemandTable]) -> float:
    """The demand of a table over that of some parts of it."""
    in_parts = sum(_volumes(part).sum() for part in parts)
    return float(_volumes(table).sum() / in_parts) if in_parts else 1.0


def by_volume(table: DemandTable) -> Integers:
    """A few series, each with a chance in proportion to its demand, as it counts in the total."""
    volume = _volumes(table)
    ranked = np.argsort(volume, kind="stable")
    points = (np.arange(TRIED_ALONE) + 0.5) / TRIED_ALONE * volume.sum()
    return np.unique(ranked[np.searchsorted(np.cumsum(volume[ranked]), points)])


def _alone_over_shared(shared: RuleSearch, number: int) -> float | None:
    """The logarithm of one series' validation cost under its own rule, over that under `shared`."""
    assert shared.rows is not None
    assert shared.validation is not None
    series = shared.table.of_series([number])
    own = RuleSearch(series, shared.settings.for_trial(), no_report, shared.validation.windows)
    if own.rows is None or own.rows.count < FEWEST_ROWS_ALONE or own.validation is None:
        return None
    own_orders = own.validation.orders(own.rows, own.rows.rows, own.validation.fold_rules)
    rows_in_sample = shared.table.starts[number] + own.rows.rows
    shared_orders = shared.validation.orders(
        shared.rows, rows_in_sample, shared.validation.fold_rules
    )
    # The folds and the rows count as they do in the choice of a size.
    own_cost = own.validation.relative_cost(own.rows, own_orders)
    shared_cost = own.validation.relative_cost(own.rows, shared_orders)
    if 0 < own_cost < np.inf and shared_cost > 0:
        return float(np.log(own_cost / shared_cost))
    return None


def _prefers_alone(shared: RuleSearch, tell: Tell) -> bool:
    """Whether rules of their own did clearly better on a few series. It says what it found."""
    if shared.validation is None:
        return False
    tried = by_volume(shared.table)[::-1]
    ratios: list[float] = []
    for done, number in enumerate(tried, 1):
        ratio = _alone_over_shared(shared, number)
        if ratio is not None:
            ratios.append(ratio)
        is_hopeless = len(ratios) >= FEWEST_TRIED and np.mean(ratios) > 0
        shared.progress(Progress("trying series alone", done, done if is_hopeless else len(tried)))
        if is_hopeless:
            break
    if not ratios:
        return False

    to_beat = 1.0
    if shared.allows_formula and shared.best_formula is not None:
        to_beat = min(to_beat, shared.best_formula.relative_cost)
    mean = np.mean(ratios)
    alone = bool(np.exp(mean + standard_error(np.array(ratios))) < to_beat - ALONE_MARGIN)
    choice = "a rule for each series" if alone else "one rule for all series"
    text = (
        f"validation chose {choice}: on {len(ratios)} of them, "
        f"their own rules cost {np.exp(mean):.1%} of what a shared one did"
    )
    tell(Message("note", text))
    return alone


def _shared(search: RuleSearch, fitted: FittedRule, said: list[Message]) -> Pooling:
    costs = validation_costs(search, fitted.rule.recipe.needed_columns)
    return Pooling(fitted, alone=False, said=tuple(said), costs=costs)


def choose_pooling(
    sample: DemandTable, series: int, rows: int, settings: RuleSettings, progress: Reporter
) -> Pooling:
    """Fit the general rule to the `sample_of` a table that has so many series and open rows."""
    pool = settings.search.pool
    search = RuleSearch(sample, settings, progress)
    if pool == "none":
        return Pooling(search.formula(), alone=True)
    if search.rows is not None and not search.rows.target.is_relative:
        if pool == "all":
            raise TableError(
                "a shared rule needs one term for the usual level; raise --max-features"
            )
        return Pooling(search.formula(), alone=True)
    available = rows if series > len(sample.keys) else 0
    if pool == "all":
        return _shared(search, search.fitted("shared", available), said=[])
    said: list[Message] = []
    if series > MOST_ALONE:
        text = (
            f"rules of their own are not tried for over {MOST_ALONE} series; --pool none fits them"
        )
        said.append(Message("note", text))
    elif _prefers_alone(search, said.append):
        return Pooling(search.formula(), alone=True, said=tuple(said))
    return _shared(search, search.best("shared", available), said)
