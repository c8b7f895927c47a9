"""A node's journal, its matcher and its snapshots, kept in step. Either role drives it."""

from collections import deque

from twinbook.engine.matcher import Matcher
from twinbook.engine.structs import Rows
from twinbook.journal.digests import DigestWriter
from twinbook.journal.disk import Disk
from twinbook.journal.frames import Frame, Position
from twinbook.journal.upkeep import archive_oldest
from twinbook.journal.writer import Journal
from twinbook.replication.config import Config
from twinbook.replication.storage.event_buffer import EventBuffer
from twinbook.replication.storage.snapshotter import Snapshotter
from twinbook.replication.telemetry.counters import Counters
from twinbook.replication.transport.environment import (
    Environment,
    Steps,
    Task,
    Worker,
    busy,
    on_worker,
)
from twinbook.snapshot.replay import restore
from twinbook.snapshot.store import Snapshots

SYNC_BEHIND_S = 0.01
MAX_UNARCHIVED = 8  # segments


class JournaledMatcher:
    """A journal and its matcher.

    Frames are appended up to `tip`, durable up to `synced`, and applied up to `matched`.
    """

    def __init__(
        self,
        config: Config,
        env: Environment,
        disk: Disk,
        snapshots: Snapshots,
        counters: Counters,
        label: str,
    ) -> None:
        """Recover: the newest good snapshot, then all of the journal after it."""
        self._config = config
        self._env = env
        self.snapshots = snapshots
        self.counters = counters
        self.journal = Journal(disk, config.venue, config.segment_bytes, label)
        self.machine, cursor = restore(
            disk, snapshots, config.book, on_damage=lambda seq: snapshots.set_aside(seq, label)
        )
        self.snapshotter = Snapshotter(config, env, disk, snapshots, self.matched)
        self.event_buffer = EventBuffer(
            self.machine.position, self.machine.digest, config.recent_event_bytes
        )
        while self.matched < self.tip.seq:
            self._match(cursor.expect())
            self.event_buffer.trim(self.matched)
        self.synced = self.tip.seq
        self.sync_began = env.now

        self._unmatched: deque[Frame] = deque()
        self._wanted_snapshots: set[int] = set()
        self._syncing: Task | None = None
        self._archiving: Task | None = None
        self._digests = DigestWriter(disk, config.venue, self.tip.seq, config.segment_bytes // 4)
        self._archived = 0
        self._closed_at, self._backlog = env.now, 0  # of segments that wait to be archived

    @property
    def matcher(self) -> Matcher:
        """The matcher, which has applied the journal through `matched`."""
        return self.machine.matcher

    @property
    def tip(self) -> Position:
        """The end of the journal."""
        return self.journal.tip

    @property
    def matched(self) -> int:
        """The last command applied."""
        return self.machine.position.seq

    @property
    def idle(self) -> bool:
        """Whether nothing is being written in the background, or waits to be."""
        return self.synced == self.tip.seq and self.snapshotter.idle

    @property
    def sync_wait_s(self) -> float:
        """How long the present sync has taken."""
        return self._env.now - self.sync_began if busy(self._syncing) else 0.0

    def append(self, frame: Frame) -> None:
        """Journal the next frame. It is synced, together with others, by `keep_syncing`."""
        closed = self.journal.closed_through
        self.journal.append(frame)
        self._unmatched.append(frame)
        if self.journal.closed_through != closed:
            self._closed_at, self._backlog = self._env.now, self._backlog + 1

    def keep_syncing(self, is_awaited: bool) -> None:
        """Sync what is new: at once if a gate waits for that, and otherwise now and then."""
        is_due = is_awaited or self._env.now - self.sync_began >= SYNC_BEHIND_S
        if is_due and self.synced < self.tip.seq and not busy(self._syncing):
            self._syncing = self._env.start(self._sync())

    def keep_archiving(self) -> None:
        """Archive closed segments, though a burst of trading may put a few of them off."""
        if self._config.archive and self._archived < self.journal.closed_through:
            in_burst = self._env.now - self._closed_at < self._config.burst_s
            if not busy(self._archiving) and (self._backlog > MAX_UNARCHIVED or not in_burst):
                self._archiving = self._env.start(self._archive())

    def match_through(self, seq: int) -> None:
        """Apply the frames that end at or before `seq`."""
        every = self._config.snapshot_every
        while self._unmatched and self._unmatched[0].last_seq <= seq:
            before = self.matched
            frame = self._unmatched.popleft()
            events = self._match(frame)
            self._digests.record(events.data, frame.last_seq)
            self.counters.note_frame(frame.count, events)
            periodic = before // every != self.matched // every and self.snapshotter.idle
            if periodic or self.matched in self._wanted_snapshots:
                self._capture()

    def snapshot_at(self, seq: int) -> None:
        """Take a snapshot after the frame that ends at `seq`, which is not yet behind us."""
        if seq == self.matched:
            self._capture()
        elif seq > self.matched:
            self._wanted_snapshots.add(seq)

    def _match(self, frame: Frame) -> Rows:
        events = self.machine.apply(frame)
        return self.event_buffer.add(frame.end, self.machine.digest, events)

    def _sync(self) -> Steps[None]:
        seq, self.sync_began = self.tip.seq, self._env.now
        yield from on_worker(Worker.SYNC, self.counters.timed(self.journal.syncer()))
        self.synced = seq
        self.snapshotter.note_synced(seq)

    def _capture(self) -> None:
        self._wanted_snapshots.discard(self.matched)
        self.snapshotter.capture(self.machine, self.synced)

    def _archive(self) -> Steps[None]:
        """One segment a job, so that snapshots get their turn."""
        disk, closed = self.journal.disk, self.journal.closed_through
        self._backlog = max(0, self._backlog - 1)
        if not (yield from on_worker(Worker.SNAPSHOT, lambda: archive_oldest(disk))):
            self._archived = closed
