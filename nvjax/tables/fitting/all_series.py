"""Learning a rule for every series of a table, shared or its own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nvjax.core.runtime.progress import Reporter
from nvjax.tables.demand.keys import Key, key_order, series_name
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.merging import Groups
from nvjax.tables.fitting.column_choice.choice import ColumnChoice
from nvjax.tables.fitting.column_choice.prices import collected_columns
from nvjax.tables.fitting.lead_time import learn_lead_time
from nvjax.tables.fitting.pooling import choose_pooling, sample_of, times_as_large
from nvjax.tables.fitting.rule.cross_validation import CrossValidation
from nvjax.tables.fitting.rule.savings import ValidationCosts, validation_costs
from nvjax.tables.fitting.rule.search import FittedRule, RuleSearch
from nvjax.tables.fitting.runner import Runner
from nvjax.tables.fitting.workers import FailedJob
from nvjax.tables.messages import Message, grouped
from nvjax.tables.policy.column_uses import ColumnStatus
from nvjax.tables.policy.rules import LeadTimeRules, OrderRule, RuleKind
from nvjax.tables.settings import RuleSettings


class LearntRule(NamedTuple):
    """A rule, and the series that use it; None if it only serves new ones."""

    rule: OrderRule
    validation: CrossValidation | None
    users: DemandTable | None


@dataclass
class Learnt:
    """What was learnt from one or more tables.

    Attributes:
        own: The rules of single series, by their keys.
        said: Messages about whole tables.
        statuses: For each of the user's columns, why it is not needed if no rule reads it.
        costs: Those of the rules in validation, in parts that add up to all series.
    """

    shared: list[LearntRule] = field(default_factory=list)
    own: dict[Key, LearntRule] = field(default_factory=dict)
    lead_time: LeadTimeRules | None = None
    failures: dict[Key, str] = field(default_factory=dict)
    said: list[Message] = field(default_factory=list)
    statuses: dict[str, ColumnStatus] = field(default_factory=dict)
    costs: list[ValidationCosts] = field(default_factory=list)

    @property
    def rules(self) -> list[LearntRule]:
        """The rules in the order of the policy's: the shared ones, and then the others by key."""
        return [*self.shared, *(self.own[key] for key in sorted(self.own, key=key_order))]

    @property
    def has_series(self) -> bool:
        """Whether any series got a rule."""
        return any(each.users is not None for each in self.rules)

    @property
    def needed_columns(self) -> list[str]:
        """The columns that any rule in use needs."""
        rules = [each.rule for each in self.rules if each.users is not None]
        if self.lead_time is not None:
            rules += self.lead_time.earlier
        return list(dict.fromkeys(name for rule in rules for name in rule.recipe.needed_columns))

    def kind_of_each(self) -> dict[Key, RuleKind]:
        """The kind of each series' rule."""
        kinds: dict[Key, RuleKind] = {}
        for each in self.rules:
            if each.users is not None:
                kinds |= dict.fromkeys(each.users.keys, each.rule.training.kind)
        return kinds

    def messages(self, by: Sequence[str]) -> list[Message]:
        """What was said about the tables, and then about their series, each thing once."""
        said = {key: [Message("warning", f"no rule: {why}")] for key, why in self.failures.items()}
        for rule, _, users in self.rules:
            if users is not None:
                notes = [Message("note", text) for text in rule.notes]
                warnings = [Message("warning", text) for text in rule.warnings]
                said |= dict.fromkeys(users.keys, notes + warnings)
        named = [(series_name(by, key), said[key]) for key in sorted(said, key=key_order)]
        return [*self.said, *grouped(named)]


def _with_ranges(rule: OrderRule, table: DemandTable) -> OrderRule:
    """The rule with the range of each number that it reads, and of a demand that is not saved."""
    names = list(rule.recipe.number_columns)
    if not rule.recipe.on_grid:
        names.append(table.target)
    ranges = {}
    for name in names:
        values = table.rows.numbers(name)
        known = values[~np.isnan(values)]
        if len(known):
            ranges[name] = (float(known.min()), float(known.max()))
    return rule.model_copy(update={"ranges": ranges})


def _lead_time_rules(table: DemandTable, settings: RuleSettings, runner: Runner) -> LeadTimeRules:
    work = partial(learn_lead_time, sample_of(table), settings)
    rules = runner.run(work, "the rules for the lead time")
    read = dict.fromkeys(name for rule in rules.earlier for name in rule.recipe.source_columns)
    series = Groups(table.series, table.starts[:-1])
    constant = [
        name
        for name in read
        if name != table.rows.date and not series.varying(table.rows.table[name])
    ]
    earlier = [_with_ranges(rule, table) for rule in rules.earlier]
    return rules.model_copy(update={"constant_columns": tuple(constant), "earlier": tuple(earlier)})


def _add_general_rule(
    learnt: Learnt, table: DemandTable, settings: RuleSettings, runner: Runner
) -> bool:
    """Fit the rule for new series, and tell whether the table's own series now use it too."""
    if len(table.keys) == 1 and settings.search.pool == "auto":
        settings = replace(settings, search=replace(settings.search, pool="none"))
    sample = sample_of(table)
    open_rows = int(np.sum(~table.closed))
    work = partial(choose_pooling, sample, len(table.keys), open_rows, settings)
    pooling = runner.run(work, "the shared rule")

    rule = _with_ranges(pooling.general.rule, table)
    # The sample's last date need not be the table's.
    training = rule.training.model_copy(update={"last_date": table.rows.dates.max().item()})
    # A formula reads them too, to tell closures and common peaks.
    compared = () if pooling.alone else tuple(sample.keys)
    rule = rule.model_copy(update={"is_shared": True, "compared": compared, "training": training})
    users = None if pooling.alone else table
    learnt.shared.append(LearntRule(rule, pooling.general.validation, users))
    learnt.said += pooling.said
    if pooling.costs is not None:
        learnt.costs.append(pooling.costs.times(times_as_large(table, [sample])))
    return users is not None


class _OwnRule(NamedTuple):
    fitted: FittedRule
    costs: ValidationCosts | None


def _fit_alone(table: DemandTable, settings: RuleSettings, progress: Reporter) -> _OwnRule:
    search = RuleSearch(table, settings, progress)
    fitted = search.best()
    return _OwnRule(fitted, validation_costs(search, fitted.rule.recipe.needed_columns))


def _add_own_rules(
    learnt: Learnt, table: DemandTable, settings: RuleSettings, runner: Runner
) -> None:
    # Series of similar length run one after another, so a worker compiles each shape once.
    parts = [table.of_series([number]) for number in range(len(table.keys))]
    parts.sort(key=lambda part: -len(part.series))
    results = runner.run_each([partial(_fit_alone, part, settings) for part in parts])
    for part, result in zip(parts, results, strict=True):
        (key,) = part.keys
        if isinstance(result, FailedJob):
            learnt.failures[key] = result.reason
            continue
        fitted = result.fitted
        learnt.own[key] = LearntRule(_with_ranges(fitted.rule, part), fitted.validation, part)
        if result.costs is not None:
            learnt.costs.append(result.costs)


def _with_chosen_columns(
    learnt: Learnt, table: DemandTable, settings: RuleSettings, runner: Runner
) -> RuleSettings:
    """The settings of the table's rules, which bar the columns that have not earned a place."""
    barred = ColumnChoice(table, settings, learnt.needed_columns, runner.progress).barred()
    for name in collected_columns(table):
        # A column that one table admits has an effect, whatever another has seen of it.
        if learnt.statuses.get(name) != "unused":
            learnt.statuses[name] = barred.get(name, "unused")
    return settings.barring(barred)


def _costs_of_arrival(
    table: DemandTable, settings: RuleSettings, columns: list[str], progress: Reporter
) -> ValidationCosts | None:
    return validation_costs(RuleSearch(table, settings.without_stock(), progress), columns)


def _add_lead_time_costs(
    learnt: Learnt, table: DemandTable, settings: RuleSettings, runner: Runner
) -> None:
    """The rules of a lead time are for other quantiles, so their own costs are not the user's."""
    if not settings.with_savings or not learnt.needed_columns:
        return
    sample = sample_of(table)
    work = partial(_costs_of_arrival, sample, settings, learnt.needed_columns)
    costs = runner.run(work, "the rules without each column")
    if costs is not None:
        learnt.costs.append(costs.times(times_as_large(table, [sample])))


def learn_rules(tables: Sequence[DemandTable], settings: RuleSettings, runner: Runner) -> Learnt:
    """Fit rules for the series of the tables. With a lead time there is just one table."""
    learnt = Learnt()
    for given in tables:
        table = given.with_recognised_closures(learnt.said.append)
        table_settings = _with_chosen_columns(learnt, table, settings, runner)
        rule_settings = table_settings
        if settings.lead_time is not None:
            learnt.lead_time = _lead_time_rules(table, table_settings, runner)
            # The series' rules are then for the chosen quantile at the arrival.
            quantile = learnt.lead_time.quantile
            rule_settings = table_settings.for_quantile(quantile, settings.lead_time)
        can_share = table.by and table.clock is not None and settings.features.past_demand
        is_shared = can_share and _add_general_rule(learnt, table, rule_settings, runner)
        if not is_shared:
            _add_own_rules(learnt, table, rule_settings, runner)
        if settings.lead_time is not None:
            _add_lead_time_costs(learnt, table, table_settings, runner)
    return learnt
