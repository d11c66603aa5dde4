"""The rule that many series share, and whether each would do better with its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.core.runtime.progress import Progress, Reporter, no_report
from nvjax.learning.validation.choice import standard_error
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import TableError
from nvjax.tables.fitting.one_rule import FittedRule, RuleSearch
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.messages import Message, Tell

# A shared rule is fitted on as many series as have about this many rows, and on at least so many.
SAMPLE_ROWS, FEWEST_SAMPLED = 300_000, 8
# Rules of their own are tried on this many series, or on the second number if they lose there.
TRIED_ALONE, FEWEST_TRIED = 6, 2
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


def _volumes(table: DemandTable) -> Floats:
    return np.asarray(np.bincount(table.series, np.fmax(table.demand, 0.0)))


def sample_of(table: DemandTable) -> DemandTable:
    """All the series, or if they are too many, some that are evenly spread from small to large."""
    total, periods = len(table.keys), int(np.ptp(table.periods)) + 1
    count = max(SAMPLE_ROWS // max(periods, len(table.series) // total), FEWEST_SAMPLED)
    if count >= total:
        return table
    ranked = np.argsort(_volumes(table), kind="stable")
    return table.of_series(np.sort(ranked[((np.arange(count) + 0.5) * total / count).astype(int)]))


def _by_volume(table: DemandTable) -> Integers:
    """A few series, each with a chance in proportion to its demand, as it counts in the total."""
    ranked = np.argsort(volume := _volumes(table), kind="stable")
    points = (np.arange(TRIED_ALONE) + 0.5) / TRIED_ALONE * volume.sum()
    return np.unique(ranked[np.searchsorted(np.cumsum(volume[ranked]), points)])


def _alone_over_shared(shared: RuleSearch, number: int) -> float | None:
    """The logarithm of one series' validation cost under its own rule, over that under `shared`."""
    assert shared.rows is not None
    assert shared.validation is not None
    table, settings = shared.table, replace(shared.settings, is_trial=True)
    own = RuleSearch(table.of_series([number]), settings, no_report, shared.validation.windows)
    if own.rows is None or own.rows.count < FEWEST_ROWS_ALONE or own.validation is None:
        return None
    rows = own.rows.rows
    orders = [
        own.validation.orders(own.rows, rows),
        shared.validation.orders(shared.rows, table.starts[number] + rows),
    ]
    # The folds and the rows count as they do in the choice of a size.
    costs = np.array([own.validation.relative_cost(own.rows, each) for each in orders])
    return float(np.log(costs[0] / costs[1])) if (costs > 0).all() and costs[0] < np.inf else None


def _prefers_alone(shared: RuleSearch, tell: Tell) -> bool:
    """Whether rules of their own did clearly better on a few series. It says what it found."""
    if shared.validation is None:
        return False
    ratios: list[float] = []
    for done, number in enumerate(tried := _by_volume(shared.table)[::-1], 1):
        if (ratio := _alone_over_shared(shared, number)) is not None:
            ratios.append(ratio)
        hopeless = len(ratios) >= FEWEST_TRIED and np.mean(ratios) > 0
        shared.report(Progress("trying series alone", done, done if hopeless else len(tried)))
        if hopeless:
            break
    if not ratios:
        return False
    mean, error = np.mean(ratios), standard_error(np.array(ratios))
    plain = shared.plain_choice if shared.settings.allows_formula else None
    to_beat = min(1.0, plain[1]) if plain else 1.0
    alone = bool(np.exp(mean + error) < to_beat - ALONE_MARGIN)
    text = (
        f"validation chose {'a rule for each series' if alone else 'one rule for all series'}: on "
        f"{len(ratios)} of them, their own rules cost {np.exp(mean):.1%} of what a shared one did"
    )
    tell(Message("note", text))
    return alone


def choose_pooling(
    sample: DemandTable, series: int, rows: int, settings: FitSettings, report: Reporter
) -> Pooling:
    """Fit the general rule to the `sample_of` a table that has so many series and open rows."""
    search = RuleSearch(sample, settings, report)
    if settings.pool == "none":
        return Pooling(search.formula(), alone=True)
    if search.rows is not None and not search.rows.anchored:
        if settings.pool == "all":
            raise TableError(
                "a shared rule needs one term for the usual level; raise --max-features"
            )
        return Pooling(search.formula(), alone=True)
    available = rows if series > len(sample.keys) else 0
    if settings.pool == "all":
        return Pooling(search.fitted("shared", available), alone=False)
    said: list[Message] = []
    if series > MOST_ALONE:
        text = (
            f"rules of their own are not tried for over {MOST_ALONE} series; --pool none fits them"
        )
        said.append(Message("note", text))
    elif _prefers_alone(search, said.append):
        return Pooling(search.formula(), True, tuple(said))
    return Pooling(search.best("shared", available), False, tuple(said))
