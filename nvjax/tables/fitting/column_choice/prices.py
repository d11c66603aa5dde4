"""The columns that a user collects, and what `--column-cost` says that they cost."""

from collections.abc import Collection, Mapping, Sequence

from nvjax.tables.columns import name_key
from nvjax.tables.demand.public_holidays import HOLIDAY_COLUMNS
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import TableError, listing, quote

ColumnCosts = Mapping[str, float] | None


def collected_columns(table: DemandTable) -> list[str]:
    """The user's columns that features can be made from."""
    made_by_nvjax = HOLIDAY_COLUMNS if table.holidays else ()
    columns = [*table.sources, *table.roles.past_only]
    return [name for name in columns if name not in made_by_nvjax]


def _meant(name: str, columns: Collection[str]) -> list[str]:
    """The column of exactly this name, or else those that are just spelt differently."""
    if str(name) in columns:
        return [str(name)]
    return [column for column in columns if name_key(column) == name_key(name)]


def prices_for(columns: Collection[str], given: ColumnCosts) -> dict[str, float]:
    """The price of each of the columns that has one."""
    prices = {}
    for name, price in (given or {}).items():
        for column in _meant(name, columns):
            if column in prices:
                raise TableError(f"--column-cost names {quote(column)} twice")
            prices[column] = float(price)
    return prices


def check_priced_columns(tables: Sequence[DemandTable], given: ColumnCosts) -> None:
    """Refuse a price for anything but a column that a rule can do without."""
    columns = list(dict.fromkeys(name for table in tables for name in collected_columns(table)))
    for name in given or {}:
        if not _meant(name, columns):
            there_are = f"those are {listing(columns)}" if columns else "the table has none"
            raise TableError(
                f"--column-cost names {quote(name)}, which is not a column that features are made "
                f"from; {there_are}"
            )
