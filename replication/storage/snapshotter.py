"""A node's snapshots: captured between two frames, and written in the background."""

import logging
from collections import deque

from twinbook.journal.disk import Disk
from twinbook.replication.config import Config
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.environment import (
    Environment,
    Steps,
    Task,
    Worker,
    busy,
    on_worker,
)
from twinbook.snapshot.capture import capture_snapshot
from twinbook.snapshot.child import explain
from twinbook.snapshot.encoding import EncodedSnapshot
from twinbook.snapshot.retention import Retention
from twinbook.snapshot.state_machine import StateMachine
from twinbook.snapshot.store import Snapshots

log = logging.getLogger("twinbook.replication")


class Snapshotter:
    """The writer of one node's snapshots, which also applies the retention policy."""

    def __init__(
        self, config: Config, env: Environment, journal: Disk, snapshots: Snapshots, seq: int
    ) -> None:
        """`seq` is the command after which the node was restored."""
        self._env = env
        self._journal = journal
        self._snapshots = snapshots
        self._retention = Retention(config.snapshots_kept, config.segments_kept)
        self._captured: deque[EncodedSnapshot] = deque()
        self._writing: Task | None = None
        self._synced = 0
        self.seq = seq  # of the newest that is written
        self.error = ""  # why the last one was not written

    @property
    def idle(self) -> bool:
        """Whether no snapshot is being written, or waits to be."""
        return not self._captured

    def capture(self, machine: StateMachine, synced: int) -> None:
        """Take a snapshot of a machine that stands between two frames."""
        seq = machine.position.seq
        if seq > (self._captured[-1].seq if self._captured else self.seq):
            try:
                self._captured.append(capture_snapshot(machine))
            except Exception as error:
                self._note_failure(seq, error)
            self.note_synced(synced)

    def note_synced(self, synced: int) -> None:
        """Write what waits for the journal: a crash must leave no snapshot beyond its end."""
        self._synced = synced
        if self._captured and not busy(self._writing):
            self._writing = self._env.start(self._write_all())

    def _write_all(self) -> Steps[None]:
        while self._captured and (seq := self._captured[0].seq) <= self._synced:
            try:
                yield from on_worker(Worker.SNAPSHOT, self._write_oldest)
            except Exception as error:
                self._note_failure(seq, error)
            else:
                self.seq, self.error = seq, ""
                log.info("wrote the snapshot at %d", seq)
            self._captured.popleft()

    def _note_failure(self, seq: int, error: Exception) -> None:
        """The journal holds all that the snapshot would, so trading goes on whatever the cause."""
        self.error = f"the snapshot at {seq} was not written: {explain(error)}"
        log.error("%s", self.error, extra=log_fields("snapshot_failed", seq=seq))

    def _write_oldest(self) -> None:
        self._snapshots.write(self._captured[0])
        self._retention.apply(self._journal, self._snapshots)
