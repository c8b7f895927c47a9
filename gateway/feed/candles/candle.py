"""A candle, the intervals that candles come in, and how long each is kept."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import mul
from typing import Literal, NamedTuple

from twinbook.engine.model.times import DAY, MINUTE

HOUR = 60 * MINUTE
_FIRST_MONDAY = 4 * DAY

IntervalName = Literal["1m", "5m", "15m", "30m", "1h", "4h", "1d", "1w"]
DEFAULT_INTERVAL: IntervalName = "1m"


class Interval(NamedTuple):
    """A length of candle. Days begin at midnight UTC, and weeks on Monday."""

    length: int
    days_kept: int

    def start_of(self, time: int) -> int:
        """Return the start of the candle that has a time."""
        return time - (time - _FIRST_MONDAY) % self.length

    def kept_from(self, now: int) -> int:
        """Return the start of the oldest candle that is kept, which is a midnight."""
        return (now // DAY - self.days_kept) * DAY


# Each is a whole number of the one before it.
INTERVALS: dict[IntervalName, Interval] = {
    "1m": Interval(MINUTE, 30),
    "5m": Interval(5 * MINUTE, 30),
    "15m": Interval(15 * MINUTE, 30),
    "30m": Interval(30 * MINUTE, 30),
    "1h": Interval(HOUR, 730),
    "4h": Interval(4 * HOUR, 730),
    "1d": Interval(DAY, 3650),
    "1w": Interval(7 * DAY, 3650),
}
MINUTES, HOURS = INTERVALS["1m"], INTERVALS["1h"]


class Prices(NamedTuple):
    """The first, highest, lowest and last price of some trades, in ticks."""

    open: int
    high: int
    low: int
    close: int

    @classmethod
    def of(cls, prices: Sequence[int]) -> "Prices | None":
        """Return those of some prices in their order, or None if there are none."""
        return cls(prices[0], max(prices), min(prices), prices[-1]) if prices else None


class Candle(NamedTuple):
    """The totals of some trades of one instrument. By default, of none."""

    prices: Prices | None = None  # None if no trade set a price
    volume: int = 0  # in lots
    turnover: int = 0  # in ticks times lots
    trades: int = 0

    def then(self, later: "Candle") -> "Candle":
        """Return the candle of these trades and some later ones."""
        old, new = self.prices, later.prices
        if old and new:
            new = Prices(old.open, max(old.high, new.high), min(old.low, new.low), new.close)
        return Candle(
            new or old,
            self.volume + later.volume,
            self.turnover + later.turnover,
            self.trades + later.trades,
        )


def candle_of(prices: Sequence[int], qtys: Sequence[int], set_prices: Sequence[int]) -> Candle:
    """Return the candle of some trades, given also the prices of those that a book set."""
    return Candle(Prices.of(set_prices), sum(qtys), sum(map(mul, prices, qtys)), len(qtys))


def combined(candles: Iterable[Candle]) -> Candle:
    """Return the candle of several that follow one another."""
    return reduce(Candle.then, candles, Candle())
