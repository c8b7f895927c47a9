"""Every instrument's candles: the present minute in memory, and all else in the store."""

import time
from array import array
from collections.abc import Callable, Sequence
from itertools import compress, groupby, pairwise

from twinbook.engine.model.times import DAY, MINUTE
from twinbook.gateway.client.place import Place
from twinbook.gateway.feed.books import BookUpdate, Trade
from twinbook.gateway.feed.candles.candle import (
    HOURS,
    INTERVALS,
    MINUTES,
    Candle,
    Interval,
    Prices,
    candle_of,
    combined,
)
from twinbook.gateway.feed.candles.store import END_OF_TIME, CandleStore
from twinbook.gateway.feed.changes import TradeCondition

PRICES_KEPT = 2_000_000  # a partition's latest trades, from which a bust works out new prices
MAX_RUN_TRADES = 2**14

_LEG = TradeCondition.LEG.value
_DAYS = INTERVALS["1d"]


class Run:
    """An instrument's latest trades, all of one minute, which the store does not have yet."""

    def __init__(self, minute: int, first_trade: int) -> None:
        self.minute = minute
        self.first_trade = self.last_trade = first_trade
        self.candle = Candle()
        self.ids_and_prices = array("q")

    def add(self, trades: Sequence[tuple[int, ...]]) -> None:
        """Count some trades. A leg between two spread orders adds volume, but sets no price."""
        ids, _, prices, qtys, _, conditions = zip(*trades, strict=True)
        self.last_trade, set_prices = ids[-1], prices
        if any(conditions):
            sets_price = [not each & _LEG for each in conditions]
            ids, set_prices = (tuple(compress(each, sets_price)) for each in (ids, prices))
        pairs = [0] * (2 * len(ids))
        pairs[::2], pairs[1::2] = ids, set_prices
        self.ids_and_prices.fromlist(pairs)
        self.candle = self.candle.then(candle_of(prices, qtys, set_prices))


class CandleHistory:
    """One partition's candles. It passes over trades and busts that it has counted before."""

    def __init__(self, store: CandleStore, clock: Callable[[], int] = time.time_ns) -> None:
        self._store = store
        self._clock = clock
        self.place, self._last_trade = store.position()
        self._runs: dict[int, Run] = {}
        self._stored_days: dict[int, tuple[int, Candle]] = {}  # tickers, without the present run

    def take(self, book_updates: dict[int, BookUpdate]) -> None:
        """Count the trades and busts of the next events."""
        counted = self._last_trade
        for number, update in book_updates.items():
            if (trades := update.trades) and trades[-1][0] > counted:
                if trades[0][0] <= counted:
                    trades = [each for each in trades if each[0] > counted]
                self._add(number, trades)
                self._last_trade = max(self._last_trade, trades[-1][0])
            for trade in update.busts:
                self._bust(number, trade)
            if update.is_delisted:
                self._forget_from(number, -END_OF_TIME)

    def save(self, place: Place) -> None:
        """Commit, at the place to which `take` has been given every event."""
        for number in list(self._runs):
            self._store_run(number)
        self._store.forget_prices(self._last_trade - PRICES_KEPT)
        self._store.commit(place, self._last_trade)
        self.place = place

    def forget_since(self, time: int) -> None:
        """Forget the trades from the minute of a time on, since the venue has lost some of them."""
        minute = MINUTES.start_of(time)
        for number in {*self._store.instruments(), *self._runs}:
            self._forget_from(number, minute)
            self._roll_up(number, minute)
        self._last_trade = self._store.rewind()

    def page(
        self, number: int, interval: Interval, start: int, end: int, limit: int
    ) -> dict[int, Candle]:
        """Return the first candles that start in a range, or with a negative `limit` the last."""
        start = max(start, interval.kept_from(self._clock()))
        candles = self._store.between(number, interval, start, end, limit)
        run = self._runs.get(number)
        if run and start <= (own := interval.start_of(run.minute)) < end:
            candles[own] = self.candle(number, interval, own)
        ordered = sorted(candles.items())
        return dict(ordered[limit:] if limit < 0 else ordered[:limit])

    def candle(self, number: int, interval: Interval, start: int) -> Candle:
        """Return the candle with a start, which may be empty."""
        stored, run = self._store.get(number, interval, start), self._runs.get(number)
        return stored.then(run.candle) if run and interval.start_of(run.minute) == start else stored

    def minute_of(self, number: int, trade_id: int) -> int | None:
        """Return the minute of a trade that has just been busted, if a candle had it."""
        return self._store.minute_of(number, trade_id)

    def last_day(self, number: int) -> tuple[int, Candle]:
        """Return the start and the totals of the 1,440 minutes that end with the present one.

        Trades of the next day count too, in case the venue's clock is ahead of this one.
        """
        start = MINUTES.start_of(self._clock()) + MINUTE - DAY
        if number not in self._stored_days or self._stored_days[number][0] != start:
            hour = HOURS.start_of(start) + HOURS.length
            minutes = self._store.between(number, MINUTES, start, hour)
            hours = self._store.between(number, HOURS, hour, start + 2 * DAY)
            self._stored_days[number] = start, combined([*minutes.values(), *hours.values()])
        (_, stored), run = self._stored_days[number], self._runs.get(number)
        return start, stored.then(run.candle) if run and run.minute >= start else stored

    def _add(self, number: int, trades: Sequence[tuple[int, ...]]) -> None:
        is_one_minute = trades[0][1] // MINUTE == trades[-1][1] // MINUTE
        groups = [trades] if is_one_minute else (list(it) for _, it in groupby(trades, _minute))
        for group in groups:
            minute, run = _minute(group[0]), self._runs.get(number)
            if run and (run.minute != minute or run.candle.trades > MAX_RUN_TRADES):
                self._store_run(number)
            if number not in self._runs:
                self._runs[number] = Run(minute, group[0][0])
            self._runs[number].add(group)

    def _store_run(self, number: int) -> None:
        store, run = self._store, self._runs.pop(number, None)
        self._stored_days.pop(number, None)
        if run is None:
            return
        for interval in INTERVALS.values():
            old = store.get(number, interval, start := interval.start_of(run.minute))
            if interval is _DAYS and not old.trades:
                self._forget_expired(number, run.minute)
            store.put(number, interval, start, old.then(run.candle))
        prices = run.ids_and_prices.tobytes()
        store.add_run(number, run.minute, run.first_trade, run.last_trade, prices)

    def _bust(self, number: int, trade: Trade) -> None:
        """`trade` has the time of the bust."""
        self._store_run(number)
        store, minute = self._store, self._store.minute_of(number, trade.trade_id)
        if minute is None or minute < MINUTES.kept_from(trade.time):
            return
        if not store.add_bust(trade.trade_id):
            return
        old = store.get(number, MINUTES, minute)
        standing = store.standing_prices(number, minute, self._last_trade - PRICES_KEPT)
        prices = old.prices if standing is None else Prices.of(standing.tolist())
        turnover = old.turnover - trade.price * trade.qty
        new = Candle(prices, old.volume - trade.qty, turnover, old.trades - 1)
        store.put(number, MINUTES, minute, new)
        self._roll_up(number, minute)

    def _roll_up(self, number: int, minute: int) -> None:
        """Work out again each longer candle that has a minute."""
        for shorter, longer in pairwise(INTERVALS.values()):
            start = longer.start_of(minute)
            parts = self._store.between(number, shorter, start, start + longer.length)
            self._store.put(number, longer, start, combined(parts.values()))

    def _forget_from(self, number: int, minute: int) -> None:
        self._store_run(number)
        self._store.forget_runs(number, minute, END_OF_TIME)
        for interval in INTERVALS.values():
            self._store.forget_candles(number, interval, minute, END_OF_TIME)

    def _forget_expired(self, number: int, time: int) -> None:
        """A venue whose time is far ahead must not cost the candles of the true present."""
        now = min(time, self._clock())
        self._store.forget_runs(number, -END_OF_TIME, MINUTES.kept_from(now))
        for interval in INTERVALS.values():
            self._store.forget_candles(number, interval, -END_OF_TIME, interval.kept_from(now))


def _minute(trade: tuple[int, ...]) -> int:
    return MINUTES.start_of(trade[1])
