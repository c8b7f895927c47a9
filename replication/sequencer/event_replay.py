"""Events that are no longer in memory, for a client that is far behind."""

from twinbook.engine.structs import Rows
from twinbook.journal.cursor import Cursor
from twinbook.journal.frames import Position
from twinbook.replication.access.entitlements import Entitlements
from twinbook.replication.messages.client import HASH_BYTES, MAX_RECORDS
from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.transport.handshake import Refusal
from twinbook.snapshot.replay import restore
from twinbook.snapshot.state_machine import StateMachine

FRAMES_PER_TURN = 256


class EventReplay:
    """A private replay that makes old events again, in the background, from a snapshot."""

    def __init__(self, journaled: JournaledMatcher, after: int, after_hash: bytes) -> None:
        self._source = (journaled.journal.disk, journaled.snapshots, journaled.matcher.book)
        self._after = after
        self._after_hash = after_hash
        self._running: tuple[StateMachine, Cursor] | None = None

    def read(self, entitlements: Entitlements, through: int) -> tuple[list[Rows], Position]:
        """Replay a little further; return the client's events, and how far they go."""
        machine, cursor = self._running = self._running or self._begin()
        parts: list[Rows] = []
        while cursor.seq < through and len(parts) < FRAMES_PER_TURN:
            if self._after_hash and cursor.seq == self._after:
                check_history(machine.position, self._after, self._after_hash)
                self._after_hash = b""
            parts.append(entitlements.select(machine.apply(cursor.expect()), self._after))
            if self._after_hash and cursor.seq > self._after:
                raise other_history(self._after)
            if sum(map(len, parts)) >= MAX_RECORDS:
                break
        return parts, machine.position

    def _begin(self) -> tuple[StateMachine, Cursor]:
        first = Cursor(self._source[0]).seq
        if self._after < first:
            raise Refusal(f"the primary no longer holds the events through command {first}")
        return restore(*self._source, at_most=self._after)


def check_history(ours: Position | None, seq: int, their_hash: bytes) -> None:
    """Refuse a client whose hash after a command is not ours."""
    if ours is None or ours.hash[:HASH_BYTES] != their_hash:
        raise other_history(seq)


def other_history(seq: int) -> Refusal:
    """Describe a client that has seen what this venue does not hold."""
    return Refusal(
        f"the venue's history does not hold the client's command {seq};"
        " was a node promoted by force, or restored from a backup?"
    )
