"""The roles that a table's columns can have. A column without one is a source of features.

A role is a field of `ColumnRoles`, and one of the same name in `GivenColumns`. Its column is then
found in any spelling, kept when a log is read, barred from features, and saved with the policy.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from nvjax.tables.columns import name_key
from nvjax.tables.errors import TableError, quote
from nvjax.tables.saved import Saved

# The names of the columns that tidying makes, unless the user names them.
DEMAND = "demand"
DATE = "date"
PRODUCT = "product"
# The roles whose column holds yes or no, each with its value in an ordinary period.
USUAL_FLAGS = {"closed": False, "open": True, "in_stock": True, "sold_out": False}

# An argument that takes one name or several.
Names = str | Sequence[str]


def names_in(given: Names | None) -> tuple[str, ...]:
    """The names in an argument. A DataFrame's label, such as 0, is one name too."""
    if given is None:
        return ()
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return (str(given),)


def option_of(role: str) -> str:
    """How the command line spells a role."""
    if role == "amounts":
        return "a cost, a service level or a pack size"
    return "--" + role.replace("_", "-")


class ColumnRoles(Saved):
    """The columns of a tidy table that have a role.

    Attributes:
        target: The demand column.
        date: The date column.
        by: The columns that tell series apart.
        closed: A column that is true in closed periods.
        open: A column that is false in them.
        in_stock: A column that is false where demand is unknown.
        sold_out: A column that is true where demand was at least the sales.
        past_only: The columns that are known only afterwards.
        amounts: The columns that give each row's costs, service level or pack size.
    """

    target: str
    date: str | None = None
    by: tuple[str, ...] = ()
    closed: str | None = None
    open: str | None = None
    in_stock: str | None = None
    sold_out: str | None = None
    past_only: tuple[str, ...] = ()
    amounts: tuple[str, ...] = ()

    @property
    def by_role(self) -> dict[str, tuple[str, ...]]:
        """The columns of each role."""
        return {role: names_in(getattr(self, role)) for role in ColumnRoles.model_fields}

    @property
    def role_columns(self) -> list[str]:
        """Every column that has a role."""
        return [name for names in self.by_role.values() for name in names]

    @property
    def flags(self) -> dict[str, bool]:
        """Each column of yes and no that has a role, and its value in an ordinary period."""
        columns = self.by_role
        return {name: usual for role, usual in USUAL_FLAGS.items() for name in columns[role]}

    def renamed(self, new_name: Callable[[str], str]) -> Self:
        """The same roles, with each column under its new name."""
        renamed = {}
        for role, names in self.by_role.items():
            distinct = tuple(dict.fromkeys(map(new_name, names)))
            renamed[role] = _field_value(role, distinct)
        return self.model_copy(update=renamed)

    def check_one_role_each(self, dropped: Sequence[str]) -> None:
        """Refuse a column with two roles. Only a key may also be `dropped`, to no effect."""
        uses = self.by_role | {"drop": tuple(dropped)}
        for role, names in self.by_role.items():
            if role == "by":
                continue
            for name in names:
                others = [other for other in uses if other != role and name in uses[other]]
                if others:
                    both = f"{option_of(role)} and {option_of(others[0])}"
                    raise TableError(f"{quote(name)} cannot be both {both}")


def _field_value(role: str, names: tuple[str, ...]) -> Any:
    """`names` as the role's field holds them: all, or the one, or None."""
    takes_several = ColumnRoles.model_fields[role].default == ()
    if takes_several:
        return names
    if len(names) > 1:
        raise TableError(f"{option_of(role)} takes one column, not {len(names)}")
    return names[0] if names else None


@dataclass(frozen=True, kw_only=True)
class GivenColumns:
    """The arguments of `fit_policy` that name columns or add some, as the user gave them.

    `amounts` is no argument. `FitSettings` fills it from those of the costs and the packs.
    """

    target: Names
    date: Names | None = None
    by: Names = ()
    closed: str | None = None
    open: str | None = None
    in_stock: str | None = None
    sold_out: str | None = None
    past_only: Names = ()
    amounts: Names = ()
    drop: Names = ()
    holidays: str | None = None

    @property
    def product_columns(self) -> tuple[str, ...]:
        """The demand columns, if there is one for each product."""
        targets = names_in(self.target)
        return targets if len(targets) > 1 else ()

    @property
    def date_parts(self) -> tuple[str, ...]:
        """The columns that make up the date, if there are several."""
        parts = names_in(self.date)
        return parts if len(parts) > 1 else ()

    def roles(self) -> ColumnRoles:
        """The roles in the table that tidying will make."""
        names = {role: names_in(getattr(self, role)) for role in ColumnRoles.model_fields}
        if not names["target"]:
            raise TableError("--target must name the demand column")
        if self.product_columns:
            names["target"] = (DEMAND,)
            names["by"] += (PRODUCT,)
        # A key, such as the size of the box, may give an amount too.
        keys = set(map(name_key, names["by"]))
        names["amounts"] = tuple(name for name in names["amounts"] if name_key(name) not in keys)
        date = " ".join(names["date"])
        names["date"] = (date,) if date else ()
        return ColumnRoles(**{role: _field_value(role, each) for role, each in names.items()})
