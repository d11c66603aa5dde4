"""Deciding, once for all of a table's series, which columns their rules may read."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from nvjax.core.runtime.progress import Reporter
from nvjax.tables.columns import get_column
from nvjax.tables.demand.public_holidays import HOLIDAY_COLUMNS
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import TableError
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.fitting.column_choice.evidence import ColumnEvidence
from nvjax.tables.fitting.pooling import sample_of
from nvjax.tables.messages import ignore
from nvjax.tables.policy.column_uses import ColumnStatus
from nvjax.tables.settings import RuleSettings

# A column that differs from its commonest value on fewer dates than this shows only a large effect.
FEW_DATES = 10


def collected_columns(table: DemandTable) -> list[str]:
    """The user's columns that features can be made from."""
    made_by_nvjax = HOLIDAY_COLUMNS if table.holidays else ()
    columns = [*table.sources, *table.roles.past_only]
    return [name for name in columns if name not in made_by_nvjax]


def _is_rare(table: DemandTable, column: str) -> bool:
    """Whether a column is nearly always the same. Without dates, rows are counted."""
    is_open = ~table.closed
    cells = get_column(table.rows.table, column)[is_open]
    codes, _ = pd.factorize(cells, use_na_sentinel=False)
    is_unusual = codes != np.bincount(codes).argmax()
    count = is_unusual.sum()
    if table.clock is not None:
        count = len(np.unique(table.periods[is_open][is_unusual]))
    return bool(0 < count < FEW_DATES and is_unusual.mean() < 0.5)


def barred_columns(
    table: DemandTable, settings: RuleSettings, bought: Collection[str], progress: Reporter
) -> dict[str, ColumnStatus]:
    """The columns that no rule of the table may read, each with the reason.

    Args:
        table: The series, or a sample of them.
        settings: Those of the rules.
        bought: The columns that the policy's other tables already need.
        progress: Who hears of the fits that a budget takes.
    """
    columns = collected_columns(table)
    if not columns:
        return {}
    share = settings.costs.share
    options = replace(settings.features, keep_may_lack=True)
    # The evidence makes plain products itself, and only those that it needs.
    follows_level = table.clock is not None and options.past_demand
    candidates = CandidateFeatures(
        sample_of(table),
        replace(options, products=options.products and follows_level),
        share,
        ignore,
    )
    kept = candidates.kept_columns
    admitted = []
    if candidates.usable.any() and any(candidates.needs):
        with_products = options.products and not follows_level
        admitted = ColumnEvidence(candidates, share, kept, with_products).admitted()
    allowed = {*kept, *admitted, candidates.recipe.slot}
    return {
        name: "too_rare" if _is_rare(table, name) else "no_evidence"
        for name in columns
        if name not in allowed
    }
