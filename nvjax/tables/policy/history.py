"""The past sales that a policy remembers, series by series."""

from collections.abc import Callable, Iterable
from functools import cached_property

from pydantic import NaiveDatetime

from nvjax.tables.columns import fold
from nvjax.tables.demand.keys import Key, folded
from nvjax.tables.demand.past import Past
from nvjax.tables.demand.periods import Clock
from nvjax.tables.saved import Saved
from nvjax.tables.version1.lag_history import LagHistory


class SeriesHistory(Saved):
    """What is remembered of one series.

    Attributes:
        key: Its value in each of the policy's `by` columns.
        last_date: The date on which the history ends. The next periods follow it.
        tracks: Its demand and the columns whose past its rules read: one `Past` for each slot.
        lags: What a rule of version 1 has in place of tracks.
    """

    key: Key
    last_date: NaiveDatetime | None = None
    tracks: tuple[Past, ...] = ()
    lags: LagHistory = LagHistory()

    @property
    def slots(self) -> list[str]:
        """The values of the slot column; only "" or nothing if there is no such column."""
        labels = [track.slot for track in self.tracks] + list(self.lags.slots)
        return list(dict.fromkeys(labels))

    def appended(self, later: "SeriesHistory", clock: Clock) -> "SeriesHistory":
        """This history with a later one, which wins where both have a period."""
        tracks = {fold(track.slot): track for track in self.tracks}
        for track in later.tracks:
            slot = fold(track.slot)
            tracks[slot] = tracks[slot].appended(track, clock) if slot in tracks else track
        last_dates = [date for date in (self.last_date, later.last_date) if date is not None]
        return SeriesHistory(
            key=self.key,
            last_date=max(last_dates, default=None),
            tracks=tuple(tracks.values()),
            lags=self.lags,
        )


class SalesHistory(Saved):
    """The histories of a policy's series. Keys match whatever their letter case."""

    series: tuple[SeriesHistory, ...] = ()

    @cached_property
    def _by_key(self) -> dict[Key, SeriesHistory]:
        return {folded(each.key): each for each in self.series}

    def of(self, key: Key) -> SeriesHistory:
        """The history of one series, which is empty if nothing is known of it."""
        return self._by_key.get(folded(key)) or SeriesHistory(key=key)

    def block(self, keys: Iterable[Key]) -> list[tuple[Past, ...]]:
        """The tracks of some series, as a grid is laid out from them."""
        return [self.of(key).tracks for key in keys]

    def appended(self, later: "SalesHistory", clock_of: Callable[[Key], Clock]) -> "SalesHistory":
        """This history with a later one. `clock_of` gives the periods of a series."""
        merged = dict(self._by_key)
        for added in later.series:
            key = folded(added.key)
            merged[key] = merged[key].appended(added, clock_of(key)) if key in merged else added
        return SalesHistory(series=tuple(merged.values()))
