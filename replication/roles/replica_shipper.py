"""The primary's end of a replica's link, on which it sends only what has been released.

Nothing waits for a replica. Its frames are read in the background, in batches, and only as fast as
it takes them. If it falls behind the oldest segment that is kept, it starts again from a snapshot.
"""

import functools
import logging

from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Bytes
from twinbook.journal.segments import JournalDamage
from twinbook.replication.config import Config
from twinbook.replication.messages.peer import NO_DIGEST, NOWHERE, Join, ReleasedFrames
from twinbook.replication.roles.catch_up import check_formats, find_catch_up, find_parting
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.environment import (
    Environment,
    Steps,
    Task,
    Worker,
    busy,
    on_worker,
)
from twinbook.replication.transport.handshake import refuse, unexpected
from twinbook.replication.transport.link import Link

log = logging.getLogger("twinbook.replication")

INTERVAL_S = 0.02  # between batches, while it keeps up
BATCH_BYTES = 2**21
BATCH_FRAMES = 256  # so that reading small frames never holds the GIL for long
WINDOW_BYTES = 2**22


class ReplicaShipper:
    """The sender of released frames on one connection."""

    def __init__(
        self, config: Config, env: Environment, storage: NodeData, name: str, link: Link
    ) -> None:
        self._config = config
        self._env = env
        self._journaled = storage.journaled
        self._marks = storage.watermarks
        self._name = name
        self.link = link
        self.damaged_through = 0  # our journal is damaged at or before this command
        self._join: Join | None = None
        self._task: Task | None = None
        self._cursor: Cursor | None = None
        self._read_at = self._sent_at = env.now

    @property
    def has_started(self) -> bool:
        """Whether it has been told where its frames begin."""
        return self._cursor is not None

    def step(self, epoch: int, rules_version: int, span: range) -> None:
        """Send what is due. `span` has the commands that are released, and free of known damage."""
        if self.link.has_message:
            self._receive(rules_version)
        now, cursor, released = self._env.now, self._cursor, span.stop - 1
        if now - self._sent_at > self._config.timeout_s and not self.link.backlog:
            self._send(released, NO_DIGEST, b"")  # by which it knows that the link is up
        if busy(self._task) or self._join is None:
            return
        if cursor is None:
            # A node that has just been the standby may hold frames that await their release.
            unreleased = range(span.stop, self._journaled.tip.seq + 1)
            if not any(each.seq in unreleased for each in self._join.landmarks):
                self._task = self._env.start(self._begin(self._join, epoch, span))
        elif cursor.seq < released and now >= self._read_at and self.link.has_space(WINDOW_BYTES):
            self._task = self._env.start(self._ship(cursor, released))

    def close(self) -> None:
        """Hang up."""
        self.link.close()
        if self._task:
            self._task.cancel()

    def _receive(self, rules_version: int) -> None:
        try:
            while message := self.link.receive():
                if self._join or not isinstance(message, Join):
                    raise unexpected(message)
                check_formats(self._config, self._name, message, rules_version)
                self._join = message
        except ProtocolError as error:
            log.error("dropping the replica %s: %s", self._name, error)
            refuse(self.link, error)

    def _begin(self, join: Join, epoch: int, span: range) -> Steps[None]:
        found = yield from find_catch_up(self._journaled, join, span, Worker.REPLICAS)
        if found is None:
            self.link.close()
            return
        parting, shared, disk = NOWHERE, found.cursor.seq, found.cursor.disk
        if not found.snapshot and (end := join.landmarks[0]).seq > shared:
            end = end._replace(seq=min(end.seq, span[-1]))
            parting = yield from on_worker(Worker.REPLICAS, lambda: find_parting(disk, shared, end))
        facts: dict[str, str | int] = {"replica": self._name, "seq": found.cursor.seq}
        text = "the replica %(replica)s joins after command %(seq)d"
        text += " from a snapshot" * bool(found.snapshot)
        log.info(text, facts, extra=log_fields("replica_joined", **facts))
        found.announce(self.link, epoch, self._marks.forced_epoch, parting)
        found.cursor.allow_deletion()
        self._cursor = found.cursor

    def _ship(self, cursor: Cursor, released: int) -> Steps[None]:
        try:
            data = yield from on_worker(Worker.REPLICAS, functools.partial(_read, cursor, released))
        except JournalDamage as damage:
            log.warning("%s will start from a snapshot: %s", self._name, damage)
            if Cursor(cursor.disk).seq <= cursor.seq:  # or else the rest has only been deleted
                self.damaged_through = self._journaled.matched
            self.link.close()
            return
        frame = self._journaled.event_buffer.at(cursor.seq)
        self._send(released, frame.digest if frame else NO_DIGEST, data)
        self._read_at = self._env.now + (INTERVAL_S if cursor.seq == released else 0)

    def _send(self, released: int, digest: bytes, data: bytes) -> None:
        self.link.send(ReleasedFrames(released, digest, data))
        self._sent_at = self._env.now


def _read(cursor: Cursor, released: int) -> bytes:
    frames, size = list[Bytes](), 0
    while cursor.seq < released and size < BATCH_BYTES and len(frames) < BATCH_FRAMES:
        frames.append(cursor.expect(check_link=False).data)
        size += len(frames[-1])
    return b"".join(frames)
