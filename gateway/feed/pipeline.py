"""The pipeline from a partition's events to its public books and ITCH messages, with no I/O."""

import hashlib
import secrets
import struct
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from twinbook.engine.matcher import Matcher
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import ABSENT, RULES_VERSION, Action, Event, EventKind, Phase, Side
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.structs import Rows, join_rows
from twinbook.gateway.feed.books import Books, BookUpdate, Status, Trade
from twinbook.gateway.feed.changes import CHANGE_BYTES, Change, ChangeKind
from twinbook.gateway.feed.implied import ImpliedPrices
from twinbook.gateway.feed.itch.crosses import TradeRun
from twinbook.gateway.feed.itch.encoder import Encoder, EncoderState, Stock
from twinbook.gateway.feed.itch.mold import SESSION_BYTES, RetransmitBuffer
from twinbook.gateway.feed.order_tracker import Shown, Tracker

SLICE_EVENTS = 512  # some milliseconds of work, with every channel in use
UNREAD_SLICE_EVENTS = 8192  # as long, where no channel makes a row of each change
MAX_DEFERRED = 1024  # changes; about half a millisecond of work

_SEQ = struct.Struct("<q")  # an event's first field


class Checkpoint(NamedTuple):
    """A pipeline's whole state after a command. By default, a venue's very start."""

    origin: int = 0
    seq: int = 0
    history_hash: str = ""  # the venue's at `seq`, in hexadecimal, where it is known
    renamings: int = 0  # changes whenever the ITCH session's numbers come to mean other messages
    references: int = 0
    orders: Rows = Shown.zeros(0)
    stocks: Rows = Stock.zeros(0)  # this and the next three are an `EncoderState`
    runs: Rows = TradeRun.zeros(0)
    epoch: int = 0
    rules_version: int = RULES_VERSION
    statuses: Rows = np.zeros((0, 1 + len(Status._fields)), np.int64)  # each after its instrument
    trades: Rows = np.zeros((0, 1 + len(Trade._fields)), np.int64)  # likewise
    first_message: int = 1
    blocks: Rows = np.zeros(0, np.uint8)
    ends: Rows = np.zeros(0, np.int64)


class Update(NamedTuple):
    """The effects of one slice of events. The next slice overwrites the changes."""

    changes: Rows
    book_updates: dict[int, BookUpdate]


class Pipeline:
    """The order tracker, the books and the ITCH encoder, through which events pass in turn.

    While nobody watches the books, their changes gather until someone reads them or there are
    enough to be worth the work. An update may then name no book.
    """

    def __init__(self, catalog: Catalog, start: Checkpoint, history_bytes: int) -> None:
        self.origin = start.origin
        """The command after which the references and ITCH messages began to count."""
        self.renamings = start.renamings
        self.seq = start.seq
        """The last command whose events have all been applied."""
        self.tracker = Tracker(start.orders, start.references)
        encoding = EncoderState(start.stocks, start.runs, start.epoch, start.rules_version)
        self.encoder = Encoder(catalog, encoding)
        self.retransmit_buffer = RetransmitBuffer(history_bytes, start.first_message)
        self.retransmit_buffer.append(start.blocks.tobytes(), start.ends)
        self.catalog = catalog
        self.is_watched: Callable[[], bool] = lambda: True
        self.recorder: Callable[[dict[int, BookUpdate]], None] | None = None
        """It is given every update of the books, watched or not."""
        self._books = Books(catalog)
        self._deferred = bytearray()
        self.implied = ImpliedPrices(self._books)
        self.books.apply(_as_adds(start.orders))
        for number, *fields in start.statuses.tolist():
            self.books[number].status = Status(*fields)
        for number, *fields in start.trades.tolist():
            self.books[number].trades.append(tuple(fields))

    @property
    def books(self) -> Books:
        """The books, brought up to date. They stay so only while they are watched."""
        self.apply_deferred()
        return self._books

    def apply_deferred(self) -> None:
        """Bring the books and the recorder up to date."""
        if self._deferred:
            changes, self._deferred = np.frombuffer(self._deferred, Change.dtype), bytearray()
            self._update_books(changes)

    def apply(
        self, events: Rows, through: int | None = None, size: int = SLICE_EVENTS
    ) -> Iterator[Update]:
        """Apply events, a slice each time that the caller asks.

        Their last command is unfinished if it is beyond `through`.
        """
        for part, ends_command in slices(events, size):
            last = last_seq(part)
            is_whole = ends_command and (through is None or last <= through)
            changes = self.tracker.follow(part, is_whole)
            self.retransmit_buffer.append(*self.encoder.encode(changes))
            self.seq = last - (not is_whole)
            if self.is_watched() or len(changes) > MAX_DEFERRED:
                self.apply_deferred()
                yield Update(changes, self._update_books(changes))
                continue
            self._deferred += changes.tobytes()
            if len(self._deferred) > MAX_DEFERRED * CHANGE_BYTES:
                self.apply_deferred()
            yield Update(changes, {})

    def _update_books(self, changes: Rows) -> dict[int, BookUpdate]:
        book_updates = self._books.apply(changes)
        if self.recorder:
            self.recorder(book_updates)
        return book_updates

    def checkpoint(self, history_hash: bytes = b"") -> Checkpoint:
        """Copy the state, between two commands."""
        books, empty = list(self.books), Checkpoint()
        statuses = [(book.number, *book.status) for book in books if book.status != Status()]
        trades = [np.insert(book.trades, 0, book.number, 1) for book in books if book.trades]
        blocks, ends = self.retransmit_buffer.contents()
        return Checkpoint(
            origin=self.origin,
            seq=self.seq,
            history_hash=history_hash.hex(),
            renamings=self.renamings,
            references=self.tracker.references,
            orders=self.tracker.shown(),
            **self.encoder.state()._asdict(),
            statuses=np.vstack([empty.statuses, *statuses]),
            trades=np.vstack([empty.trades, *trades]),
            first_message=self.retransmit_buffer.first,
            blocks=np.frombuffer(blocks, np.uint8),
            ends=ends,
        )


def session_name(venue: bytes, origin: int) -> bytes:
    """Name a stream, so that two which count their messages differently never share a name."""
    digest = hashlib.sha256(venue + origin.to_bytes(8)).hexdigest()
    return digest[:SESSION_BYTES].upper().encode()


def renamed(session: bytes, renamings: int) -> bytes:
    """Name a stream whose numbers may have been given to new messages."""
    return session_name(session, renamings) if renamings else session


def new_renaming() -> int:
    """Return a random value. A count would repeat itself after a start from an old copy."""
    return secrets.randbits(62) + 1


def last_seq(events: Rows) -> int:
    """Return the command of the last of some events."""
    seq: int = _SEQ.unpack_from(events[-1:].tobytes())[0]
    return seq


def slices(events: Rows, size: int = SLICE_EVENTS) -> Iterator[tuple[Rows, bool]]:
    """Cut events between commands, unless one is too long. Say whether each part ends one."""
    while len(events) > size:
        seqs = events["seq"][: size + 1]
        end = int(np.searchsorted(seqs, seqs[size]))
        yield events[: end or size], end > 0
        events = events[end or size :]
    if len(events):
        yield events, True


def checkpoint_of(matcher: Matcher) -> Checkpoint:
    """Return a checkpoint of a matcher's state, for when the events that led there are gone."""
    pipeline = Pipeline(matcher.catalog, Checkpoint(matcher.seq, matcher.seq), sys.maxsize)
    for _ in pipeline.apply(opening_events(matcher)):
        pass
    instruments = matcher.state.arrays["instruments"][: len(matcher.catalog.instruments)]
    takes_negative = (instruments["negative_prices"] != 0) & (instruments["delisted"] == 0)
    for number in np.flatnonzero(takes_negative).tolist():
        pipeline.books[number].status = pipeline.books[number].status._replace(negative_prices=1)
    return pipeline.checkpoint()


def opening_events(matcher: Matcher) -> Rows:
    """Make up events that bring empty books to a matcher's epoch, phases, bands and orders."""
    orders = matcher.image().tables["orders"]
    orders = np.compress(orders["lane"] == QueueKind.SHOWN.value, orders)
    accepted = Event.zeros(len(orders))
    accepted["order"], accepted["shown"] = orders["number"], orders["qty"] - orders["hidden"]
    for name in ("instrument", "side", "price"):
        accepted[name] = orders[name]
    epoch = Event.zeros(1)
    epoch["kind"], epoch["column"] = EventKind.APPLIED.value, Action.EPOCH.value
    epoch["order"] = matcher.state.row("venue")["epoch"]
    epoch["maker_leaves"] = matcher.rules_version
    events = join_rows([epoch, _opening_notices(matcher), accepted], Event)
    events["seq"], events["time"] = matcher.seq, matcher.time
    return events


def _opening_notices(matcher: Matcher) -> Rows:
    notices: list[tuple[int, ...]] = []
    for number in matcher.catalog.listed():
        row = matcher.state.arrays["instruments"][number]
        if row["phase"] != Phase.CONTINUOUS:
            notices.append((number, EventKind.CONTINUOUS + row["phase"], Side.NONE, ABSENT))
        if row["band_centre"] != ABSENT:
            notices.append((number, EventKind.BAND, Side.SELL, row["lower_band"]))
            notices.append((number, EventKind.BAND, Side.BUY, row["upper_band"]))
    events = Event.zeros(len(notices))
    events[["instrument", "kind", "side", "price"]] = notices
    return events


def _as_adds(orders: Rows) -> Rows:
    changes = Change.zeros(len(orders))
    changes["kind"], changes["leaves"] = ChangeKind.ADD.value, orders["qty"]
    for name in ("instrument", "side", "price", "qty"):
        changes[name] = orders[name]
    return changes
