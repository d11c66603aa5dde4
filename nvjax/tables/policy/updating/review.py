"""How a policy's orders have done on the sales since its fit."""

from nvjax.tables.columns import get_column
from nvjax.tables.errors import TableError, counted
from nvjax.tables.messages import Message
from nvjax.tables.policy.forecast.past_orders import rows_since_fit
from nvjax.tables.policy.later.inputs import Inputs
from nvjax.tables.policy.scores import Score
from nvjax.tables.policy.scoring.evaluation import evaluate_rows


def score_since_fit(inputs: Inputs) -> Score | None:
    """The score of the inputs' history. One-off sales among its new rows are named on the way."""
    assert inputs.history is not None
    rows = rows_since_fit(inputs.policy, inputs.history)
    if rows[inputs.policy.target].isna().all():
        return None
    for name, kind in inputs.aim.amounts.items():
        lacking = get_column(rows, name).isna() & rows[inputs.policy.target].notna()
        if lacking.any():
            text = (
                f"the score is rough, for lack of a {kind.noun} in {counted(lacking.sum(), 'row')}"
            )
            inputs.tell(Message("note", text))
    # Only the rows before these are history, so that nothing is forecast twice.
    earlier = inputs.history[~inputs.history[inputs.policy.date].isin(rows[inputs.policy.date])]
    try:
        found = evaluate_rows(inputs, rows, earlier if len(earlier) else None, needs_amounts=False)
    except TableError as error:
        inputs.tell(Message("note", f"the orders since the fit cannot be scored: {error}"))
        return None
    for message in found.capping_warnings:
        inputs.tell(message)
    return found.total
