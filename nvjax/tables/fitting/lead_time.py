"""Learning to order with a lead time: the rules for the wait, and the quantile by simulation."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.runtime.progress import Reporter
from nvjax.learning.stock.simulation import Forecasts, period_costs, simulate, tune_factors
from nvjax.tables.demand.censoring import drawn_demand
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.timeline import VALIDATED_SHARE
from nvjax.tables.fitting.one_rule import RuleSearch
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.policy.lead_time import LeadTime
from nvjax.tables.policy.orders.stock_scores import StockCells
from nvjax.tables.policy.rule import LinearRule, SharedRule
from nvjax.tables.policy.scores import ROUNDING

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
    """The position of a quantile, and the fields of `LeadTime` that go with it."""

    position: int
    demand_factor: float = 1.0
    target_factor: float = 1.0
    service_level: float | None = None


def _share(odds_factor: float, settings: FitSettings) -> float:
    odds = odds_factor * settings.share / (1 - settings.share)
    return float(odds / (1 + odds))


def _orders(search: RuleSearch, rule: LinearRule) -> Floats:
    """A rule's value in each row of the table that it was fitted on."""
    rows = np.arange(len(search.table.series))
    return rule.orders(search.candidates.matrix(rows, rule.recipe))


def _median_rules(
    table: DemandTable, settings: FitSettings, report: Reporter
) -> tuple[list[SharedRule], list[Floats]]:
    """The rule for each period of the wait, and its medians. The first one's size serves all."""
    kind, rules, medians = "shared" if table.by else "alone", list[SharedRule](), []
    chosen = replace(settings, keep=())
    for ahead in range(settings.lead_time or 0):
        search = RuleSearch(table, chosen.for_quantile(0.5, ahead), report)
        rule = search.fitted(kind).rule
        rules.append(SharedRule(**vars(rule), compared=tuple(table.keys)))
        medians.append(_orders(search, rule))
        if not ahead and search.rows is not None:
            gamma, solver = rule.training.gamma or np.inf, chosen.solver or search.rows.greedy
            chosen = replace(
                chosen, max_features=rule.training.max_features, gamma=gamma, solver=solver
            )
    return rules, medians


def _targets(
    table: DemandTable, settings: FitSettings, shares: list[float], report: Reporter
) -> Floats:
    """Each row's target at each quantile, from one choice of terms."""
    selecting = settings.for_quantile(_share(SELECTING_FACTOR, settings), settings.lead_time or 0)
    search = RuleSearch(table, selecting, report)
    rule = search.fitted().rule
    if (rows := search.rows) is None:
        return np.tile(_orders(search, rule), (len(shares), 1))
    features = search.candidates.matrix(np.arange(len(table.series)), rule.recipe)
    # In an anchored rule, the intercept takes the place of the first feature, the usual level.
    features = features[:, int(rows.anchored) :]
    fits = rows.refitted(features[rows.rows], shares, rule.training.gamma or np.inf)
    return np.maximum([features @ coef + intercept * rows.scale for coef, intercept in fits], 0)


def _service_levels(demand: Any, available: Any) -> Floats:
    met = np.sum(available >= demand * (1 - ROUNDING), axis=(1, 2))
    return np.asarray(met / np.sum(~np.isnan(demand)))


def _cheapest(demand: Any, forecasts: Forecasts, settings: FitSettings) -> _Chosen:
    costs = period_costs(demand, simulate(demand, forecasts).available, settings.costs())
    # Among equals, as when nothing was ever sold, the one nearest to b / (b + h).
    best = int(np.lexsort((np.abs(np.log(ODDS_FACTORS)), costs.sum(axis=(1, 2))))[0])
    if not settings.lead_time:
        return _Chosen(best)
    forecasts = forecasts._replace(target=forecasts.target[best])
    return _Chosen(best, *_validated_factors(demand, forecasts, settings.costs()).tolist())


def _reaching(level: float, demand: Any, forecasts: Forecasts) -> _Chosen:
    """The quantile that comes nearest to a service level, and the lowest factor that reaches it.

    After a long wait the stock is so uncertain that no quantile of one period's demand is enough.
    """
    levels = _service_levels(demand, simulate(demand, forecasts).available)
    best = int(np.argmin(np.abs(levels - level)))
    if not len(forecasts.expected):
        return _Chosen(best, service_level=float(levels[best]))
    targets = SERVICE_FACTORS[:, None, None] * np.asarray(forecasts.target[best])
    levels = _service_levels(
        demand, simulate(demand, forecasts._replace(target=cast(Any, targets))).available
    )
    lowest = int(np.argmax(levels >= min(level, levels.max())))
    return _Chosen(best, 1.0, float(SERVICE_FACTORS[lowest]), float(levels[lowest]))


def _validated_factors(demand: Any, forecasts: Forecasts, costs: tuple[float, float]) -> Floats:
    """Factors for the medians and for the target, or ones if tuning them does not validate.

    Running stock forward with medians leaves out the chance of selling more. Larger medians and a
    lower target make up for that. Tuning every coefficient this way does worse on later periods.
    """
    tuned = np.arange(len(demand)) < TUNED_SHARE * len(demand)

    def later_cost(factors: Any) -> float:
        expected, target = forecasts.scaled(factors)
        (available,) = simulate(demand, Forecasts(expected, target[None])).available
        return float(period_costs(demand, available, costs)[~tuned].sum())

    if later_cost(tune_factors(demand, forecasts, tuned * 1.0, costs)) >= later_cost(np.ones(2)):
        return np.ones(2)
    return np.asarray(tune_factors(demand, forecasts, np.ones(len(demand)), costs))


def learn_lead_time(table: DemandTable, settings: FitSettings, report: Reporter) -> LeadTime:
    """Fit the rules of the wait, and simulate the later half of the periods at each quantile."""
    assert settings.lead_time is not None
    earlier, medians = _median_rules(table, settings, report)
    shares = [_share(factor, settings) for factor in ODDS_FACTORS]
    targets = _targets(table, settings, shares, report)

    timeline, opened = table.timeline(settings.horizon), ~table.closed
    rows = np.flatnonzero(timeline.of(opened).windows(VALIDATED_SHARE, 1)[0].first <= table.periods)
    rows = rows[opened[rows]]
    cells = StockCells(table.periods[rows], table.series[rows], settings.lead_time)
    demand = table.demand[rows]
    if table.censored[rows].any():
        expected = np.sqrt(targets[:, rows].mean(axis=0))[:, None]
        demand = drawn_demand(demand, table.censored[rows], expected, table.series[rows])
    demand, expected = cells.grid(demand, np.nan), np.reshape(medians, (-1, len(opened)))
    forecasts = Forecasts(cells.grid(expected[:, rows]), cells.grid(targets[:, rows]))
    if settings.service_level is None:
        chosen = _cheapest(demand, forecasts, settings)._asdict()
    else:
        chosen = _reaching(settings.service_level, demand, forecasts)._asdict()
    return LeadTime(quantile=shares[chosen.pop("position")], earlier=tuple(earlier), **chosen)
