"""The warning that tells a caller in Python, who is shown no notes, of the unused columns."""

from collections.abc import Iterator, Sequence

from nvjax.tables.columns import name_key
from nvjax.tables.demand.public_holidays import HOLIDAY_COLUMNS
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.fixed_columns import given_by_date
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import SHOWN_NAMES, TableError, quote
from nvjax.tables.features.sources import FeatureOptions, TermSources
from nvjax.tables.messages import Message
from nvjax.tables.settings import FitSettings


def _says_nothing(name: str, table: DemandTable) -> bool:
    """Whether a column never changes, or only repeats the date."""
    if name in HOLIDAY_COLUMNS or table.rows.table[name].nunique(dropna=False) <= 1:
        return True
    return table.rows.date is not None and given_by_date(table.rows, name) is not None


def _reasons(table: DemandTable, options: FeatureOptions) -> dict[str, str]:
    try:
        left_out = TermSources(table, options).left_out
    except TableError:
        # The series that has the bad cell has failed, with a warning of its own.
        return {}
    return {name: why for name, why in left_out.items() if not _says_nothing(name, table)}


def left_out_warnings(
    tables: Sequence[DemandTable], shape: TableShape | None, settings: FitSettings
) -> Iterator[Message]:
    """One warning for all the columns that hold something, and that no rule could use."""
    reasons = {}
    if shape is not None:
        dropped = set(map(name_key, names_in(settings.columns.drop)))
        lost = [name for name in shape.line_columns if name_key(name) not in dropped]
        reasons = dict.fromkeys(lost, f"it differs within one {shape.per}")
    for table in tables:
        reasons |= _reasons(table, settings.features)
    if not reasons:
        return
    named = [f"{quote(name)} ({why})" for name, why in reasons.items()]
    if len(named) > SHOWN_NAMES:
        named = [*named[:SHOWN_NAMES], "more"]
    yield Message("warning", f"left out {', '.join(named)}; --drop ends this warning")
