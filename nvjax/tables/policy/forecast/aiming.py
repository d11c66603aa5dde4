"""The quantile that each row orders: that of its own costs, moved by any past misses."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.columns import TypedColumns
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.costs import Costs, RowCosts
from nvjax.tables.policy.forecast.forecasting import TableForecast, forecast
from nvjax.tables.policy.forecast.past_orders import tracked_offsets
from nvjax.tables.policy.forecast.row_values import Wanted
from nvjax.tables.policy.ladder import log_odds

# Log-odds that differ by less than this are the same ratio of costs, but for rounding.
SAME_ODDS = 1e-9


class AimedForecast(NamedTuple):
    """A forecast whose `quantile` is the one that each row orders, at these `log_odds`."""

    placed: TableForecast
    costs: RowCosts
    log_odds: Floats


def open_rows(policy: PolicyContents, table: pd.DataFrame) -> Flags:
    """The rows that no column marks as closed. Only they need costs and a pack size."""
    rows = TypedColumns(table, None)
    return ~policy.table_schema.closed_in(rows)


def aimed_forecast(
    policy: PolicyContents,
    table: pd.DataFrame,
    history: pd.DataFrame | None,
    costs: Costs,
    needed: Flags,
    *,
    for_score: bool = False,
    with_ladder: bool = False,
) -> AimedForecast:
    """Forecast a tidy table at some `costs`, which the `needed` rows must have.

    With a lead time, the rule's own quantile is not the critical one. Other costs move its log-odds
    as far as they move those of the critical quantile.
    """
    row_costs = costs.of_rows(table, needed)
    moves = policy.costs.odds_beyond(row_costs)
    has_other_costs = bool((np.abs(moves) > SAME_ODDS).any())
    if has_other_costs:
        policy.require_ladder("other costs")
    is_tracked = costs.service_level is not None and policy.date is not None and policy.has_ladder
    wanted = Wanted(
        ladder=with_ladder or has_other_costs or is_tracked,
        scored_at=row_costs.share if for_score else None,
    )
    placed = forecast(policy, table, history, wanted=wanted)

    aimed = log_odds(policy.rules[0].share) + moves
    if is_tracked:
        aimed = aimed + tracked_offsets(placed, costs)
    if has_other_costs or is_tracked:
        placed.values.quantile = placed.ladder.quantile(aimed)
    return AimedForecast(placed, row_costs, aimed)
