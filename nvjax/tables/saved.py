"""The base class of everything that a policy file holds."""

from pydantic import BaseModel, ConfigDict


class Saved(BaseModel):
    """A part of the policy file: immutable, with no unknown field, coercion, NaN or infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)
