"""Deciding, once for all of a table's series, which columns their rules may read.

A column needs evidence, a place within `--max-columns`, and a saving above its `--column-cost`.
"""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from nvjax.core.runtime.progress import Reporter
from nvjax.tables.columns import get_column
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import TableError, listing
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.features.sources import FeatureOptions
from nvjax.tables.fitting.column_choice.evidence import Admission, ColumnEvidence
from nvjax.tables.fitting.column_choice.limit import best_columns
from nvjax.tables.fitting.column_choice.prices import collected_columns, prices_for
from nvjax.tables.fitting.pooling import by_volume, sample_of, times_as_large
from nvjax.tables.fitting.rule.savings import period_cost
from nvjax.tables.fitting.rule.search import RuleSearch
from nvjax.tables.messages import ignore
from nvjax.tables.policy.column_uses import ColumnStatus
from nvjax.tables.settings import RuleSettings

# A column that differs from its commonest value on fewer dates than this shows only a large effect.
FEW_DATES = 10


def _is_rare(table: DemandTable, column: str) -> bool:
    """Whether a column is nearly always the same. Without dates, rows are counted."""
    is_open = ~table.closed
    cells = get_column(table.rows.table, column)[is_open]
    codes, _ = pd.factorize(cells, use_na_sentinel=False)
    is_unusual = codes != np.bincount(codes, minlength=1).argmax()
    count = is_unusual.sum()
    if table.clock is not None:
        count = len(np.unique(table.periods[is_open][is_unusual]))
    return bool(0 < count < FEW_DATES and is_unusual.mean() < 0.5)


def _readable_series(table: DemandTable, options: FeatureOptions, share: float) -> list[int]:
    """The series that give candidates. The fits of the others will say why they do not."""
    readable = []
    for number in range(len(table.keys)):
        with suppress(TableError):
            CandidateFeatures(table.of_series([number]), options, share, ignore)
            readable.append(number)
    return readable


class ColumnChoice:
    """The choice for one table.

    Args:
        table: All its series.
        settings: Those of their rules.
        bought: The columns that the policy's other tables need already, and so are paid for.
        progress: Who hears of the fits that a price takes.
    """

    def __init__(
        self,
        table: DemandTable,
        settings: RuleSettings,
        bought: Collection[str],
        progress: Reporter,
    ) -> None:
        self._table = table
        self._settings = settings
        self._bought = bought
        self._progress = progress
        self._columns = collected_columns(table)
        self._follows_level = table.clock is not None and settings.features.past_demand
        self._searches: dict[frozenset[str], list[RuleSearch]] = {}

    @cached_property
    def _candidates(self) -> CandidateFeatures:
        """Those of all the columns. The evidence makes the plain products that it needs itself."""
        options = replace(self._settings.features, keep_may_lack=True)
        share = self._settings.costs.share
        sample = sample_of(self._table)
        if self._follows_level:
            return CandidateFeatures(sample, options, share, ignore)
        # Each series is fitted alone, so the limit on cells is for each, and so is a bad cell.
        options = replace(options, products=False, max_cells=options.max_cells * len(sample.keys))
        try:
            return CandidateFeatures(sample, options, share, ignore)
        except TableError:
            readable = _readable_series(sample, options, share)
            if not readable:
                raise
            return CandidateFeatures(sample.of_series(readable), options, share, ignore)

    @cached_property
    def _evidence(self) -> ColumnEvidence:
        with_products = self._settings.features.products and not self._follows_level
        share = self._settings.costs.share
        return ColumnEvidence(self._candidates, share, self._kept, with_products)

    @property
    def _kept(self) -> list[str]:
        return self._candidates.kept_columns

    @cached_property
    def _sample(self) -> DemandTable:
        """The series that stand for all in a fit: those of a shared rule, or else a few."""
        sample = self._candidates.table
        return sample if self._follows_level else sample.of_series(by_volume(sample))

    @cached_property
    def _parts(self) -> list[DemandTable]:
        """The tables whose rules show what a column saves: the sample, or a few series alone."""
        if self._follows_level and self._settings.search.pool != "none":
            return [self._sample]
        return [self._sample.of_series([number]) for number in by_volume(self._sample)]

    def _search(self, table: DemandTable, columns: Collection[str]) -> RuleSearch:
        """The search for a rule that may read just these columns and the kept ones."""
        allowed = {*columns, *self._kept}
        settings = self._settings.without_stock().for_trial()
        settings = settings.barring([name for name in self._columns if name not in allowed])
        return RuleSearch(table, settings, self._progress)

    def _admitted(self, barred: Collection[str]) -> Admission:
        if self._settings.search.all_columns:
            columns = [name for name in self._columns if name not in (*barred, *self._kept)]
            return Admission(columns, doubtful=[])
        if not self._candidates.usable.any() or not any(self._candidates.needs):
            return Admission(columns=[], doubtful=[])
        return self._evidence.admitted(barred)

    def _within_limit(self, columns: list[str]) -> list[str]:
        limit = self._settings.search.max_columns
        if limit is None:
            return columns
        certain = list(dict.fromkeys([*self._bought, *self._kept]))
        room = limit - len(certain)
        if room < 0:
            raise TableError(
                f"--keep needs the columns {listing(self._kept)}, which count toward "
                f"--max-columns {limit}; raise it or keep fewer"
            )
        if len(set(columns).difference(certain)) <= room:
            return columns
        chosen = certain
        rows = self._search(self._sample, columns).rows if room else None
        if rows is not None and any(rows.candidates.needs):
            chosen = certain + best_columns(rows, room, free=certain)
        return [name for name in columns if name in chosen]

    def _saving(self, columns: list[str], others: list[str]) -> float:
        """What `columns` save all series a period against `others`; -inf if nothing can show it."""
        both = frozenset([*columns, *others])
        if both not in self._searches:
            self._searches[both] = [self._search(part, both) for part in self._parts]
        savings = []
        for search in self._searches[both]:
            cost = period_cost(search.without(both.difference(columns)))
            other_cost = period_cost(search.without(both.difference(others)))
            if cost is not None and other_cost is not None:
                savings.append(other_cost - cost)
        if not savings:
            return -math.inf
        return sum(savings) * times_as_large(self._table, self._parts)

    def _too_dear(self) -> list[str]:
        """The priced columns that do not pay. Where one goes, others may take its place."""
        given = prices_for(self._columns, self._settings.search.column_cost)
        paid_for = {*self._bought, *self._kept}
        prices = {name: price for name, price in given.items() if name not in paid_for}

        def price_of(columns: list[str]) -> float:
            return sum(prices.get(name, 0.0) for name in columns)

        dear: list[str] = []
        while prices:
            columns = self._within_limit(self._admitted(dear).columns)
            profits = {}
            for name in columns:
                if prices.get(name):
                    others = self._within_limit(self._admitted([*dear, name]).columns)
                    extra_price = price_of(columns) - price_of(others)
                    profits[name] = self._saving(columns, others) - extra_price
            if not profits or min(profits.values()) > 0:
                break
            dear.append(min(profits, key=profits.__getitem__))
        return dear

    def barred(self) -> dict[str, ColumnStatus]:
        """The columns that no rule may read, each with the reason."""
        if not self._columns:
            return {}
        dear = self._too_dear()
        admitted, doubtful = self._admitted(dear)
        allowed = {*self._within_limit(admitted), *self._kept, self._candidates.recipe.slot}

        def reason(name: str) -> ColumnStatus:
            if name in dear:
                return "too_dear"
            if name in admitted:
                return "over_limit"
            if name in doubtful or _is_rare(self._table, name):
                return "doubtful"
            return "no_evidence"

        return {name: reason(name) for name in self._columns if name not in allowed}
