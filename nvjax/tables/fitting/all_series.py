"""Learning a policy: a rule for every series of a table, shared or its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.runtime.progress import Progress, Reporter, no_report
from nvjax.learning.metrics import featureless_order
from nvjax.tables.demand.grid import SeriesRows, batches, lay_out
from nvjax.tables.demand.keys import Key, key_order, no_series_worked, series_name
from nvjax.tables.demand.past import Past
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.merging import Groups
from nvjax.tables.errors import TableError
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.fitting.cross_validation import CrossValidation
from nvjax.tables.fitting.lead_time import learn_lead_time
from nvjax.tables.fitting.one_rule import FittedRule, RuleSearch
from nvjax.tables.fitting.pooling import choose_pooling, sample_of
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.fitting.workers import FailedJob, run_all
from nvjax.tables.messages import Message, grouped
from nvjax.tables.policy.contents import Failure
from nvjax.tables.policy.lead_time import LeadTime
from nvjax.tables.policy.policy import Policy
from nvjax.tables.policy.rule import LinearRule, Rule, SeriesRecord, SharedRule
from nvjax.tables.policy.scores import Score

T = TypeVar("T")
R = TypeVar("R", bound=LinearRule)

# A series of which nothing is known orders the critical quantile of all series' last periods.
FIRST_ORDER_PERIODS = 28


def _in_job(work: Callable[[Reporter], T], prepare: Callable[[], None] | None) -> T:
    if prepare is not None:
        prepare()
    return work(no_report)


def _fit_alone(table: DemandTable, settings: FitSettings, report: Reporter) -> FittedRule:
    return RuleSearch(table, settings, report).best()


def _pasts(
    table: DemandTable, recipe: Recipe, others: Sequence[LinearRule]
) -> Iterator[tuple[Past, ...]]:
    """What a rule with this recipe, and some `others`, must remember of each series."""
    if not recipe.on_grid:
        yield from [()] * len(table.keys)
        return
    signals = (
        signal for each in (recipe, *(r.recipe for r in others)) for signal in each.layout.signals
    )
    layout = recipe.layout._replace(signals=tuple(dict.fromkeys(signals)))
    cells = max(np.ptp(table.periods) + 1, np.diff(table.starts).max())
    for numbers in batches(len(table.keys), cells):
        part = table.of_series(numbers)
        rows = SeriesRows(part.rows, part.series)
        yield from lay_out(layout, [()] * len(numbers), [rows], 0)[0].pasts()


def _ranges(table: DemandTable, recipe: Recipe) -> dict[str, tuple[float, float]]:
    """The lowest and the highest value of each number that is read, and of a demand not saved."""
    names = [*recipe.number_columns, *([] if recipe.on_grid else [table.target])]
    known = {name: (x := table.rows.numbers(name))[~np.isnan(x)] for name in names}
    return {name: (float(x.min()), float(x.max())) for name, x in known.items() if len(x)}


def _with_messages(rule: R, messages: Sequence[Message]) -> R:
    """The rule, with these messages before its own."""
    notes = (*(text for level, text in messages if level == "note"), *rule.notes)
    warnings = (*(text for level, text in messages if level == "warning"), *rule.warnings)
    return rule.model_copy(update={"notes": notes, "warnings": warnings})


@dataclass
class PolicyLearner:
    """Collects the rules of one or more tables, and makes the policy.

    Attributes:
        prepare: It is called in a worker's process before it fits anything.
        said: Messages about whole tables.
        validations: For each shared rule by its position, and for each own rule by its key.
        lead_time: What was learnt for the lead time, if there is one.
    """

    settings: FitSettings
    report: Reporter
    prepare: Callable[[], None] | None
    rules: list[Rule] = field(default_factory=list)
    shared: list[SharedRule] = field(default_factory=list)
    failures: dict[Key, str] = field(default_factory=dict)
    said: list[Message] = field(default_factory=list)
    validations: dict[Key | int, CrossValidation | None] = field(default_factory=dict)

    lead_time: LeadTime | None = None

    @property
    def _rule_settings(self) -> FitSettings:
        """With a lead time, the series' rules are for the chosen quantile at the arrival."""
        if self.lead_time is None:
            return self.settings
        return self.settings.for_quantile(self.lead_time.quantile, self.lead_time.periods)

    def _run(self, works: Sequence[Callable[[Reporter], T]]) -> list[T | FailedJob]:
        """A lone piece of work runs here and shows its progress. Others go to the workers."""
        if len(works) == 1 and self.settings.scheduler is None:
            return [works[0](self.report)]
        jobs = [partial(_in_job, work, self.prepare) for work in works]
        results: dict[int, T | FailedJob] = {}
        self.report(Progress("fitting rules", 0, len(jobs)))
        for number, result in run_all(jobs, self.settings.jobs, self.settings.scheduler):
            results[number] = result
            self.report(Progress("fitting rules", len(results), len(jobs)))
        return [results[number] for number in range(len(jobs))]

    def _add(self, table: DemandTable, rule: LinearRule, shared: int | None) -> None:
        demands = np.split(table.plain_demand(), table.starts[1:-1])
        pasts = _pasts(table, rule.recipe, self.lead_time.earlier if self.lead_time else ())
        for key, demand, past in zip(table.keys, demands, pasts, strict=True):
            constant = self._constant(demand)
            record = SeriesRecord(
                key=key, shared=shared, featureless_order=constant, held_out=None, past=past
            )
            self.rules.append(Rule.of(rule, record))

    def _constant(self, demand: Floats) -> float:
        known = demand[~np.isnan(demand)]
        if not len(known):
            return 0.0
        return max(float(featureless_order(known, *self.settings.costs())), 0.0)

    def _add_alone(self, table: DemandTable) -> None:
        # Series of similar length run one after another, so a worker compiles each shape once.
        parts = [table.of_series([number]) for number in range(len(table.keys))]
        parts.sort(key=lambda part: -len(part.series))
        works = [partial(_fit_alone, part, self._rule_settings) for part in parts]
        for part, fitted in zip(parts, self._run(works), strict=True):
            if isinstance(fitted, FailedJob):
                self.failures[part.keys[0]] = fitted.reason
            else:
                self.validations[part.keys[0]] = fitted.validation
                ranges = _ranges(part, fitted.rule.recipe)
                self._add(part, fitted.rule.model_copy(update={"ranges": ranges}), None)

    def _add_general(self, table: DemandTable) -> bool:
        """Fit the rule for new series, and tell whether the table's own series now use it too."""
        settings, sample, count = self._rule_settings, sample_of(table), len(table.keys)
        if count == 1 and settings.pool == "auto":
            settings = replace(settings, pool="none")
        work = partial(choose_pooling, sample, count, int(np.sum(~table.closed)), settings)
        (pooling,) = self._run([work])
        if isinstance(pooling, FailedJob):
            raise TableError(f"the shared rule could not be fitted: {pooling.reason}")
        (rule, validation), number = pooling.general, len(self.shared)
        # The sample's last date need not be the table's.
        training = rule.training.model_copy(update={"last_date": table.rows.dates.max().item()})
        compared = tuple(sample.keys) if training.kind == "shared" else ()
        own = {"training": training, "compared": compared, "ranges": _ranges(table, rule.recipe)}
        self.shared.append(SharedRule(**vars(rule) | own))
        self.validations[number] = validation
        self.said += pooling.said
        if not pooling.alone:
            self._add(table, self.shared[number], number)
        return not pooling.alone

    def _add_lead_time(self, table: DemandTable) -> None:
        (learnt,) = self._run([partial(learn_lead_time, sample_of(table), self.settings)])
        if isinstance(learnt, FailedJob):
            raise TableError(f"the rules for the lead time could not be fitted: {learnt.reason}")
        frame = table.rows.table
        read = dict.fromkeys(name for rule in learnt.earlier for name in rule.recipe.source_columns)
        series = Groups(table.series, table.starts[:-1])
        constant = (
            name for name in read if name != table.rows.date and not series.varying(frame[name])
        )
        earlier = tuple(
            r.model_copy(update={"ranges": _ranges(table, r.recipe)}) for r in learnt.earlier
        )
        self.lead_time = learnt.model_copy(
            update={"constant_columns": tuple(constant), "earlier": earlier}
        )

    def add_table(self, table: DemandTable) -> None:
        """Fit rules for a table's series."""
        table = table.with_recognised_closures(self.said.append)
        if self.settings.lead_time is not None:
            self._add_lead_time(table)
        if not (table.by and self.settings.follows_level and self._add_general(table)):
            self._add_alone(table)

    def messages(self, by: Sequence[str]) -> list[Message]:
        """What was said about the tables, and then about their series, each thing once."""
        said = {key: [Message("warning", f"no rule: {why}")] for key, why in self.failures.items()}
        for rule in self.rules:
            said[rule.key] = [Message("note", text) for text in rule.notes]
            said[rule.key] += [Message("warning", text) for text in rule.warnings]
        named = [(series_name(by, key), said[key]) for key in sorted(said, key=key_order)]
        return [*self.said, *grouped(named)]

    def policy(
        self,
        tables: Sequence[DemandTable],
        told: Sequence[Message],
        scores: dict[Key, Score],
        **fields: Any,
    ) -> Policy:
        """The policy of the tables that were added, with their `scores` and any further `fields`.

        What the user was `told` about the whole table is saved with each rule.
        """
        first, said = tables[0], [*told, *self.said]
        rules = [
            _with_messages(rule, said).model_copy(update={"held_out": scores.get(rule.key)})
            for rule in sorted(self.rules, key=lambda rule: key_order(rule.key))
        ]
        if not self.rules:
            raise no_series_worked(first.by, self.failures)
        recent = (first.periods > first.periods.max() - FIRST_ORDER_PERIODS) | (first.clock is None)
        failed = sorted(self.failures, key=key_order)
        return Policy(
            target=first.target,
            date=first.rows.date,
            by=first.by,
            shortage_cost=self.settings.costs()[0],
            holding_cost=self.settings.costs()[1],
            rules=tuple(rules),
            failures=tuple(Failure(key=key, reason=self.failures[key]) for key in failed),
            shared=tuple(_with_messages(rule, said) for rule in self.shared),
            first_order=self._constant(first.demand[recent]),
            lead_time=self.lead_time,
            **fields,
        )
