"""One client's cursor in the stream of released events.

Nothing is queued for a client. It is a cursor over the recent events and, once it has fallen behind
them, over a private replay of the journal, so a slow one costs the others nothing.
"""

from collections.abc import Callable

from twinbook.engine.errors import TwinbookError
from twinbook.engine.records import Event
from twinbook.engine.structs import Rows, join_rows
from twinbook.journal.frames import Position
from twinbook.replication.access.entitlements import Entitlements
from twinbook.replication.messages.client import HASH_BYTES, MAX_RECORDS, Events
from twinbook.replication.roles.primary import Primary
from twinbook.replication.sequencer.event_replay import (
    FRAMES_PER_TURN,
    EventReplay,
    check_history,
    other_history,
)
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

WINDOW_BYTES = 2**20
PROGRESS_S = 1.0  # an idle client's cursor moves too, or resuming would mean a long replay
REPLAY_KEPT_S = 5.0  # for a client that has stopped reading


class Egress:
    """The sender of released events to one client."""

    def __init__(
        self,
        env: Environment,
        primary: Primary,
        link: Link,
        entitlements: Entitlements,
        after: int,
        after_hash: bytes,
    ) -> None:
        """Begin after a command. If the client knows the hash there, it must be ours."""
        if not 0 <= after <= primary.released:
            raise other_history(after)
        self._env = env
        self._primary = primary
        self._link = link
        self._entitlements = entitlements
        self._through = after
        self._unchecked_hash = after_hash
        self._sent_at = env.now
        self._untold: Position | None = None  # progress that brought the client no event
        self._replay: EventReplay | None = None
        self._task: Task | None = None

    @property
    def is_replaying(self) -> bool:
        """Whether it holds an engine of its own."""
        return self._replay is not None

    @property
    def is_checked(self) -> bool:
        """Whether the client's history is known to be ours."""
        return not self._unchecked_hash

    def step(self, may_replay: Callable[[], bool]) -> bool:
        """Send what the client's window allows. Return whether more could go at once."""
        event_buffer = self._primary.journaled.event_buffer
        if busy(self._task):
            return False
        if self._link.backlog > WINDOW_BYTES:
            if self._env.now - self._sent_at > REPLAY_KEPT_S:
                self.give_up_replay()
            return False
        if self._through < event_buffer.start:
            if self._replay is None and may_replay():
                self._replay = EventReplay(
                    self._primary.journaled, self._through, self._unchecked_hash
                )
            if self._replay:
                self._task = self._env.start(self._send_replayed(self._replay))
            return False
        self._replay = None
        if self._unchecked_hash:
            matched_frame = event_buffer.at(self._through)
            check_history(
                matched_frame.end if matched_frame else None, self._through, self._unchecked_hash
            )
            self._unchecked_hash = b""
        if self._untold and self._env.now - self._sent_at >= PROGRESS_S:
            self._send([], self._untold)
        return self._through < self._primary.released and self._send_recent()

    def give_up_replay(self) -> bool:
        """Free its engine if that only waits for the client to read, and return whether it did."""
        waits = self.is_replaying and not busy(self._task) and self._link.backlog > WINDOW_BYTES
        if waits:
            self._replay = None
        return waits

    def close(self) -> None:
        """Ignore any replay under way."""
        if self._task:
            self._task.cancel()

    def _send_recent(self) -> bool:
        parts, scanned = [], 0
        for matched_frame in self._primary.journaled.event_buffer.between(
            self._through, self._primary.released
        ):
            parts.append(self._entitlements.select(matched_frame.events, self._through))
            scanned += len(matched_frame.events)
            if scanned >= MAX_RECORDS or len(parts) == FRAMES_PER_TURN:
                break
        self._send(parts, matched_frame.end)
        return self._through < self._primary.released

    def _send_replayed(self, replay: EventReplay) -> Steps[None]:
        released = self._primary.released
        try:
            parts, end = yield from on_worker(
                Worker.HISTORY, lambda: replay.read(self._entitlements, released)
            )
        except TwinbookError as error:
            refuse(self._link, error)
            return
        if end.seq > self._through:
            self._unchecked_hash = b""
            self._send(parts, end)

    def _send(self, parts: list[Rows], end: Position) -> None:
        events = parts[0] if len(parts) == 1 else join_rows(parts, Event)
        self._through = end.seq
        if not len(events) and self._env.now - self._sent_at < PROGRESS_S:
            self._untold = end
            return
        self._sent_at, self._untold = self._env.now, None
        while len(events) > MAX_RECORDS:
            self._link.send(Events(0, b"", events[:MAX_RECORDS].data))
            events = events[MAX_RECORDS:]
        self._link.send(Events(end.seq, end.hash[:HASH_BYTES], events.data))
