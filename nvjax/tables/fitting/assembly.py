"""Putting learnt rules together with the schema and the history that ordering needs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.service import ROUNDING
from nvjax.tables.demand.grid import SeriesRows, batches, lay_out
from nvjax.tables.demand.keys import Key, key_order, no_series_worked
from nvjax.tables.demand.past import Past, packed
from nvjax.tables.demand.public_holidays import HolidayCalendar
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.fitting.all_series import Learnt
from nvjax.tables.messages import Message, texts_of
from nvjax.tables.policy.aim import Aim
from nvjax.tables.policy.column_uses import ColumnUse
from nvjax.tables.policy.contents import Failure, PolicyContents, TrainedSeries
from nvjax.tables.policy.history import SalesHistory, SeriesHistory
from nvjax.tables.policy.rules import OrderRule, RuleKind
from nvjax.tables.policy.schema import TableSchema, closures_of, with_fixed_columns
from nvjax.tables.policy.scores import Score

# A series of which nothing is known orders the critical quantile of all series' last periods.
FIRST_ORDER_PERIODS = 28


class TrainingData(NamedTuple):
    """The tables that rules were learnt from, and how they were read."""

    tables: Sequence[DemandTable]
    shape: TableShape
    conventions: Conventions = Conventions()


class HeldOut(NamedTuple):
    """The score of all series, that of each, and the kind of rule that each was scored with."""

    total: Score | None
    by_series: Mapping[Key, Score]
    kinds: Mapping[Key, RuleKind]


NOT_SCORED = HeldOut(total=None, by_series={}, kinds={})


def _tracks(
    table: DemandTable, rule: OrderRule, others: Sequence[OrderRule]
) -> Iterator[tuple[Past, ...]]:
    """What a rule, and some `others`, must remember of each series."""
    if not rule.recipe.on_grid:
        yield from [()] * len(table.keys)
        return
    signals = [signal for each in (rule, *others) for signal in each.recipe.layout.signals]
    layout = rule.recipe.layout._replace(signals=tuple(dict.fromkeys(signals)))
    cells_each = max(np.ptp(table.periods) + 1, np.diff(table.starts).max())
    for numbers in batches(len(table.keys), cells_each):
        part = table.of_series(numbers)
        rows = SeriesRows(part.rows, part.series)
        grid, _ = lay_out(layout, saved=[()] * len(numbers), tables=[rows], compared=0)
        yield from grid.pasts()


def _constant_orders(demand: Floats, shares: Sequence[float]) -> Floats:
    """The best constant order at each critical quantile."""
    known = np.sort(demand[~np.isnan(demand)])
    if not len(known):
        return np.zeros(len(shares))
    # The smallest demand that covers the share, even if rounding has made that a little larger.
    covered = np.ceil(len(known) * np.array(shares) * (1 - ROUNDING)).astype(np.int64)
    return np.asarray(np.maximum(known[covered - 1], 0.0))


def _first_orders(table: DemandTable, shares: Sequence[float]) -> Floats:
    if table.clock is None:
        return _constant_orders(table.plain_demand(), shares)
    is_recent = table.periods > table.periods.max() - FIRST_ORDER_PERIODS
    return _constant_orders(table.plain_demand()[is_recent], shares)


def _with_messages(rule: OrderRule, messages: Sequence[Message]) -> OrderRule:
    """The rule, with these messages before its own."""
    notes = texts_of(messages, "note") + rule.notes
    warnings = texts_of(messages, "warning") + rule.warnings
    return rule.model_copy(update={"notes": notes, "warnings": warnings})


def _schema(data: TrainingData, rules: Sequence[OrderRule], aim: Aim) -> TableSchema:
    first = data.tables[0]
    holidays = None
    if first.holidays is not None:
        dates = np.concatenate([table.rows.dates for table in data.tables])
        holidays = HolidayCalendar.saved_for(first.holidays.region, dates)
    return TableSchema(
        target=first.target,
        date=first.rows.date,
        by=first.by,
        clock=rules[0].recipe.clock,
        closures=closures_of(rule.recipe for rule in rules),
        holidays=holidays,
        conventions=data.conventions,
        shape=with_fixed_columns(
            data.shape, data.tables, (rule.recipe for rule in rules), aim.columns
        ),
    )


def assemble(
    learnt: Learnt,
    data: TrainingData,
    aim: Aim,
    held_out: HeldOut = NOT_SCORED,
    told: Sequence[Message] = (),
    column_uses: tuple[ColumnUse, ...] = (),
) -> PolicyContents:
    """The policy. What the user was `told` about the whole table is saved with each rule."""
    if not learnt.has_series:
        raise no_series_worked(data.tables[0].by, learnt.failures)
    earlier_rules = learnt.lead_time.earlier if learnt.lead_time else ()
    series: dict[Key, TrainedSeries] = {}
    histories: dict[Key, SeriesHistory] = {}
    for position, (rule, _, users) in enumerate(learnt.rules):
        if users is None:
            continue
        demands = np.split(users.plain_demand(), users.starts[1:-1])
        all_tracks = _tracks(users, rule, earlier_rules)
        for key, demand, tracks in zip(users.keys, demands, all_tracks, strict=True):
            featureless, *ladder = _constant_orders(demand, [aim.costs.share, *rule.shares])
            series[key] = TrainedSeries(
                key=key,
                rule=position,
                featureless_order=float(featureless),
                featureless_ladder=packed(np.array(ladder)),
                held_out=held_out.by_series.get(key),
                held_out_kind=held_out.kinds.get(key) if key in held_out.by_series else None,
            )
            last_date = rule.training.last_date
            histories[key] = SeriesHistory(key=key, last_date=last_date, tracks=tracks)

    keys = sorted(series, key=key_order)
    failed_keys = sorted(learnt.failures, key=key_order)
    rules = tuple(_with_messages(each.rule, [*told, *learnt.said]) for each in learnt.rules)
    first_ladder = _first_orders(data.tables[0], rules[0].shares)
    return PolicyContents(
        table_schema=_schema(data, rules, aim),
        costs=aim.costs,
        packs=aim.packs,
        rules=rules,
        lead_time=learnt.lead_time,
        first_order=float(first_ladder[rules[0].shares.index(rules[0].share)]),
        first_ladder=packed(first_ladder),
        column_uses=column_uses,
        total=held_out.total,
        series=tuple(series[key] for key in keys),
        failures=tuple(Failure(key=key, reason=learnt.failures[key]) for key in failed_keys),
        history=SalesHistory(series=tuple(histories[key] for key in keys)),
    )
