"""Adding new sales to a policy. Its rules stay as they are."""

import numpy as np

from nvjax.tables.demand.past import Past, packed, unpacked
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.shape import DayRange, TableShape
from nvjax.tables.demand.tidying.tidy import ignore_days, ignored_periods
from nvjax.tables.errors import TableError
from nvjax.tables.messages import ignore
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.history import SalesHistory
from nvjax.tables.policy.later.inputs import Inputs
from nvjax.tables.policy.saved_rows import LaterSales, SavedColumn
from nvjax.tables.policy.updating.review import score_since_fit


def _without_ignored(track: Past, clock: Clock, shape: TableShape) -> Past:
    first = clock.periods(np.array(track.first, "datetime64[s]"))
    starts = clock.starts(first + np.arange(track.length))
    demand = np.where(ignored_periods(starts, shape), np.nan, unpacked(track.demand))
    return track.model_copy(update={"demand": packed(demand)})


def ignoring(policy: PolicyContents, days: tuple[DayRange, ...]) -> PolicyContents:
    """The policy with unknown demand on some days: in its history, and in all tables to come."""
    shape = policy.table_schema.shape
    if not days or policy.date is None:
        return policy
    if shape is None:
        raise TableError("the policy is of an older kind, and must be fitted again for --ignore")
    shape = shape.model_copy(update={"ignored": tuple(dict.fromkeys(shape.ignored + days))})
    histories = []
    for history in policy.history.series:
        clock = policy.clock_of(history.key)
        tracks = tuple(_without_ignored(track, clock, shape) for track in history.tracks)
        histories.append(history.model_copy(update={"tracks": tracks}))
    changes = {
        "table_schema": policy.table_schema.model_copy(update={"shape": shape}),
        "history": SalesHistory(series=tuple(histories)),
    }
    return PolicyContents(**policy.field_values() | changes)


def updated(inputs: Inputs) -> PolicyContents:
    """The policy of the inputs, with their history as its later sales."""
    policy = inputs.policy
    if inputs.history is None:
        return policy
    draft = Draft(inputs.history, inputs.shape, ignore, inputs.trained)
    ignore_days(draft)
    inputs.history = draft.frame
    later = LaterSales(
        last_date=inputs.last_date,
        score=score_since_fit(inputs),
        columns=tuple(SavedColumn.of(column) for _, column in sorted(draft.frame.items())),
    )
    return policy.model_copy(update={"later": later})
