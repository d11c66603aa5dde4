"""What became of each column that a fit could have made features from."""

from typing import Literal

from pydantic import Field

from nvjax.tables.saved import Saved

ColumnStatus = Literal["needed", "unused", "no_evidence", "doubtful", "over_limit", "too_dear"]


class ColumnUse(Saved):
    """A column of the training table, and why the policy does or does not need it.

    Attributes:
        name: The column's.
        status: `needed` if a rule reads it. Otherwise it is `unused` though it has an effect, there
            is `no_evidence` of one, it is `doubtful` for want of data, it is `over_limit` of
            `max_columns`, or it is `too_dear` at its `cost`.
        saving: How much more all series together cost a period in validation, if the rules are
            learnt without it. None if it is not needed, or if there were too few rows to validate.
        saving_share: That saving as a share of the cost without it.
        cost: What it costs a period, if that was given.
    """

    name: str
    status: ColumnStatus
    saving: float | None = None
    saving_share: float | None = None
    cost: float | None = Field(default=None, ge=0)
