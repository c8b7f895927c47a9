"""One client's cursor in the stream of released events.

Nothing is queued for a client. It is a cursor over the recent events and, once it has fallen behind
them, over a private replay of the journal, so a slow one costs the others nothing.
"""

from enum import Enum

from twinbook.engine.errors import TwinbookError
from twinbook.engine.records import EVERYONE
from twinbook.journal.disk import Bytes
from twinbook.journal.frames import Position
from twinbook.replication.access.connection_shares import Share
from twinbook.replication.access.entitlements import Entitlements
from twinbook.replication.messages.client import HASH_BYTES, MAX_RECORDS, Events
from twinbook.replication.messages.queries import Page
from twinbook.replication.sequencer.catalogs import CatalogSender
from twinbook.replication.sequencer.event_replay import EventReplay, check_history
from twinbook.replication.storage.event_buffer import EVENT_BYTES, EventSlice
from twinbook.replication.storage.event_index import sender_key
from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.transport.environment import (
    Environment,
    Steps,
    Task,
    Worker,
    busy,
    on_worker,
)
from twinbook.replication.transport.handshake import refuse
from twinbook.replication.transport.link import Link

# Costs count events scanned.
COST_PER_STEP, STEP_COST, SELECT_COST, SKIP_COST = 2**13, 256, 32, 8
FRAMES_PER_STEP = 256
MESSAGE_BYTES = MAX_RECORDS * EVENT_BYTES


class Outcome(Enum):
    """Where a step has left an egress."""

    CURRENT = "it has sent all that is released"
    MORE = "it can send more at once"
    BLOCKED = "it waits for its client or its replay, and its link will wake it"
    TOO_OLD = "it needs a private replay"


class Egress:
    """The sender of released events to one client."""

    def __init__(
        self,
        env: Environment,
        journaled: JournaledMatcher,
        link: Link,
        share: Share,
        entitlements: Entitlements,
        catalog: CatalogSender,
        after: int,
        after_hash: bytes,
    ) -> None:
        """Begin after a command. If the client knows the hash there, it must be ours."""
        self._env = env
        self._journaled = journaled
        self._catalog = catalog
        self._listings = journaled.listings
        self.link = link
        self.share = share
        self.entitlements = entitlements
        self.keys = {*entitlements.accounts, sender_key(entitlements.sender), EVERYONE}
        self.outcome = Outcome.MORE
        self.cost = 0  # of the last step
        self.through = self._told = after
        self.sent_at = env.now
        self.unchecked_hash = after_hash  # empty once the client's history is known to be ours
        # Its place in the frame after `through`: as a slice and a row, and as a count of events.
        self._slice = self._row = self._passed = 0
        self._replay: EventReplay | None = None
        self._task: Task | None = None

    @property
    def is_replaying(self) -> bool:
        """Whether it holds an engine of its own."""
        return self._replay is not None

    @property
    def unread_s(self) -> float:
        """How long the client has left a full window unread."""
        is_full = self.link.backlog > self.share.window_bytes and not busy(self._task)
        return self._env.now - self.sent_at if is_full else 0.0

    def step(self, released: Position, scratch: memoryview) -> Outcome:
        """Send some of what the client's window allows. `scratch` is for selecting events."""
        self.cost = STEP_COST
        if busy(self._task) or not self.link.has_space(self.share.window_bytes):
            return Outcome.BLOCKED
        buffer = self._journaled.event_buffer
        if self.through < (through := min(buffer.start, released.seq)):
            if self._replay is None:
                return Outcome.TOO_OLD
            self._task = self._env.start(self._send_replayed(self._replay, through))
            return Outcome.BLOCKED
        if self._replay:
            self.give_up_replay()
        if self.unchecked_hash:
            frame = buffer.at(self.through)
            check_history(frame.end if frame else None, self.through, self.unchecked_hash)
            self._note_checked()
        if self._listings != self._journaled.listings:
            self._send_catalog()
        if self.through < released.seq:
            self._send_recent(released.seq, scratch)
        return Outcome.MORE if self.through < released.seq else Outcome.CURRENT

    def tell_progress(self, released: Position) -> None:
        """Move the place of a client that is current, or resuming would mean a long replay."""
        if self._told < released.seq and not self.link.backlog:
            self._send(b"", released)

    def send_page(self, page: Page) -> None:
        """Send part of a query's answer, after the names that it needs."""
        self._send_catalog()
        self.link.send(page)

    def begin_replay(self) -> None:
        """Take an engine of its own."""
        self._replay = EventReplay(self._journaled, self.through, self.unchecked_hash, self._passed)

    def give_up_replay(self) -> None:
        """Free its engine, and ignore any stretch of the replay that is under way."""
        if self._task:
            self._task.cancel()
        if replay := self._replay:
            self._replay = None
            self._env.start(on_worker(Worker.HISTORY, replay.close))

    def _send_recent(self, released: int, scratch: memoryview) -> None:
        """Send whole frames in one message, and then any part of the next frame."""
        limit, size, whole_size = min(self.share.window_bytes, MESSAGE_BYTES // 2), 0, 0
        end, keys, sees_all = None, self.keys, self.entitlements.sees_all
        for frame in self._journaled.event_buffer.following(self.through, FRAMES_PER_STEP):
            if self.through >= released:
                break
            slices = frame.slices
            assert slices is not None
            while self._slice < len(slices) and size < limit and self.cost < COST_PER_STEP:
                piece = slices[self._slice]
                if sees_all or not piece.readers or not piece.readers.keys.keys().isdisjoint(keys):
                    size += self._select(piece, scratch[size:], limit - size)
                else:
                    self._slice, self._passed = self._slice + 1, self._passed + piece.length
                    self.cost += SKIP_COST
            if self._slice < len(slices):
                break
            end, whole_size = frame.end, size
            self.through, self._slice, self._passed = end.seq, 0, 0
        # A client that has part of a frame learns of its end at once.
        if end and (whole_size or self._told < 0):
            self._send(bytes(scratch[:whole_size]), end)
        if size > whole_size:
            self._send(bytes(scratch[whole_size:size]), None)

    def _select(self, piece: EventSlice, output: memoryview, wanted_bytes: int) -> int:
        """Go on in a slice, and return the bytes selected."""
        (events, links), account, row = piece.load(), self.entitlements.only_account, self._row
        if links and piece.readers and account is not None:
            key_number = piece.readers.keys[account]
        else:
            links, key_number = b"", 0
        count, next_row = self.entitlements.select_into(
            output, wanted_bytes // EVENT_BYTES, events, links, key_number, row, self.through
        )
        self.cost += SELECT_COST + (count if links and events is piece.data else piece.length)
        self._passed += next_row - row
        self._row = next_row % piece.length
        self._slice += next_row == piece.length
        return count * EVENT_BYTES

    def _send_replayed(self, replay: EventReplay, through: int) -> Steps[None]:
        try:
            end, events, rest, self._passed = yield from on_worker(
                Worker.HISTORY, lambda: replay.read(self.entitlements, through)
            )
        except (TwinbookError, MemoryError) as error:
            refuse(self.link, error if str(error) else TwinbookError("no memory for a replay"))
            return
        if end or rest:
            self._note_checked()
            self._send_catalog()
        if end:
            self.through, self._slice, self._row = end.seq, 0, 0
            self._send(events, end)
        if rest:
            self._send(rest, None)
        self.link.wake_logic()

    def _note_checked(self) -> None:
        self.unchecked_hash = b""
        self.link.wake_logic()  # its commands have waited for this

    def _send_catalog(self) -> None:
        self._listings = self._journaled.listings
        self._catalog.send_changes()

    def _send(self, events: Bytes, end: Position | None) -> None:
        """Send events: with `end`, the last of a frame."""
        while len(events) > MESSAGE_BYTES:
            events = memoryview(events)
            self.link.send(Events(0, b"", events[:MESSAGE_BYTES]))
            events = events[MESSAGE_BYTES:]
        self.sent_at, self._told = self._env.now, end.seq if end else -1
        place = Events.header.pack(end.seq, end.hash[:HASH_BYTES]) if end else _MORE_FOLLOW
        self.link.send_encoded(Events.kind, [place, events])


_MORE_FOLLOW = Events.header.pack(0, b"")
