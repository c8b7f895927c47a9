"""The matcher: the state machine on raw records that nodes, replays and `Engine` all run."""

import os
from typing import Any

import numpy as np

from twinbook.engine import dispatch, fund_invariants, image, invariants
from twinbook.engine.books.ladder import LadderState
from twinbook.engine.books.pin import PinState
from twinbook.engine.compiler.growth import blank_rows
from twinbook.engine.compiler.jit import specialize
from twinbook.engine.compiler.memory import address_of
from twinbook.engine.image import Image
from twinbook.engine.model.batches import decode_text, join_commands
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.model.commands import list_instrument, open_account
from twinbook.engine.model.funds import mark_funded
from twinbook.engine.model.legs import extend_catalog, mark_delisted
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.records import FIRST_RULES, LATEST_TIME, NEVER, RULES_VERSION, Command, Event
from twinbook.engine.state.rows import HashKey, VenueRow
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Rows

BOOKS: dict[str, type[State]] = {"pin": PinState, "ladder": LadderState}
DEFAULT_BOOK = "pin"
FIRST_EVENTS = 4096
MAX_BATCH_RECORDS = 2**31 - 1
MAX_COMMAND_RECORDS = 16  # more than any one command of `pack_order` has

_NO_COMMANDS = Command.zeros(0)
_COMMAND_BYTES = Command.dtype.itemsize


class InvariantError(AssertionError):
    """The engine's state is one that its rules cannot reach."""


class Matcher:
    """The state machine that turns commands into events, for use by one thread at a time."""

    def __init__(self, book: str = DEFAULT_BOOK, start: Image | None = None) -> None:
        """Begin empty, or from an image, raising ImageError if that is invalid."""
        check_book(book)
        self.book = book
        self.state = state = BOOKS[book]()
        self._catalog = Catalog()
        key = np.frombuffer(os.urandom(HashKey.dtype.itemsize), np.int64) | 1
        state.attach("hash_key", key.view(HashKey.dtype))
        state.reserve("events", FIRST_EVENTS)
        self._directory = state.directory.data
        self._address_of = specialize(address_of, _NO_COMMANDS)  # for read-only arrays too
        self._commands_at = state.members["commands"].position
        buffer = np.zeros(MAX_COMMAND_RECORDS * _COMMAND_BYTES, np.uint8)
        self._one_command, self._one_command_address = buffer.data, buffer.ctypes.data
        self._venue = state.row("venue")
        # The counts of instruments, accounts and catalog changes, which numpy is slow to read.
        counts = state.arrays["venue"].view(np.uint8)[VenueRow.offset_of("instruments") :]
        self._counts = counts.data.cast("i")
        self._catalog_changes = 0  # that `_catalog` reflects
        self._venue["due"] = self._venue["instruments_due"] = NEVER
        if start is None:
            for spec in specs_of(Scope.VENUE).values():
                self._venue[spec.field] = spec.default
            self._venue["senders"] = 1  # the venue itself
            dispatch.reserve(state, dispatch.HEADROOM)
        else:
            image.load(state, start)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the logical state, which does not depend on how a release lays out its memory."""
        return _from_tables, (self.book, self.image().tables)

    def __deepcopy__(self, _: object) -> "Matcher":
        return self.clone()

    def apply(self, commands: Rows, time: int) -> Rows:
        """Run commands stamped with `time`. The next call overwrites the events returned."""
        if getattr(commands, "dtype", None) != Command.dtype or commands.ndim != 1:
            raise TypeError("commands must be a one-dimensional array of the command dtype")
        if len(commands) > MAX_BATCH_RECORDS:
            raise ValueError(f"a batch may have {MAX_BATCH_RECORDS:,} records at most")
        commands = np.ascontiguousarray(commands)
        return self._run(self._address_of(commands), len(commands), time)

    def apply_one(self, command: bytes, time: int) -> Rows:
        """Do what `apply` does, with less overhead, for the bytes of one command and its texts."""
        self._one_command[: len(command)] = command
        return self._run(self._one_command_address, len(command) // _COMMAND_BYTES, time)

    def detach_events(self) -> None:
        """Let the caller keep the events that were last returned: write later ones elsewhere."""
        self.state.attach("events", blank_rows(Event.dtype, FIRST_EVENTS))

    def _run(self, address: int, records: int, time: int) -> Rows:
        if time > LATEST_TIME:
            check_time(time)
        arrays, directory = self.state.arrays, self._directory
        arrays["commands"] = _NO_COMMANDS  # no reference is kept: they may be in a mapped file
        directory[self._commands_at], directory[self._commands_at + 1] = address, records
        count = dispatch.run(self.state, time)
        return arrays["events"][:count]

    @property
    def seq(self) -> int:
        """The number of commands applied."""
        return int(self._venue["seq"])

    @property
    def time(self) -> int:
        """The latest time stamp seen."""
        return int(self._venue["time"])

    @property
    def rules_version(self) -> int:
        """The version of the matching rules that applies to the next command."""
        return int(self._venue["rules_version"]) or RULES_VERSION

    @property
    def next_due(self) -> int | None:
        """When a command, such as `commands.tick()`, next has timed work to do. It may be early."""
        due = int(self._venue["due"])
        return None if due == NEVER else due

    @property
    def resting_orders(self) -> int:
        """The number of live orders."""
        return int(self.state.row("order_pool")["live"])

    @property
    def senders(self) -> Rows:
        """The live table of senders, by number."""
        return self.state.arrays["senders"][: self._venue["senders"]]

    @property
    def positions(self) -> Rows:
        """The live table of positions, flat ones included, in no order."""
        return self.state.arrays["positions"][1 : 1 + self._venue["positions"]]

    @property
    def balances(self) -> Rows:
        """The live table of balances, empty ones included, in no order."""
        return self.state.arrays["balances"][1 : 1 + self._venue["balances"]]

    @property
    def movements(self) -> Rows:
        """The live table of the deposits, withdrawals and transfers that had a reference."""
        return self.state.arrays["movements"][1 : 1 + self._venue["movements"]]

    @property
    def catalog(self) -> Catalog:
        """The instruments and accounts so far. It is one object, which is kept current here."""
        catalog, counts = self._catalog, self._counts
        if (
            len(catalog.instruments) < counts[0]
            or len(catalog.accounts) < counts[1]
            or self._catalog_changes != counts[2]
        ):
            self._extend_catalog()
        return catalog

    def _extend_catalog(self) -> None:
        catalog, arrays = self._catalog, self.state.arrays
        if len(catalog.instruments) < (count := self._venue["instruments"]):
            legs = arrays["legs"][1 : 1 + self._venue["legs"]]
            extend_catalog(catalog, arrays["instruments"][:count], legs, self.text)
        for number in range(len(catalog.accounts), self._venue["accounts"]):
            catalog.add_account(self.text(arrays["accounts"][number]["name"]))
        if self._catalog_changes != self._counts[2]:
            self._catalog_changes, catalog.rules_version = self._counts[2], self.rules_version
            mark_delisted(catalog, arrays["instruments"][:count])
            assets = arrays["assets"][1 : 1 + self._venue["assets"]]
            mark_funded(catalog, assets, arrays["instruments"][:count])

    def is_closed(self, account: int) -> bool:
        """Tell whether an account has been closed."""
        return bool(self.state.arrays["accounts"]["closed"][account])

    def has_standing_trade(self, trade_id: int) -> bool:
        """Tell whether a trade has taken place and is not busted."""
        busted = self.state.arrays["busts"]["trade_id"][: self._venue["busts"]]
        return bool(0 < trade_id <= self._venue["trades"]) and trade_id not in busted

    def text(self, name: int) -> str:
        """Return a row of `texts`; row 0 is empty."""
        return decode_text(self.state.arrays["texts"][name])

    def image(self) -> Image:
        """Describe the logical state, in time that grows with the book."""
        return image.export(self.state)

    def state_hash(self) -> str:
        """Hash the logical state, in time that grows with the book and in little memory."""
        return image.state_hash(self.state)

    def memory(self) -> dict[str, Rows]:
        """Return the live tables that hold the state."""
        arrays = self.state.arrays.items()
        return {name: rows for name, rows in arrays if name not in ("commands", "events")}

    @classmethod
    def for_journal(cls, book: str = DEFAULT_BOOK) -> "Matcher":
        """Make an empty matcher under the first rules, which apply until a journal names others.

        A case that release 0.1.0 cut down from a journal names none.
        """
        matcher = cls(book)
        matcher._venue["rules_version"], matcher._venue["catalog_changes"] = FIRST_RULES, 1
        return matcher

    @classmethod
    def from_memory(cls, book: str, memory: dict[str, Rows]) -> "Matcher":
        """Make a matcher of a copy of another's `memory`."""
        matcher = cls(book)
        for name, rows in memory.items():
            matcher.state.attach(name, rows)
        return matcher

    def clone(self) -> "Matcher":
        """Copy the memory as it is."""
        memory = self.memory().items()
        copies = {name: rows.view(np.uint8).copy().view(rows.dtype) for name, rows in memory}
        return Matcher.from_memory(self.book, copies)

    def check_invariants(self) -> None:
        """Raise InvariantError if the state is broken."""
        try:
            invariants.check(self.state)
            fund_invariants.check(self.state)
        except AssertionError as error:
            raise InvariantError(f"after command {self.seq}: {error}") from None


def _from_tables(book: str, tables: dict[str, Rows]) -> Matcher:
    """Unpickle a matcher. Pickles name this function, so it must stay here."""
    return Matcher(book, Image.of_stored(tables, {}))


def check_book(book: str) -> None:
    """Raise ValueError unless there is a book of that name."""
    if book not in BOOKS:
        raise ValueError(f"there is no book {book!r}; choose {' or '.join(BOOKS)}")


def check_time(time: int) -> None:
    """Raise ValueError for a time stamp that the timers cannot count from."""
    if time > LATEST_TIME:
        raise ValueError(f"the time {time} is not nanoseconds since 1970 before the year 2255")


def warm_up(book: str = DEFAULT_BOOK) -> None:
    """Compile or load all that a node runs, so that none of it stalls trading later."""
    matcher = Matcher(book)
    matcher.apply(
        join_commands([list_instrument(0, Instrument.of("X", 1)), open_account(0, "x")]), 0
    )
    Matcher(book, matcher.image())
