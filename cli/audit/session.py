"""A replay's trades and best prices, summed up in a bounded number of intervals of time.

Prices count ticks and quantities count lots. The intervals lengthen as the session does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from twinbook.engine.depth import DepthReader
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.times import DAY, MILLISECOND, MINUTE, SECOND
from twinbook.engine.records import EventKind
from twinbook.engine.structs import Rows
from twinbook.ops.audit.playback import Playback, StopPoint

MAX_INSTRUMENTS = 4
MAX_INTERVALS = 600

# Each divides the next, so that intervals can be joined.
_LENGTHS = (
    *(count * MILLISECOND for count in (1, 5, 10, 50, 100, 500)),
    *(count * SECOND for count in (1, 5, 10, 30)),
    *(count * MINUTE for count in (1, 5, 10, 30, 60, 120, 360, 720)),
    *(2**power * DAY for power in range(10)),
)
_BOOK_CHANGES = [
    kind.value
    for kind in (EventKind.ACCEPTED, EventKind.TRADE, EventKind.CANCELLED, EventKind.MODIFIED)
]


@dataclass
class Interval:
    """The trades of an interval of time, and the best shown prices at its end."""

    trades: int = 0
    qty: float = 0
    value: float = 0
    low: float = np.inf
    high: float = -np.inf
    quote: tuple[float, float] | None = None  # NaN for an empty side; None if it was not read

    def add(self, later: "Interval") -> None:
        """Take in what happened later."""
        self.trades += later.trades
        self.qty += later.qty
        self.value += later.value
        self.low, self.high = min(self.low, later.low), max(self.high, later.high)
        self.quote = later.quote or self.quote


@dataclass
class Series:
    """One instrument's intervals in which something happened, by their number since 1970."""

    instrument: Instrument
    intervals: dict[int, Interval] = field(default_factory=dict)
    busts: int = 0


class Session:
    """The series of the first few instruments to have orders, of those that are wanted."""

    def __init__(self, playback: Playback, symbols: tuple[str, ...]) -> None:
        self.series: dict[int, Series] = {}
        self.left_out: set[int] = set()
        self.length = _LENGTHS[0]
        self.span = range(0)  # of the intervals' numbers
        self._playback = playback
        self._symbols = symbols
        self._depth = DepthReader(playback.matcher.state)

    def follow(self, until: StopPoint, since: int) -> Iterator[int]:
        """Play on to a stop point, from events of a time on. Yield each command reached."""
        playback = self._playback
        while playback.seq < until.seq and (time := playback.next_time()) is not None:
            if time > until.time:
                break
            end = min(time - time % self.length + self.length - 1, until.time)
            changed: set[int] = set()
            while (events := playback.step(StopPoint(until.seq, end))) is not None:
                changed |= self._add_events(events, since)
                yield playback.seq
            for number in changed:
                bids, asks = self._depth.read(number, 1)
                quote = (bids[0][0] if bids else np.nan, asks[0][0] if asks else np.nan)
                self._add(number, playback.matcher.time, Interval(quote=quote))
        for events in playback.due_events(until):
            self._add_events(events, since)

    def _add_events(self, events: Rows, since: int) -> set[int]:
        """Add the trades, and return the instruments whose books may have changed."""
        kinds, instruments = events["kind"], events["instrument"]
        in_range = events["time"] >= since
        active = instruments[in_range & np.isin(kinds, _BOOK_CHANGES)]
        for number in np.unique(active).tolist():
            self._admit(number)
        changed = set()
        for number, series in self.series.items():
            if (own := in_range & (instruments == number) & (kinds != EventKind.TEXT.value)).any():
                if number in active:
                    changed.add(number)
                series.busts += int((own & (kinds == EventKind.BUSTED.value)).sum())
                self._add_trades(number, events[own & (kinds == EventKind.TRADE.value)])
        return changed

    def _admit(self, number: int) -> None:
        if number not in self.series and number not in self.left_out:
            instrument = self._playback.matcher.catalog.instruments[number]
            if self._symbols and instrument.symbol not in self._symbols:
                return
            if len(self.series) < MAX_INSTRUMENTS:
                self.series[number] = Series(instrument)
            else:
                self.left_out.add(number)

    def _add_trades(self, number: int, trades: Rows) -> None:
        if not len(trades):
            return
        for part in np.split(trades, np.flatnonzero(np.diff(trades["time"] // self.length)) + 1):
            prices, qtys = part["price"].astype(float), part["qty"].astype(float)
            interval = Interval(len(part), qtys.sum(), prices @ qtys, prices.min(), prices.max())
            self._add(number, int(part["time"][0]), interval)

    def _add(self, number: int, time: int, interval: Interval) -> None:
        place = time // self.length
        self.series[number].intervals.setdefault(place, Interval()).add(interval)
        span = self.span or range(place, place + 1)
        self.span = range(min(span.start, place), max(span.stop, place + 1))
        while len(self.span) > MAX_INTERVALS:
            self._lengthen()

    def _lengthen(self) -> None:
        longer = _LENGTHS[_LENGTHS.index(self.length) + 1]
        factor, self.length = longer // self.length, longer
        self.span = range(self.span[0] // factor, self.span[-1] // factor + 1)
        for series in self.series.values():
            joined: dict[int, Interval] = {}
            for place in sorted(series.intervals):
                joined.setdefault(place // factor, Interval()).add(series.intervals[place])
            series.intervals = joined
