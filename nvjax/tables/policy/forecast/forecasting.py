"""Applying each series' rule to its rows. A series that fails loses no other."""

import os
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.columns import get_column, wall_clock_times
from nvjax.tables.demand.grid import batches
from nvjax.tables.demand.keys import Key, failures_of, no_series_worked, series_name
from nvjax.tables.demand.public_holidays import HOLIDAY_COLUMNS
from nvjax.tables.errors import TableError
from nvjax.tables.features.cleaning.findings import CappedSale, capped_text
from nvjax.tables.features.patterns import MovingFeast
from nvjax.tables.features.terms.level import Level
from nvjax.tables.messages import Message, grouped
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.forecast.grid_rows import Batch
from nvjax.tables.policy.forecast.off_grid import values_off_grid, values_without_rule
from nvjax.tables.policy.forecast.on_grid import values_on_grid
from nvjax.tables.policy.forecast.plausibility import RuleUse, input_warnings, order_warnings
from nvjax.tables.policy.forecast.routing import RoutedSeries, Routing, RuleGroup
from nvjax.tables.policy.forecast.row_values import BatchValues, RowValues, Wanted
from nvjax.tables.policy.ladder import Ladder
from nvjax.tables.policy.rules import OrderRule

# Batches are worked on side by side, and each takes a few hundred megabytes.
MOST_THREADS = 4
OWN_QUANTILE = Wanted()


def _reads_holidays(rule: OrderRule) -> bool:
    recipe = rule.recipe
    read = [term.source for term in recipe.terms] + [each.column for each in recipe.closures]
    reads_flags = any(name in HOLIDAY_COLUMNS for name in read)
    reads_feasts = any(MovingFeast() in term.by for term in recipe.terms if isinstance(term, Level))
    return recipe.holidays is not None and (reads_flags or reads_feasts)


@dataclass
class TableForecast:
    """What a policy's rules give for a table.

    Attributes:
        values: Those of every row. A series that failed has none.
        last_features: The features of each series' last row.
        failures: Why each series that failed did so.
        said: The messages about each series.
        capped: The one-off sales among the demand since the saved history.
    """

    routing: Routing
    groups: list[RuleGroup]
    values: RowValues
    last_features: dict[Key, Floats]
    failures: dict[Key, str]
    said: dict[Key, list[Message]]
    capped: list[CappedSale]

    @property
    def rows(self) -> dict[Key, Integers]:
        """The positions of each series' rows."""
        return self.routing.rows

    @property
    def ladder(self) -> Ladder:
        """The distribution of each row's demand, if that was wanted."""
        return Ladder(self.routing.policy.shares, self.values.ladder)

    def featureless_orders(self, shares: Floats) -> Floats:
        """For each row, its series' best constant order in training at the row's share."""
        orders = np.full(len(self.routing.table), np.nan)
        members = [series for group in self.groups for series in group.members]
        rows = np.concatenate([series.rows for series in members])
        orders[rows] = self.routing.featureless_orders(members, shares)
        return orders

    def messages(self) -> list[Message]:
        """What was said about the series, each thing once, and then what looks like a typo."""
        table = self.routing.table
        by = self.routing.policy.by
        named = [(series_name(by, key), said) for key, said in self.said.items()]
        return [
            *grouped(named),
            *self.capping_warnings(),
            *self._holiday_warnings(),
            *input_warnings(table, self._uses()),
            *order_warnings(table, by, self.values),
        ]

    def capping_warnings(self) -> list[Message]:
        """One that names the `capped` sales, if there are any."""
        if not self.capped:
            return []
        schema = self.routing.policy.table_schema
        return [Message("warning", capped_text(self.capped, schema.by, schema.shape))]

    def _holiday_warnings(self) -> list[Message]:
        schema = self.routing.policy.table_schema
        reads_holidays = any(_reads_holidays(rule) for rule, _ in self.groups if rule is not None)
        if schema.holidays is None or schema.date is None or not reads_holidays:
            return []
        dates = wall_clock_times(get_column(self.routing.table, schema.date))
        texts = [
            *schema.holidays.unknown_year_warnings(dates),
            *schema.holidays.unsaved_year_warnings(dates),
        ]
        return [Message("warning", text) for text in texts]

    def _uses(self) -> list[RuleUse]:
        uses = []
        for group in self.groups:
            parts = [series.rows for series in group.members if series.key not in self.failures]
            if group.rule is not None and parts:
                rows = np.concatenate(parts)
                uses.append(RuleUse(group.rule, rows[~self.values.closed[rows]]))
        return uses


def _alone(
    routing: Routing, rule: OrderRule | None, series: RoutedSeries, wanted: Wanted
) -> BatchValues:
    """The values of one series, which also stands for "all series"."""
    if rule is None:
        return values_without_rule(routing, series, wanted)
    if not rule.recipe.on_grid:
        return values_off_grid(routing, rule, series, wanted)
    return values_on_grid(routing, rule, Batch([series], compared=1), wanted=wanted)


def _batches(
    routing: Routing, rule: OrderRule, members: list[RoutedSeries], failed: Collection[Key]
) -> list[Batch]:
    """Each batch begins with the series that stand for all, so batches change no order."""
    compared = list(map(routing.series, rule.compared))
    compared = [each.without_rows() if each.key in failed else each for each in compared]
    taken = {series.key for series in compared} | set(failed)
    others = [series for series in members if series.key not in taken]

    saved = routing.policy.history.block(series.key for series in members)
    longest_saved = max((track.length for tracks in saved for track in tracks), default=0)
    most_rows = max(len(series.rows) + len(series.history_rows) for series in members)
    parts = batches(len(others), longest_saved + most_rows) or [range(0)]

    found: list[Batch] = []
    for part in parts:
        # The first batch orders for the compared series, and the others only read them.
        only_read = len(compared) if found else 0
        batch_members = compared + others[part.start : part.stop]
        found.append(Batch(batch_members, compared=len(compared), only_read=only_read))
    return [batch for batch in found if any(len(series.rows) for series in batch.served)]


def _together(
    routing: Routing,
    rule: OrderRule,
    members: list[RoutedSeries],
    failures: dict[Key, str],
    wanted: Wanted,
) -> list[BatchValues]:
    """The values of series that share a rule. Those that fail are added to `failures`."""
    work = partial(values_on_grid, routing, rule, wanted=wanted)

    def in_batches() -> list[BatchValues]:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as threads:
            return list(threads.map(work, _batches(routing, rule, members, failures)))

    try:
        return in_batches()
    except TableError:
        by_key = {series.key: series for series in members}
        at_fault = failures_of(by_key, lambda key: _alone(routing, rule, by_key[key], wanted))
        if not at_fault:
            raise
        failures |= at_fault
        return in_batches()


def forecast(
    policy: PolicyContents,
    table: pd.DataFrame,
    history: pd.DataFrame | None,
    *,
    rule_for_all: OrderRule | None = None,
    wanted: Wanted = OWN_QUANTILE,
) -> TableForecast:
    """Compute the features and the quantile of each row of a tidy table.

    Args:
        policy: The rules, and the history up to the end of training.
        table: The rows. Their demand cells serve as history for later ones.
        history: A tidy table of the demand in between.
        rule_for_all: A shared rule to use in place of each series' own.
        wanted: What to give beside the quantile.
    """
    if not len(table):
        raise TableError("the table has no rows")
    routing = Routing(policy, table, history)
    groups = routing.groups(rule_for_all)
    failures: dict[Key, str] = {}
    parts: list[BatchValues] = []
    for rule, members in groups:
        if rule is not None and rule.is_shared:
            parts += _together(routing, rule, members, failures, wanted)
            continue
        (series,) = members
        try:
            parts.append(_alone(routing, rule, series, wanted))
        except TableError as error:
            failures[series.key] = str(error)
    if len(failures) == len(routing.rows):
        raise no_series_worked(policy.by, failures)

    values = RowValues.blank(len(table), len(policy.shares) if wanted.ladder else 0)
    last_features: dict[Key, Floats] = {}
    said: dict[Key, list[Message]] = {key: [] for key in routing.rows}
    for part in parts:
        values.write(part.rows, part.values)
        last_features |= part.last_features
        said |= part.said
    for key, cause in failures.items():
        said[key] = [Message("warning", f"no orders: {cause}")]
    capped = [sale for part in parts for sale in part.capped]
    return TableForecast(routing, groups, values, last_features, failures, said, capped)
