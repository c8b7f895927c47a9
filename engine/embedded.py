"""The engine as a library: no journal, no network, no clock."""

import functools
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from twinbook.engine import depth, records
from twinbook.engine.depth import SIDES, Levels
from twinbook.engine.matcher import DEFAULT_BOOK, Matcher
from twinbook.engine.model import commands, implied_prices, life_cycle
from twinbook.engine.model.catalog import Catalog, Instrument, Number
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.events import Event, decode_bytes, decode_events, without_answers
from twinbook.engine.model.legs import check_listing
from twinbook.engine.model.order_entry import OrderEntry
from twinbook.engine.records import EVERYONE, UNKNOWN, Action, EventKind
from twinbook.engine.structs import Rows, join_rows

MAX_COPIED_EVENTS = 2**15  # more are handed over in the buffer that they were written to

_REFUSAL = "the engine refused the setting as out of range, or as a closed account's"


class PriceLevel(NamedTuple):
    price: Decimal
    qty: Decimal
    orders: int  # 0 for an implied level


class Depth(NamedTuple):
    """Both sides of a book, best price first."""

    bids: list[PriceLevel]
    asks: list[PriceLevel]


class Indication(NamedTuple):
    """How an auction would end. The imbalance is positive if buyers would be left over."""

    price: Decimal
    qty: Decimal
    imbalance: Decimal


class Engine(OrderEntry[list[Event]]):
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
        self._catalog = self._matcher.catalog  # each reading of the matcher's updates this one
        self._depth_reader = depth.DepthReader(self._matcher.state)
        self._requests = 0
        self._pending_events = records.Event.zeros(0)
        self.time = 0
        """The time stamp of the next commands, in nanoseconds since 1970. It never runs back."""
        for symbol, tick in (instruments or {}).items():
            self.add_instrument(symbol, tick)
        for name in accounts:
            self.add_account(name)

    def add_instrument(
        self,
        symbol: str,
        tick: Number,
        lot: Number = 1,
        *,
        legs: Mapping[str, int] | None = None,
        **settings: Any,
    ) -> int:
        """List an instrument with settings as in `configure`. Return its number, for batches.

        A spread's `legs` give the ratio of each symbol.
        """
        catalog = self._matcher.catalog
        if catalog.instrument_number(symbol) != UNKNOWN:
            raise ValueError(f"{symbol!r} is listed already")
        instrument = Instrument.of(symbol, tick, lot, (legs or {}).items())
        check_listing(instrument, catalog)
        commands.configure(Catalog([instrument]), settings, symbol=symbol)  # fail before listing
        number = len(catalog.instruments)
        self._control(commands.list_instrument(number, instrument, catalog), keep=True)
        self._control(commands.configure(self._matcher.catalog, settings, symbol=symbol), keep=True)
        return number

    def add_account(self, name: str, **settings: Any) -> int:
        """Open an account with settings as in `configure`. Return its number, for batches."""
        catalog = self._matcher.catalog
        if catalog.account_number(name) != UNKNOWN:
            raise ValueError(f"the account {name!r} is open already")
        commands.configure(Catalog([], [name]), settings, account=name)  # fail before opening
        number = len(catalog.accounts)
        self._control(commands.open_account(number, name), keep=True)
        self._control(commands.configure(self._matcher.catalog, settings, account=name), keep=True)
        return number

    def configure(
        self, *, symbol: str | None = None, account: str | None = None, **settings: Any
    ) -> list[Event]:
        """Change settings of the venue, an instrument or an account, named as in `venue.toml`."""
        catalog = self._matcher.catalog
        return self._control(commands.configure(catalog, settings, symbol=symbol, account=account))

    def set_phase(self, phase: str, symbol: str | None = None, duration_ms: int = 0) -> list[Event]:
        """Make one instrument, or all, "continuous", "auction", "halted" or "closed"."""
        number = EVERYONE if symbol is None else self._matcher.catalog.require_instrument(symbol)
        return self._control(commands.set_phase(number, phase, duration_ms))

    def delist(self, symbol: str) -> list[Event]:
        """End an instrument, its orders and its spreads. Its symbol may then be listed again."""
        return self._control(life_cycle.delist(self._matcher.catalog, symbol))

    def close_account(self, name: str) -> list[Event]:
        """Cancel an account's orders, and refuse its new ones for good."""
        command = life_cycle.close_account(self._matcher.catalog, name)
        return self._control(command, refusal=f"the account {name!r} is closed already")

    def cancel_all(self, symbol: str) -> list[Event]:
        """Cancel every account's orders in one instrument."""
        return self._control(life_cycle.cancel_all(self._matcher.catalog, symbol))

    def bust(self, trade: Event) -> list[Event]:
        """Undo a trade, given its event, and so reverse its positions."""
        delisted_at = self._matcher.state.arrays["instruments"]["delisted"]
        command = life_cycle.bust_event(self._matcher.catalog, trade, delisted_at)
        refusal = f"trade {trade.trade_id} is busted already, or is not this engine's"
        return self._control(command, refusal=refusal)

    def advance(self, time: int) -> list[Event]:
        """Move `time` on, and do what has fallen due. Any other command would do that too."""
        self.time = time
        return self._control(commands.tick())

    @property
    def next_due(self) -> int | None:
        """A time before which `advance` has nothing to do; None if nothing is waiting."""
        return self._matcher.next_due

    def process(self, batch: Rows, *, copy: bool = True) -> Rows:
        """Run an array of `COMMAND_DTYPE`, in ticks and lots; return an array of `EVENT_DTYPE`.

        Without `copy`, the result is the engine's own buffer, which its next call overwrites.
        """
        events = self._matcher.apply(batch, self.time)
        self._catalog = self._matcher.catalog
        if len(self._pending_events):
            return self._after_pending(events)
        if copy and len(events) > MAX_COPIED_EVENTS:
            self._matcher.detach_events()
        elif copy:
            return join_rows([events], records.Event)
        return events

    def decode(self, events: Rows) -> list[Event]:
        """Turn the result of `process` into objects."""
        return decode_events(events, self._matcher.catalog)

    def depth(self, symbol: str | None = None, levels: int = 10) -> Depth:
        """Return the best levels that a book shows, by default the first instrument's."""
        number, instrument = self._instrument(symbol)
        return _depth_of(instrument, *self._depth_reader.read(number, levels))

    def implied_depth(self, symbol: str | None = None, levels: int = 10) -> Depth:
        """Return the best levels that the shown orders of other books imply in this one."""
        number, instrument = self._instrument(symbol)
        catalog = self._matcher.catalog
        shown = functools.cache(functools.partial(depth.shown_book, self._matcher.state))
        sides = (
            implied_prices.implied_levels(catalog, number, side, shown, levels) for side in SIDES
        )
        return _depth_of(instrument, *([(*level, 0) for level in side] for side in sides))

    def indication(self, symbol: str | None = None) -> Indication | None:
        """Return how a book would uncross now, or None if it is not crossed."""
        number, instrument = self._instrument(symbol)
        price, qty, excess = depth.indicate(self._matcher.state, number)
        lots = instrument.lot.times
        return Indication(instrument.tick.times(price), lots(qty), lots(excess)) if qty else None

    def state_hash(self) -> str:
        """Hash the logical state: equal for engines that were given the same commands."""
        return self._matcher.image().state_hash()

    def _request(self, action: Action, id: OrderId, **fields: Any) -> list[Event]:
        command = commands.pack_order(self._catalog, self._requests + 1, action, id, **fields)
        self._requests += 1
        events = self._matcher.apply_one(command, self.time)
        if len(self._pending_events):
            events = self._after_pending(events)
        return decode_bytes(events.tobytes(), self._matcher.catalog)

    def _control(self, command: Rows, keep: bool = False, refusal: str = _REFUSAL) -> list[Event]:
        """Run control commands. With `keep`, their events wait for the next call that has any."""
        events = self.process(command)
        if (events["kind"] == EventKind.REFUSED).any():
            self._pending_events = without_answers(events)  # what time caused is not lost
            raise ValueError(refusal)
        if keep:
            self._pending_events = without_answers(events)
            return []
        return self.decode(without_answers(events))

    def _after_pending(self, events: Rows) -> Rows:
        events = join_rows([self._pending_events, events], records.Event)
        self._pending_events = self._pending_events[:0]
        return events

    def _instrument(self, symbol: str | None) -> tuple[int, Instrument]:
        catalog = self._matcher.catalog
        if not catalog.instruments:
            raise ValueError("there is no instrument yet")
        number = 0 if symbol is None else catalog.require_instrument(symbol)
        return number, catalog.instruments[number]


def _depth_of(instrument: Instrument, bids: Levels, asks: Levels) -> Depth:
    prices, sizes = instrument.tick.amounts, instrument.lot.amounts
    return Depth(
        [PriceLevel(prices[price], sizes[qty], orders) for price, qty, orders in bids],
        [PriceLevel(prices[price], sizes[qty], orders) for price, qty, orders in asks],
    )
