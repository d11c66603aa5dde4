"""What each needed column saves, and which columns can be dropped."""

from typing import NamedTuple

from nvjax.tables.errors import amount
from nvjax.tables.policy.column_uses import ColumnStatus, ColumnUse
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.wording.score_text import aligned, percent

WHY_DROPPED: dict[ColumnStatus, str] = {
    "no_evidence": "no clear effect of their own",
    "unused": "other terms do as well",
    "over_limit": "beyond --max-columns",
    "too_dear": "saving less than --column-cost",
}


class SavingsTable(NamedTuple):
    """The headings of a table, and its cells for each needed column."""

    headings: list[str]
    rows: list[list[str]]


def _by_saving(use: ColumnUse) -> float:
    return -(use.saving or 0.0)


def savings_table(policy: PolicyContents) -> SavingsTable:
    """The needed columns, the most valuable first."""
    needed = sorted((use for use in policy.column_uses if use.status == "needed"), key=_by_saving)
    clock = policy.table_schema.clock
    period = "row" if clock is None else clock.noun
    each_period = f"an {period}" if period == "hour" else f"a {period}"
    has_costs = any(use.cost is not None for use in needed)
    headings = ["column", "saves in validation", each_period]
    if has_costs:
        headings.append(f"costs {each_period}")
    rows = []
    for use in needed:
        saving = "-" if use.saving is None else amount(use.saving)
        cells = [use.name, percent(use.saving_share), saving]
        if has_costs:
            cells.append("-" if use.cost is None else amount(use.cost))
        rows.append(cells)
    return SavingsTable(headings, rows)


def _named(policy: PolicyContents, status: ColumnStatus) -> str:
    return ", ".join(use.name for use in policy.column_uses if use.status == status)


def droppable_sentences(policy: PolicyContents) -> list[str]:
    """The columns that are needed to no gain, and then those that no rule reads, by reason."""
    sentences = []
    idle = [use.name for use in policy.column_uses if use.saving is not None and use.saving <= 0]
    if idle:
        sentences.append(
            f"Needed, but with no saving in validation; try --drop: {', '.join(idle)}."
        )
    for status, why in WHY_DROPPED.items():
        names = _named(policy, status)
        if names:
            sentences.append(f"Can be dropped ({why}): {names}.")
    doubtful = _named(policy, "doubtful")
    if doubtful:
        sentences.append(f"Not used (too little data to tell; --keep forces one in): {doubtful}.")
    return sentences


def column_lines(policy: PolicyContents) -> list[str]:
    """All that is said about the columns, and then an empty line; or nothing."""
    table = savings_table(policy)
    lines = aligned([table.headings, *table.rows]) if table.rows else []
    lines += droppable_sentences(policy)
    return [*lines, ""] if lines else []
