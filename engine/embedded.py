"""The engine as a library: no journal, no network, no clock."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from twinbook.engine import commands
from twinbook.engine.catalog import Instrument, Number
from twinbook.engine.commands import OrderId
from twinbook.engine.entry import OrderEntry
from twinbook.engine.events import Event, decode_events
from twinbook.engine.jit import entry
from twinbook.engine.layout import Rows, join_rows
from twinbook.engine.matcher import DEFAULT_BOOK, Matcher
from twinbook.engine.pool import NIL
from twinbook.engine.records import UNKNOWN, Action, EventKind, Parameter, Side
from twinbook.engine.records import Event as EventRecord
from twinbook.engine.resting import half_of, rank_of
from twinbook.engine.state import State


class PriceLevel(NamedTuple):
    price: Decimal
    qty: Decimal
    orders: int


class Depth(NamedTuple):
    """Both sides of a book, best price first."""

    bids: list[PriceLevel]
    asks: list[PriceLevel]


class Engine(OrderEntry):
    """A matching engine in this process. Use it from one thread at a time.

    >>> engine = Engine({"ACME": "0.01"})
    >>> _ = engine.submit("a", "sell", "100.25", 5)
    >>> [(event.event, event.qty) for event in engine.submit("b", "buy", "101", 2)]
    [('accepted', Decimal('2')), ('trade', Decimal('2'))]
    """

    def __init__(
        self,
        instruments: Mapping[str, Number] | None = None,
        accounts: Iterable[str] = ("trader",),
        *,
        book: str = DEFAULT_BOOK,
    ) -> None:
        """Start with `instruments`, each a symbol and its tick, and with `accounts`."""
        self._matcher = Matcher(book)
        self._requests = 0
        self.time = 0
        """The time stamp of the next commands, in nanoseconds since 1970. It never runs back."""
        for symbol, tick in (instruments or {}).items():
            self.add_instrument(symbol, tick)
        for name in accounts:
            self.add_account(name)

    def add_instrument(
        self, symbol: str, tick: Number, lot: Number = 1, *, max_orders: int | None = None
    ) -> int:
        """List an instrument, and return its number for use in batches."""
        catalog = self._matcher.catalog
        if catalog.instrument_number(symbol) != UNKNOWN:
            raise ValueError(f"{symbol!r} is listed already")
        number = len(catalog.instruments)
        self._control(commands.list_instrument(number, Instrument.of(symbol, tick, lot)))
        if max_orders is not None:
            self._control(
                commands.set_parameter(Parameter.MAX_ORDERS, max_orders, instrument=number)
            )
        return number

    def add_account(self, name: str) -> int:
        """Open an account, and return its number for use in batches."""
        catalog = self._matcher.catalog
        if catalog.account_number(name) != UNKNOWN:
            raise ValueError(f"the account {name!r} is open already")
        number = len(catalog.accounts)
        self._control(commands.open_account(number, name))
        return number

    def process(self, batch: Rows) -> Rows:
        """Run an array of `COMMAND_DTYPE`, in ticks and lots; return an array of `EVENT_DTYPE`."""
        return join_rows([self._matcher.apply(batch, self.time)], EventRecord)

    def decode(self, events: Rows) -> list[Event]:
        """Turn the result of `process` into objects."""
        return decode_events(events, self._matcher.catalog)

    def depth(self, symbol: str | None = None, levels: int = 10) -> Depth:
        """Return the best levels of a book, by default the first instrument's."""
        catalog = self._matcher.catalog
        number = 0 if symbol is None else catalog.instrument_number(symbol)
        if not 0 <= number < len(catalog.instruments):
            raise ValueError(f"there is no instrument {symbol!r}")
        instrument = catalog.instruments[number]
        sides = []
        for side in (Side.BUY, Side.SELL):
            rows = np.zeros((min(levels, self._matcher.resting_orders), 3), np.int64)
            count = _read_levels(self._matcher.state, number, side.value, rows)
            sides.append([
                PriceLevel(instrument.tick.times(price), instrument.lot.times(qty), orders)
                for price, qty, orders in rows[:count].tolist()
            ])  # fmt: skip
        return Depth(*sides)

    def state_hash(self) -> str:
        """Hash the logical state: equal for engines that were given the same commands."""
        return self._matcher.image().state_hash()

    def _request(self, action: Action, id: OrderId, **fields: Any) -> list[Event]:
        command = commands.order_command(self._matcher.catalog, action, id, **fields)
        self._requests += 1
        command["request"] = self._requests
        return self.decode(self._matcher.apply(command, self.time))

    def _control(self, command: Rows) -> None:
        if self._matcher.apply(command, self.time)["kind"][-1] != EventKind.APPLIED:
            raise ValueError("the engine refused the setting as out of range")


@entry
def _read_levels(state: State, instrument: int, side: int, rows: Rows) -> int:
    """Fill `rows` with price, quantity and number of orders, and return how many levels."""
    count = 0
    index = state.halves[half_of(instrument, side)].best
    while index != NIL and count < len(rows):
        level = state.levels[index]
        rows[count, 0] = rank_of(side, level.rank)
        rows[count, 1] = level.qty
        rows[count, 2] = level.orders
        count += 1
        index = state.book.next_level(state, index)
    return count
