"""The kinds of term. To add one, subclass `BaseTerm` in a file of its own, and list it here."""

from typing import Annotated, get_args

from pydantic import Field

from nvjax.tables.features.terms.calendar import Calendar
from nvjax.tables.features.terms.category import Category
from nvjax.tables.features.terms.number import Number
from nvjax.tables.features.terms.past_demand import PastDemand
from nvjax.tables.features.terms.trend import Trend

# Among the terms of one source, earlier kinds come first, and so win ties.
AnyKind = Calendar | Trend | PastDemand | Number | Category
KINDS: tuple[type[AnyKind], ...] = get_args(AnyKind)
Term = Annotated[AnyKind, Field(discriminator="kind")]
