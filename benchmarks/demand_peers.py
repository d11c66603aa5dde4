"""What a planner would order without nvjax: a spreadsheet formula, ETS and LightGBM.

Each takes a table with the columns `series`, `date` and `demand`, and orders one period ahead for
every row of it. `cut` is the first date that a method may not learn from.
"""

import numpy as np
import pandas as pd

# For daily, weekly and monthly data: the season, the lags and the windows, in periods.
SEASON = {"day": 7, "week": 52, "month": 12}
LAGS = {
    "day": (1, 2, 3, 4, 5, 6, 7, 14, 21, 28, 364),
    "week": (1, 2, 3, 4, 8, 13, 51, 52, 53),
    "month": (1, 2, 3, 6, 11, 12),
}
WINDOWS = {"day": (7, 28, 91), "week": (4, 13, 52), "month": (3, 6, 12)}
# LightGBM chooses its number of trees on this last share of the training dates.
STOPPING_SHARE = 0.15


def spacing(table):
    days = np.median(np.diff(np.unique(table["date"]))) / np.timedelta64(1, "D")
    return "day" if days < 7 else "week" if days < 28 else "month"


def wide(table, column):
    return table.pivot(index="date", columns="series", values=column).astype(float)


def long(table, frame):
    rows = frame.index.get_indexer(table["date"]), frame.columns.get_indexer(table["series"])
    return frame.to_numpy()[rows]


def same_weekday(demand, statistic):
    return pd.concat(statistic(demand[day::7].shift()) for day in range(7)).sort_index()


def formula(table, quantile):
    """The quantile of the last 8 same weekdays, or of the last 13 weeks or months."""
    demand = wide(table, "demand")
    if spacing(table) == "day":
        orders = same_weekday(demand, lambda past: past.rolling(8, 1).quantile(quantile))
    else:
        orders = demand.shift().rolling(13, 1).quantile(quantile)
    return long(table, orders.ffill().fillna(0))


def ets_forecasts(history, training, season):
    from statsforecast.models import AutoETS

    # Like R's ets, AutoETS cannot fit a season of more than 24 periods.
    model = AutoETS(season_length=season if season <= 24 else 1).fit(history[:training])
    return model.forward(history, h=1, fitted=True)["fitted"]


def ets(table, cut, quantiles):
    """statsforecast's AutoETS plus a quantile of its training errors, for each of `quantiles`."""
    from joblib import Parallel, delayed

    demand = wide(table, "demand")
    training, season = np.sum(demand.index < cut), SEASON[spacing(table)]
    filled = demand.ffill().fillna(0).to_numpy()
    fits = Parallel(n_jobs=-1)(delayed(ets_forecasts)(y, training, season) for y in filled.T)
    forecast = pd.DataFrame(np.transpose(fits), demand.index, demand.columns)
    errors = (demand - forecast)[:training]
    return [long(table, forecast + errors.quantile(each).fillna(0)) for each in quantiles]


def boosting_features(table):
    """The features, and the recent mean by which those in units of demand are divided."""
    demand, unit = wide(table, "demand"), spacing(table)
    past = demand.shift()
    scale = past.ewm(halflife=WINDOWS[unit][1]).mean()
    scale = np.maximum(scale, 0.1 * past.expanding().mean()).fillna(0) + 0.01
    amounts = [demand.shift(lag) for lag in LAGS[unit]]
    for window in WINDOWS[unit]:
        recent = past.rolling(window, 1)
        amounts += [recent.mean(), recent.std(), past.ewm(span=window).mean()]
    if unit == "day":
        amounts += [same_weekday(demand, lambda p, n=n: p.rolling(n, 1).mean()) for n in (4, 8)]
    dates = table["date"].dt
    features = [long(table, each / scale) for each in amounts]
    features += [long(table, scale), dates.day_of_week, dates.day, dates.month, dates.day_of_year]
    for column in table.columns.difference(["series", "date", "demand"]):
        features += [table[column], long(table, wide(table, column).shift())]
    return np.column_stack(features).astype(float), long(table, scale)


def lightgbm(table, cut, quantile):
    """One quantile model for all series, on demand over its recent mean, weighted by that mean."""
    import lightgbm as lgb

    (X, scale), dates = boosting_features(table), table["date"].to_numpy()
    y, known = table["demand"].to_numpy(float) / scale, np.unique(dates[dates < cut])
    training = (dates < cut) & (dates > known[0]) & ~np.isnan(y)
    last = dates >= known[int(len(known) * (1 - STOPPING_SHARE))]

    def data(rows):
        return lgb.Dataset(X[rows], y[rows], weight=scale[rows])

    settings = {"objective": "quantile", "alpha": quantile, "learning_rate": 0.05}
    settings |= {"num_leaves": 31, "verbose": -1, "seed": 0, "deterministic": True}
    stop = [lgb.early_stopping(50, verbose=False)]
    trial = lgb.train(
        settings, data(training & ~last), 2000, [data(training & last)], callbacks=stop
    )
    return scale * lgb.train(settings, data(training), trial.best_iteration).predict(X)
