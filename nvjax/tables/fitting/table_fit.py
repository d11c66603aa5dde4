"""Taking a table through all the stages, to a policy with its held-out score."""

from typing import NamedTuple

from nvjax.tables.demand.series import DemandTable
from nvjax.tables.fitting.all_series import learn_rules
from nvjax.tables.fitting.assembly import NOT_SCORED, HeldOut, TrainingData, assemble
from nvjax.tables.fitting.column_choice.prices import prices_for
from nvjax.tables.fitting.column_choice.uses import column_uses
from nvjax.tables.fitting.history_check import history_messages
from nvjax.tables.fitting.intake import GivenSales, checked_demand
from nvjax.tables.fitting.rule.cross_validation import CrossValidation
from nvjax.tables.fitting.runner import Runner
from nvjax.tables.fitting.trials import Trials, run_trials
from nvjax.tables.messages import Message, Tell
from nvjax.tables.policy.aim import Aim
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.scores import Score
from nvjax.tables.settings import FitSettings

# A rule that costs less than this share more than the plain order is tied with it.
TIED_COST = 1e-6


class TableFit(NamedTuple):
    """A policy, and what the report shows about how it came about.

    `validations` has an entry for each of the policy's rules.
    """

    policy: PolicyContents
    tables: list[DemandTable]
    trials: Trials | None
    validations: list[CrossValidation | None]


def _verdict(total: Score | None) -> list[Message]:
    if total is None:
        return [Message("note", "there are too few rows for a held-out score")]
    if total.excess <= TIED_COST * total.rows * total.cost:
        return []
    # A difference that the interval covers may be chance, and is no reason to act.
    may_be_chance = (total.formula_saving_high or 0.0) > 0
    plain = "featureless quantile" if total.formula_cost is None else "formula"
    text = f"on the held-out rows, the {plain} cost less than the policy"
    return [Message("note" if may_be_chance else "warning", text)]


def fit_table(sales: GivenSales, settings: FitSettings, runner: Runner, tell: Tell) -> TableFit:
    """Fit a rule for each series. One that fails is recorded in the policy, and loses no other."""
    told: list[Message] = []

    def tell_and_keep(message: Message) -> None:
        told.append(message)
        tell(message)

    demand = checked_demand(sales, settings, tell_and_keep)
    rule_settings = settings.for_rules(demand.costs)
    learnt = learn_rules(demand.tables, rule_settings, runner)
    learnt.failures = demand.failures | learnt.failures
    for message in history_messages(learnt, demand.shape):
        tell_and_keep(message)

    trials = None
    held_out = NOT_SCORED
    if settings.holdout and learnt.has_series:
        trials = run_trials(demand, rule_settings, runner, holdout=settings.holdout, refits=1)
    if trials is not None:
        held_out = HeldOut(trials.total(), trials.by_series(), trials.kinds)
    if settings.holdout:
        for message in _verdict(held_out.total):
            tell_and_keep(message)
    for message in learnt.messages(demand.shape.by):
        tell(message)

    data = TrainingData(demand.tables, demand.shape, sales.conventions)
    prices = prices_for(learnt.statuses, settings.search.column_cost)
    uses = column_uses(learnt.statuses, learnt.needed_columns, learnt.costs, prices)
    aim = Aim(demand.costs, settings.packs)
    policy = assemble(learnt, data, aim, held_out, told, uses)
    validations = [each.validation for each in learnt.rules]
    return TableFit(policy, demand.tables, trials, validations)
