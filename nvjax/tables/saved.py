"""The base class of everything that a policy file holds."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class Saved(BaseModel):
    """A part of the policy file: immutable, with no unknown field, coercion, NaN or infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Give a pickle of an earlier release the defaults of the fields that came later."""
        given, fields = state["__dict__"], type(self).model_fields
        values = {name: given.get(name, field.default) for name, field in fields.items()}
        super().__setstate__(state | {"__dict__": values})
