"""What a user says about a table's layout, checked before the table is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, get_args

from nvjax.tables.demand.splitting import ColumnRoles
from nvjax.tables.demand.tidying.shape import DEMAND, PRODUCT, Absent, Per, TableShape
from nvjax.tables.errors import TableError, check_option, quote
from nvjax.tables.files.read_options import DateOrder


@dataclass(frozen=True, kw_only=True)
class TableRoles(ColumnRoles):
    """The arguments of `fit_policy` from which tidying starts. `TableShape` describes them."""

    product_columns: tuple[str, ...] = ()
    date_parts: tuple[str, ...] = ()
    date_order: DateOrder | None = None
    per: Per | None = None
    count: bool = False
    absent: Absent | None = None

    def check(self) -> None:
        """Refuse options that contradict each other."""
        wanted = "row, hour, day, week or month"
        check_option(self.per in (None, *get_args(Per)), "--per", wanted, self.per)
        wanted = "zero, closed or unknown"
        check_option(self.absent in (None, *get_args(Absent)), "--absent", wanted, self.absent)
        if self.count and self.per in (None, "row"):
            raise TableError("--count counts the rows of each period, so it needs --per")
        if self.count and self.product_columns:
            raise TableError("--count makes one column of demand, so --target cannot name several")
        if self.product_columns and self.by.count(PRODUCT) > 1:
            raise TableError(
                f"several --target columns make a column {quote(PRODUCT)}; rename the one in --by"
            )

    def shape(self) -> TableShape:
        """The conventions that were asked for. Where rows are summed, no row means no sale."""
        self.check()
        names = {field.name for field in fields(self)} & set(TableShape.model_fields)
        shape = TableShape(**{name: getattr(self, name) for name in names})
        return shape.model_copy(
            update={"absent": self.absent or ("zero" if shape.is_summed else None)}
        )


def names_in(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """The names in an argument that takes one or several."""
    if given is None or (isinstance(given, Iterable) and not isinstance(given, str)):
        return tuple(map(str, () if given is None else given))
    return (str(given),)


def roles_among(arguments: Mapping[str, Any]) -> TableRoles:
    """The roles among the arguments of `fit_policy`, in which a list may be a single name."""
    single = ("closed", "open", "in_stock", "sold_out", "holidays")
    texts = {name: None if arguments[name] is None else str(arguments[name]) for name in single}
    targets, dates, by = (names_in(arguments[name]) for name in ("target", "date", "by"))
    if not targets:
        raise TableError("--target must name the demand column")
    several = len(targets) > 1
    return TableRoles(
        target=DEMAND if several else targets[0],
        product_columns=targets if several else (),
        by=(*by, PRODUCT) if several else by,
        date=" ".join(dates) or None,
        date_parts=dates if len(dates) > 1 else (),
        date_order=arguments.get("date_order"),
        drop=names_in(arguments["drop"]),
        past_only=names_in(arguments["past_only"]),
        per=arguments["per"],
        count=bool(arguments["count"]),
        absent=arguments["absent"],
        **texts,
    )
