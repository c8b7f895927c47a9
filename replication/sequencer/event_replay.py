"""Events that are no longer in memory, for a client that is far behind."""

from typing import NamedTuple

import numpy as np

from twinbook.engine.records import Event
from twinbook.journal.cursor import Cursor
from twinbook.journal.frames import Frame, Position
from twinbook.replication.access.entitlements import Entitlements
from twinbook.replication.messages.client import HASH_BYTES
from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.transport.handshake import Refusal
from twinbook.snapshot.replay import restore
from twinbook.snapshot.state_machine import StateMachine

SLICES_PER_READ = 256
BYTES_PER_READ = 2**19


class Replayed(NamedTuple):
    """A client's events from one stretch of a replay."""

    end: Position | None  # of the last frame that the stretch completed, if any
    events: bytes  # up to that end
    rest: bytes  # of the frame after it
    passed: int  # how many of that frame's events the replay has passed


class EventReplay:
    """A private replay that makes old events again, from a snapshot. One worker runs all of it."""

    def __init__(
        self, journaled: JournaledMatcher, after: int, after_hash: bytes, passed: int
    ) -> None:
        """Begin after a command, and after `passed` events of the frame of the next one."""
        self._source = (journaled.journal.disk, journaled.snapshots, journaled.matcher.book)
        self._slice_events = journaled.machine.slice_events
        self._after = after
        self._after_hash = after_hash
        self._passed = passed
        self._made = 0  # events of the present frame
        self._running: tuple[StateMachine, Cursor] | None = None

    def read(self, entitlements: Entitlements, through: int) -> Replayed:
        """Replay a little further, but not beyond the frame that ends at `through`."""
        machine, cursor = self._running = self._running or self._begin()
        selected, end, whole_bytes = bytearray(), None, 0
        for _ in range(SLICES_PER_READ):
            if machine.frame is None:
                if cursor.seq >= through:
                    break
                machine.begin(self._next_frame(machine, cursor))
            events = np.frombuffer(machine.step(), Event.dtype)
            if cursor.seq <= self._after:
                continue
            new, self._made = events[max(0, self._passed - self._made) :], self._made + len(events)
            self._passed = max(self._passed, self._made)
            selected += entitlements.select(new, self._after).data
            if machine.frame is None:
                end, whole_bytes, self._passed, self._made = machine.position, len(selected), 0, 0
            if len(selected) >= BYTES_PER_READ:
                break
        data = bytes(selected)
        return Replayed(end, data[:whole_bytes], data[whole_bytes:], self._passed)

    def close(self) -> None:
        """Free the matcher, which only its own thread can do in the middle of a frame."""
        self._running = None

    def _next_frame(self, machine: StateMachine, cursor: Cursor) -> Frame:
        if self._after_hash and cursor.seq == self._after:
            check_history(machine.position, self._after, self._after_hash)
            self._after_hash = b""
        frame = cursor.expect()
        if self._after_hash and cursor.seq > self._after:
            raise other_history(self._after)
        return frame

    def _begin(self) -> tuple[StateMachine, Cursor]:
        first = Cursor(self._source[0]).seq
        if self._after < first:
            raise Refusal(f"the primary no longer holds the events through command {first}")
        machine, cursor = restore(*self._source, at_most=self._after)
        machine.slice_events = self._slice_events
        return machine, cursor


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
