"""Taking a table through all the stages, to a policy with its held-out score."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from nvjax.core.runtime.progress import Reporter
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.side_tables import SideTable
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.fitting.all_series import PolicyLearner
from nvjax.tables.fitting.cross_validation import CrossValidation
from nvjax.tables.fitting.intake import checked_demand
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.fitting.trials import Trials, run_trials
from nvjax.tables.messages import Message, Tell
from nvjax.tables.policy.policy import Policy
from nvjax.tables.policy.scores import Score

# A rule that costs less than this share more than the plain order is tied with it.
TIED_COST = 1e-6


class TableFit(NamedTuple):
    """A policy, and what the report shows about how it came about."""

    policy: Policy
    tables: list[DemandTable]
    trials: Trials | None
    validations: dict[Key | int, CrossValidation | None]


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


def fit_table(
    table: pd.DataFrame,
    sides: Sequence[SideTable],
    conventions: Conventions,
    settings: FitSettings,
    tell: Tell,
    report: Reporter,
    prepare: Callable[[], None] | None = None,
) -> TableFit:
    """Fit a rule for each series. One that fails is recorded in the policy, and loses no other.

    `prepare` is called in a worker's process before it fits anything.
    """
    told: list[Message] = []

    def tell_now(message: Message) -> None:
        told.append(message)
        tell(message)

    tables, failures, shape, settings = checked_demand(table, sides, settings, tell_now)
    learner = PolicyLearner(settings, report, prepare, failures=failures)
    for each in tables:
        learner.add_table(each)
    trials = (
        run_trials(tables, 1, settings, report, prepare)
        if settings.holdout and learner.rules
        else None
    )
    total = trials.rows.total(trials.costs) if trials else None
    for message in _verdict(total) if settings.holdout else []:
        tell_now(message)
    for message in learner.messages(tables[0].by):
        tell(message)
    scores = trials.by_series() if trials else {}
    policy = learner.policy(tables, told, scores, total=total, conventions=conventions, shape=shape)
    return TableFit(policy, tables, trials, learner.validations)
