"""The kinds of term. To add one, subclass `BaseTerm` or `GridTerm`, and list it here."""

from typing import Annotated, get_args

from pydantic import Field

from nvjax.tables.features.terms.calendar import Calendar
from nvjax.tables.features.terms.category import Category
from nvjax.tables.features.terms.column_past import (
    ClosedBefore,
    Deviation,
    FlagBefore,
    LaggedColumn,
)
from nvjax.tables.features.terms.level import Level, LevelGap, MeanError, Surprise
from nvjax.tables.features.terms.month import MonthEdge, WorkingDays
from nvjax.tables.features.terms.number import Number
from nvjax.tables.features.terms.past_demand import PastDemand
from nvjax.tables.features.terms.recent_demand import RecentQuantile, SaleSize, ZeroShare
from nvjax.tables.features.terms.trend import Trend

# These kinds `propose` their own terms. Among those of one source, earlier kinds win ties.
PlainKind = Calendar | Trend | PastDemand | Number | Category
PLAIN_KINDS: tuple[type[PlainKind], ...] = get_args(PlainKind)
# The other kinds are proposed in `following.py`. A base is an amount of past demand.
_Base = Level | LevelGap | MeanError | RecentQuantile | SaleSize
# A modifier has no unit of demand, and multiplies a base.
_ColumnModifier = Deviation | FlagBefore | LaggedColumn
_Modifier = Surprise | ZeroShare | ClosedBefore | MonthEdge | WorkingDays | _ColumnModifier
Term = Annotated[PlainKind | _Base | _Modifier, Field(discriminator="kind")]
