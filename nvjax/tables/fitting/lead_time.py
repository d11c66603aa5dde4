"""Learning to order with a lead time: the rules for the wait, and the quantile by simulation."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.core.runtime.progress import Reporter
from nvjax.core.service import is_met
from nvjax.learning.stock.simulation import (
    CostPair,
    Forecasts,
    period_costs,
    simulate,
    tune_factors,
)
from nvjax.tables.demand.censoring import drawn_demand
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.timeline import VALIDATED_SHARE
from nvjax.tables.fitting.rule.search import RuleSearch
from nvjax.tables.policy.costs import Costs
from nvjax.tables.policy.ladder import Ladder, log_odds
from nvjax.tables.policy.rules import LeadTimeRules, OrderRule, RuleKind
from nvjax.tables.policy.scoring.stock_scores import StockCells
from nvjax.tables.settings import RuleSettings

# The quantiles that are tried have these multiples of the odds of b / (b + h). The best is mostly
# lower than that, because what is left over is held for more than one period.
ODDS_FACTORS = 2.0 ** np.array([-3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3])
# The terms are selected once, at this multiple, and only their coefficients at the others.
SELECTING_FACTOR = 0.5
# The factors are tuned on this share of the simulated periods, and must win on the rest.
TUNED_SHARE = 2 / 3
# The factors for the target that are tried to reach a service level, closer together near 1.
SERVICE_FACTORS = 3.0 ** np.array([step * abs(step) / 24**2 for step in range(-8, 25)])


class _Chosen(NamedTuple):
    """The position of a quantile, and the fields of `LeadTimeRules` that go with it."""

    position: int
    demand_factor: float = 1.0
    target_factor: float = 1.0
    service_level: float | None = None


class _Medians(NamedTuple):
    """The rule for each period of the wait, and its value in each row of the table."""

    rules: list[OrderRule]
    values: Floats


def _share(odds_factor: float, costs: Costs) -> float:
    odds = odds_factor * costs.share / (1 - costs.share)
    return float(odds / (1 + odds))


def _medians(table: DemandTable, settings: RuleSettings, progress: Reporter) -> _Medians:
    """The first rule's size and gamma serve all."""
    kind: RuleKind = "shared" if table.by else "alone"
    periods = settings.lead_time or 0
    settings = replace(settings, features=replace(settings.features, keep=()), with_ladder=False)
    rules = []
    values = np.zeros((periods, len(table.series)))
    for ahead in range(periods):
        search = RuleSearch(table, settings.for_quantile(0.5, ahead), progress)
        rule = search.fitted(kind).rule
        rules.append(rule.model_copy(update={"is_shared": True, "compared": tuple(table.keys)}))
        values[ahead] = rule.orders(search.features_of(rule.recipe))
        if ahead == 0 and search.rows is not None:
            chosen = replace(
                settings.search,
                max_features=rule.training.max_features,
                gamma=rule.training.gamma or np.inf,
                solver=settings.search.solver or search.rows.greedy,
            )
            settings = replace(settings, search=chosen)
    return _Medians(rules, values)


def _ladder(table: DemandTable, settings: RuleSettings, progress: Reporter) -> Ladder:
    """The demand of each row as it is known a lead time earlier, from one choice of terms."""
    share = _share(SELECTING_FACTOR, settings.costs)
    search = RuleSearch(table, settings.for_quantile(share, settings.lead_time or 0), progress)
    rule = search.fitted().rule
    return Ladder(rule.shares, rule.ladder(search.features_of(rule.ladder_recipe)))


def _service_levels(demand: Any, forecasts: Forecasts) -> Floats:
    """That of each setting of the targets, in a simulation."""
    available = simulate(demand, forecasts).available
    met = np.sum(is_met(demand, available), axis=(1, 2))
    return np.asarray(met / np.sum(~np.isnan(demand)))


def _cheapest(demand: Any, forecasts: Forecasts, costs: CostPair) -> _Chosen:
    available = simulate(demand, forecasts).available
    total_costs = period_costs(demand, available, costs).sum(axis=(1, 2))
    # Among equals, as when nothing was ever sold, the one nearest to b / (b + h).
    best = int(np.lexsort((np.abs(np.log(ODDS_FACTORS)), total_costs))[0])
    if not len(forecasts.expected):
        return _Chosen(best)
    forecasts = forecasts._replace(target=forecasts.target[best])
    demand_factor, target_factor = _validated_factors(demand, forecasts, costs).tolist()
    return _Chosen(best, demand_factor, target_factor)


def _reaching(aim: float, demand: Any, forecasts: Forecasts) -> _Chosen:
    """The quantile that comes nearest to a service level, and the lowest factor that reaches it.

    After a long wait the stock is so uncertain that no quantile of one period's demand is enough.
    """
    reached = _service_levels(demand, forecasts)
    best = int(np.argmin(np.abs(reached - aim)))
    if not len(forecasts.expected):
        return _Chosen(best, service_level=float(reached[best]))
    targets = SERVICE_FACTORS[:, None, None] * np.asarray(forecasts.target[best])
    reached = _service_levels(demand, forecasts._replace(target=cast(Any, targets)))
    lowest = int(np.argmax(reached >= min(aim, reached.max())))
    factor = float(SERVICE_FACTORS[lowest])
    return _Chosen(best, target_factor=factor, service_level=float(reached[lowest]))


def _validated_factors(demand: Any, forecasts: Forecasts, costs: CostPair) -> Floats:
    """Factors for the medians and for the target, or ones if tuning them does not validate.

    Running stock forward with medians leaves out the chance of selling more. Larger medians and a
    lower target make up for that. Tuning every coefficient this way does worse on later periods.
    """
    tuned = np.arange(len(demand)) < TUNED_SHARE * len(demand)

    def later_cost(factors: Any) -> float:
        expected, target = forecasts.scaled(factors)
        (available,) = simulate(demand, Forecasts(expected, target[None])).available
        return float(period_costs(demand, available, costs)[~tuned].sum())

    trial_factors = tune_factors(demand, forecasts, tuned.astype(float), costs)
    if later_cost(trial_factors) >= later_cost(np.ones(2)):
        return np.ones(2)
    return np.asarray(tune_factors(demand, forecasts, np.ones(len(demand)), costs))


def _simulated_rows(table: DemandTable, horizon: int) -> Integers:
    """The open rows of the later half of the periods."""
    is_open = ~table.closed
    (window,) = table.timeline(horizon).of(is_open).windows(VALIDATED_SHARE, 1)
    return np.flatnonzero(is_open & (table.periods >= window.first))


def learn_lead_time(
    table: DemandTable, settings: RuleSettings, progress: Reporter
) -> LeadTimeRules:
    """Fit the rules of the wait, and simulate the later half of the periods at each quantile."""
    assert settings.lead_time is not None
    medians = _medians(table, settings, progress)
    shares = [_share(factor, settings.costs) for factor in ODDS_FACTORS]
    rows = _simulated_rows(table, settings.features.horizon)
    costs = settings.costs.of_rows(table.rows.table.iloc[rows])
    ladder = _ladder(table, settings, progress).where(rows)
    moves = settings.costs.odds_beyond(costs)
    targets = np.array([ladder.quantile(log_odds(share) + moves) for share in shares])

    demand = table.demand[rows]
    if table.censored[rows].any():
        expected = np.sqrt(targets.mean(axis=0))[:, None]
        demand = drawn_demand(demand, table.censored[rows], expected, table.series[rows])
    cells = StockCells(table.periods[rows], table.series[rows], settings.lead_time)
    demand = cells.grid(demand, empty=np.nan)
    forecasts = Forecasts(cells.grid(medians.values[:, rows]), cells.grid(targets))
    if settings.costs.service_level is None:
        by_cell = cells.grid(costs.shortage, empty=1.0), cells.grid(costs.holding, empty=1.0)
        chosen = _cheapest(demand, forecasts, by_cell)
    else:
        chosen = _reaching(float(costs.share.mean()), demand, forecasts)
    return LeadTimeRules(
        quantile=shares[chosen.position],
        earlier=tuple(medians.rules),
        demand_factor=chosen.demand_factor,
        target_factor=chosen.target_factor,
        service_level=chosen.service_level,
    )
