"""The engine as a library: no journal, no network, no clock."""

import functools
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, Self

from twinbook.engine import depth, records
from twinbook.engine.depth import SIDES
from twinbook.engine.matcher import DEFAULT_BOOK, Matcher, check_time
from twinbook.engine.model import commands, fund_commands, implied_prices, life_cycle
from twinbook.engine.model.catalog import Catalog, Instrument, Number
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.depth import Depth, Indication, PriceLevel, decode_depth
from twinbook.engine.model.events import Event, decode_bytes, decode_events, without_answers
from twinbook.engine.model.funds import Balance, check_new_account, list_balances
from twinbook.engine.model.legs import check_listing
from twinbook.engine.model.order_entry import OrderEntry
from twinbook.engine.model.orders import Order, Position, open_orders, open_positions
from twinbook.engine.model.reprs import names_repr
from twinbook.engine.model.times import format_time, to_time
from twinbook.engine.model.words import PhaseWord
from twinbook.engine.records import ASSET_PLACES, EVERYONE, UNKNOWN, Action, EventKind
from twinbook.engine.structs import Rows, join_rows

__all__ = ["Depth", "Engine", "Indication", "PriceLevel", "engine_of"]

MAX_COPIED_EVENTS = 2**15  # more are handed over in the buffer that they were written to

_VIEWS_OF_MATCHER = ("_catalog", "_depth_reader")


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
        self._begin(Matcher(book))
        for symbol, tick in (instruments or {}).items():
            self.add_instrument(symbol, tick)
        for name in accounts:
            self.add_account(name)

    def __repr__(self) -> str:
        matcher = self._matcher
        symbols = names_repr([each.symbol for each in matcher.catalog.listed().values()])
        return (
            f"<Engine seq={matcher.seq} time={format_time(self._time)} symbols={symbols}"
            f" accounts={names_repr(matcher.catalog.accounts)} orders={matcher.resting_orders}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _VIEWS_OF_MATCHER}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._begin(state["_matcher"])
        vars(self).update(state)

    def __copy__(self) -> Self:
        """Return an engine that goes on by itself from this state, as `deepcopy` does."""
        engine = type(self).__new__(type(self))
        engine.__setstate__(self.__getstate__() | {"_matcher": self._matcher.clone()})
        return engine

    @property
    def time(self) -> int:
        """The next commands' time, in nanoseconds since 1970. Events keep the latest so far."""
        return self._time

    @time.setter
    def time(self, time: int | datetime) -> None:
        nanoseconds = max(0, to_time(time, "the time"))
        check_time(nanoseconds)
        self._time = nanoseconds

    @property
    def seq(self) -> int:
        """The number of the last command."""
        return self._matcher.seq

    @property
    def catalog(self) -> Catalog:
        """The instruments and accounts by number, and the version of the rules, for reading."""
        return self._matcher.catalog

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
        self._try_settings(Catalog([instrument]), settings, symbol=symbol)
        number = len(catalog.instruments)
        self._control(commands.list_instrument(number, instrument, catalog), keep=True)
        self._control(commands.configure(self._matcher.catalog, settings, symbol=symbol), keep=True)
        return number

    def add_account(self, name: str, **settings: Any) -> int:
        """Open an account with settings as in `configure`. Return its number, for batches."""
        catalog = self._matcher.catalog
        if catalog.account_number(name) != UNKNOWN:
            raise ValueError(f"the account {name!r} is open already")
        check_new_account(catalog, name)
        self._try_settings(Catalog([], [name]), settings, account=name)
        number = len(catalog.accounts)
        self._control(commands.open_account(number, name), keep=True)
        self._control(commands.configure(self._matcher.catalog, settings, account=name), keep=True)
        return number

    def add_asset(self, name: str, places: int = ASSET_PLACES) -> None:
        """Add an asset before an instrument names it, so that it has fewer decimal places."""
        self._control(fund_commands.add_asset(self._matcher.catalog, name, places), keep=True)

    def deposit(
        self, account: str, asset: str, amount: Number, ref: str | None = None
    ) -> list[Event]:
        """Add to an account's balance. A reference that was used before changes nothing."""
        return self._move_funds(Action.DEPOSIT, account, asset, amount, ref)

    def withdraw(
        self, account: str, asset: str, amount: Number, ref: str | None = None
    ) -> list[Event]:
        """Take from the part of a balance that is not held, or else give `funds_rejected`."""
        return self._move_funds(Action.WITHDRAW, account, asset, amount, ref)

    def configure(
        self, *, symbol: str | None = None, account: str | None = None, **settings: Any
    ) -> list[Event]:
        """Change settings of the venue, an instrument or an account, named as in `venue.toml`."""
        catalog = self._matcher.catalog
        command = commands.configure(catalog, settings, symbol=symbol, account=account)
        if account is not None and symbol is None and self._is_closed(account):
            raise ValueError(
                f"{account!r} is closed, and a closed account's settings stay as they are"
            )
        if symbol is not None and (command["action"] == Action.FUND_INSTRUMENT).any():
            self._check_fundable(catalog.require_instrument(symbol), settings)
        return self._control(command)

    def set_phase(
        self, phase: PhaseWord, symbol: str | None = None, duration_ms: int = 0
    ) -> list[Event]:
        """Make one instrument, or all, "continuous", "auction", "halted" or "closed"."""
        number = EVERYONE if symbol is None else self._matcher.catalog.require_instrument(symbol)
        return self._control(commands.set_phase(number, phase, duration_ms))

    def delist(self, symbol: str) -> list[Event]:
        """End an instrument, its orders and its spreads. Its symbol may then be listed again."""
        return self._control(life_cycle.delist(self._matcher.catalog, symbol))

    def close_account(self, name: str) -> list[Event]:
        """Cancel an account's orders, and refuse its new ones for good."""
        command = life_cycle.close_account(self._matcher.catalog, name)
        if self._is_closed(name):
            raise ValueError(f"the account {name!r} is closed already")
        return self._control(command)

    def cancel_all(self, symbol: str) -> list[Event]:
        """Cancel every account's orders in one instrument."""
        return self._control(life_cycle.cancel_all(self._matcher.catalog, symbol))

    def bust(self, trade: Event) -> list[Event]:
        """Undo a trade, given its event, and so reverse its positions, its assets and its fees."""
        delisted_at = self._matcher.state.arrays["instruments"]["delisted"]
        command = life_cycle.bust_event(self._matcher.catalog, trade, delisted_at)
        if not self._matcher.has_standing_trade(trade.trade_id or 0):
            raise ValueError(f"trade {trade.trade_id} is busted already, or is not this engine's")
        return self._control(command)

    def advance(self, time: int | datetime) -> list[Event]:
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
        events = self._matcher.apply(batch, self._time)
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

    def orders(self, symbol: str | None = None, account: str | None = None) -> list[Order]:
        """List the open orders, or those of a symbol or an account.

        They come by instrument, shown orders first, bids before asks, in order of priority.
        """
        return open_orders(self._matcher.image().tables, self._matcher.catalog, symbol, account)

    def positions(self, symbol: str | None = None, account: str | None = None) -> list[Position]:
        """List the positions that are not flat, or those of a symbol or an account."""
        return open_positions(self._matcher.positions, self._matcher.catalog, symbol, account)

    def balances(self, account: str | None = None, asset: str | None = None) -> list[Balance]:
        """List the balances that are not zero, or those of an account or an asset."""
        return list_balances(self._matcher.balances, self._matcher.catalog, account, asset)

    def depth(self, symbol: str | None = None, levels: int = 10) -> Depth:
        """Return the best levels that a book shows, by default the first instrument's."""
        number, instrument = self._instrument(symbol)
        return decode_depth(instrument, *self._depth_reader.read(number, levels))

    def implied_depth(self, symbol: str | None = None, levels: int = 10) -> Depth:
        """Return the best levels that the shown orders of other books imply in this one."""
        number, instrument = self._instrument(symbol)
        catalog = self._matcher.catalog
        shown = functools.cache(functools.partial(depth.shown_book, self._matcher.state))
        sides = (
            implied_prices.implied_levels(catalog, number, side, shown, levels) for side in SIDES
        )
        return decode_depth(instrument, *([(*level, 0) for level in side] for side in sides))

    def indication(self, symbol: str | None = None) -> Indication | None:
        """Return how a book would uncross now, or None if it is not crossed."""
        number, instrument = self._instrument(symbol)
        price, qty, excess = depth.indicate(self._matcher.state, number)
        lots = instrument.lot.times
        return Indication(instrument.tick.times(price), lots(qty), lots(excess)) if qty else None

    def state_hash(self) -> str:
        """Hash the logical state: equal for engines that were given the same commands."""
        return self._matcher.image().state_hash()

    def _begin(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self._catalog = matcher.catalog  # each reading of the matcher's updates this one
        self._depth_reader = depth.DepthReader(matcher.state)
        self._requests = 0
        self._pending_events = records.Event.zeros(0)
        self._time = matcher.time

    def _try_settings(self, catalog: Catalog, settings: dict[str, Any], **owner: str) -> None:
        """Raise for bad settings of an instrument or an account, before that is added."""
        catalog.rules_version, catalog.assets = self._matcher.rules_version, self.catalog.assets
        commands.configure(catalog, settings, **owner)

    def _check_fundable(self, number: int, settings: dict[str, Any]) -> None:
        row = self._matcher.state.arrays["instruments"][number]
        stays_negative = row["negative_prices"] and "negative_prices" not in settings
        if not row["quote"] and (row["orders"] or stays_negative):
            raise ValueError(fund_commands.NOT_FUNDABLE)

    def _move_funds(
        self, action: Action, account: str, asset: str, amount: Number, ref: str | None
    ) -> list[Event]:
        catalog = self._matcher.catalog
        return self._control(fund_commands.movement(catalog, action, account, asset, amount, ref))

    def _is_closed(self, account: str) -> bool:
        return self._matcher.is_closed(self._matcher.catalog.require_account(account))

    def _request(self, action: Action, id: OrderId, **fields: Any) -> list[Event]:
        command = commands.pack_order(self._catalog, self._requests + 1, action, id, **fields)
        self._requests += 1
        events = self._matcher.apply_one(command, self._time)
        if len(self._pending_events):
            events = self._after_pending(events)
        return decode_bytes(events.tobytes(), self._matcher.catalog)

    def _control(self, command: Rows, keep: bool = False) -> list[Event]:
        """Run control commands. With `keep`, their events wait for the next call that has any."""
        events = self.process(command)
        if (events["kind"] == EventKind.REFUSED).any():
            self._pending_events = without_answers(events)  # what time caused is not lost
            raise ValueError("the engine refused the command as out of range")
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
        number = (
            catalog.default_instrument if symbol is None else catalog.require_instrument(symbol)
        )
        return number, catalog.instruments[number]


def engine_of(matcher: Matcher) -> Engine:
    """Return an engine that takes over a matcher, at the matcher's time."""
    engine = Engine.__new__(Engine)
    engine._begin(matcher)
    return engine
