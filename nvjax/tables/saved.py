"""The base class of everything that a policy file holds."""

from typing import Any

from pydantic import AliasChoices, BaseModel, ConfigDict
from pydantic.fields import FieldInfo


def _names_of(name: str, field: FieldInfo) -> list[Any]:
    """A field's name, and then any that it had in an earlier release."""
    if isinstance(field.validation_alias, AliasChoices):
        return field.validation_alias.choices
    return [name]


class Saved(BaseModel):
    """A part of the policy file: immutable, with no unknown field, coercion, NaN or infinity.

    A field that was renamed lists its new and its old name as its `validation_alias`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def field_values(self, base: "type[Saved] | None" = None) -> dict[str, Any]:
        """Its fields by name, or just those that its `base` class has."""
        return {name: getattr(self, name) for name in (base or type(self)).model_fields}

    def __getstate__(self) -> dict[Any, Any]:
        """A pickle holds the fields, and nothing that was only cached."""
        return super().__getstate__() | {"__dict__": self.field_values()}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Read a pickle. That of an earlier release gets the defaults of the fields it lacks."""
        pickled = state["__dict__"]
        values = {}
        for name, field in type(self).model_fields.items():
            found = [pickled[each] for each in _names_of(name, field) if each in pickled]
            values[name] = found[0] if found else field.default
        super().__setstate__(state | {"__dict__": values})
