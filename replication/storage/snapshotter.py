"""A node's snapshots: captured between two frames, and written in the background."""

import logging
from collections import deque
from collections.abc import Callable

from twinbook.journal.disk import Disk, DiskError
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
from twinbook.snapshot.encoding import Snapshot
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
        self._captured: deque[tuple[int, Callable[[], Snapshot]]] = deque()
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
        if seq > (self._captured[-1][0] if self._captured else self.seq):
            self._captured.append((seq, capture_snapshot(machine)))
            self.note_synced(synced)

    def note_synced(self, synced: int) -> None:
        """Write what waits for the journal: a crash must leave no snapshot beyond its end."""
        self._synced = synced
        if self._captured and not busy(self._writing):
            self._writing = self._env.start(self._write_all())

    def _write_all(self) -> Steps[None]:
        while self._captured and self._captured[0][0] <= self._synced:
            seq, _ = self._captured[0]
            try:
                yield from on_worker(Worker.SNAPSHOT, self._write_oldest)
            except DiskError as error:  # the journal holds it all, so trading goes on
                self.error = f"the snapshot at {seq} was not written: {error}"
                log.error("%s", self.error, extra=log_fields("snapshot_failed", seq=seq))
            else:
                self.seq, self.error = seq, ""
                log.info("wrote the snapshot at %d", seq)
            self._captured.popleft()

    def _write_oldest(self) -> None:
        _, make_snapshot = self._captured[0]
        self._snapshots.write(make_snapshot())
        self._retention.apply(self._journal, self._snapshots)
