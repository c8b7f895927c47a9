"""A node's journal, its matcher and its snapshots, kept in step. Either role drives it."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from twinbook.engine.matcher import Matcher
from twinbook.engine.records import FIRST_RULES, Action, Epoch
from twinbook.engine.state.rows import VenueRow
from twinbook.journal.digests import DigestWriter
from twinbook.journal.disk import Disk
from twinbook.journal.frames import Frame
from twinbook.journal.upkeep import archive_oldest
from twinbook.journal.writer import Journal
from twinbook.replication.config import Config
from twinbook.replication.storage.disk_space import DiskSpace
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
FRAMES_PER_TURN = 64
UNRECORDED_BYTES = 2**16  # of events, which wait so that small frames share one pass over them


class JournaledMatcher:
    """A journal and its matcher.

    Frames are appended up to `tip`, durable up to `synced`, and applied up to `matched`. The frame
    after that may be partly matched.
    """

    def __init__(
        self,
        config: Config,
        env: Environment,
        disk: Disk,
        snapshots: Snapshots,
        counters: Counters,
        disk_space: DiskSpace,
        label: str,
    ) -> None:
        """Recover: the newest good snapshot, then all of the journal after it."""
        self._config = config
        self._env = env
        self.snapshots = snapshots
        self.counters = counters
        self.journal = Journal(disk, config.venue, config.segment_bytes, label)
        self.tip = self.journal.tip
        self.machine, cursor = restore(
            disk, snapshots, config.book, on_damage=lambda seq: snapshots.set_aside(seq, label)
        )
        machine = self.machine
        machine.slice_events = config.slice_events
        self.snapshotter = Snapshotter(config, env, disk, snapshots, machine.position.seq)
        self.event_buffer = EventBuffer(
            machine.position,
            machine.digest,
            config.recent_event_bytes,
            config.open_scratch,
            lambda: disk_space.free_bytes - 4 * disk_space.min_free_bytes,
        )
        while machine.position.seq < self.tip.seq:
            machine.begin(cursor.expect())
            while machine.frame:
                self.event_buffer.add(bytes(machine.step()))
            self.event_buffer.end_frame(machine.position, machine.digest)
            self.event_buffer.trim(machine.position.seq)
        self.matched = self.synced = self.tip.seq
        self.sync_began = env.now
        self.unmatched_bytes = 0
        self.charges: deque[tuple[int, int]] | None = None  # as in `Slicer`, once they are wanted
        # The matcher's own is brought up to date only between frames.
        self.catalog = machine.matcher.catalog
        self.listings = 0  # how often the catalog has changed

        counts_at = VenueRow.offset_of("instruments")  # then `accounts` and `catalog_changes`
        self._counts = machine.matcher.state.arrays["venue"].data.cast("B")[counts_at:][:12]
        self._listed_counts = bytes(self._counts)
        self._unmatched: deque[Frame] = deque()
        self._unrecorded = bytearray()
        self._wanted_snapshots: set[int] = set()
        self._between_frames: list[Callable[[], object]] = []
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
    def last_time(self) -> int:
        """The venue's time once all of the journal has been matched."""
        return max([self.matcher.time, *(frame.time for frame in self._unmatched)])

    @property
    def rules_version(self) -> int:
        """The version of the rules through `matched`. An empty journal is fit for any release."""
        return self.catalog.rules_version if self.matched else FIRST_RULES

    @property
    def last_rules_version(self) -> int:
        """The version of the rules once all of the journal has been matched."""
        frames = filter(None, [self.machine.frame, *self._unmatched])
        return max([self.rules_version, *map(_rules_named_by, frames)])

    @property
    def idle(self) -> bool:
        """Whether all is matched, and nothing is being written in the background or waits to be."""
        return self.matched == self.synced == self.tip.seq and self.snapshotter.idle

    @property
    def sync_wait_s(self) -> float:
        """How long the present sync has taken."""
        return self._env.now - self.sync_began if busy(self._syncing) else 0.0

    def append(self, frame: Frame) -> None:
        """Journal the next frame. It is synced, together with others, by `keep_syncing`."""
        closed = self.journal.closed_through
        self.journal.append(frame)
        self.tip = self.journal.tip
        self._unmatched.append(frame)
        self.unmatched_bytes += len(frame.data)
        if self.journal.closed_through != closed:
            self._closed_at, self._backlog = self._env.now, self._backlog + 1

    def keep_syncing(self, is_awaited: bool) -> None:
        """Sync what is new: at once if a gate waits for that, and otherwise now and then."""
        is_due = is_awaited or self._env.now - self.sync_began >= SYNC_BEHIND_S
        if is_due and self.synced < self.tip.seq and not busy(self._syncing):
            self._syncing = self._env.start(self._sync())

    def keep_up(self) -> None:
        """Do the work that no gate waits for: digests, counts, scratch files and archives."""
        self.record_events()
        buffer, now = self.event_buffer, self._env.now
        buffer.expire_spilled(now)
        while buffer.unused_files:
            self._env.start(_close(buffer.unused_files.pop().close))
        if self._config.archive and self._archived < self.journal.closed_through:
            in_burst = now - self._closed_at < self._config.burst_s
            if not busy(self._archiving) and (self._backlog > MAX_UNARCHIVED or not in_burst):
                self._archiving = self._env.start(self._archive())

    def record_events(self) -> None:
        """Write the digests of the events so far, and count them."""
        if self._unrecorded:
            self._record(bytes(self._unrecorded))
            self._unrecorded.clear()

    def match_through(self, seq: int) -> bool:
        """Do one turn's matching of the frames that end by `seq`. Return whether more is left.

        A turn ends inside a frame only if that frame is long by itself.
        """
        machine, unmatched, slices = self.machine, self._unmatched, 0
        for _ in range(FRAMES_PER_TURN):
            if machine.frame is None:
                if not unmatched or unmatched[0].last_seq > seq:
                    return False
                if slices:
                    return True
                self.unmatched_bytes -= len(unmatched[0].data)
                machine.begin(unmatched.popleft())
            count = self._match_slice()
            while machine.frame:
                slices += 1
                if slices == self._config.slices_per_turn:
                    return True
                count = self._match_slice()
            self._end_frame()
            slices += count > UNRECORDED_BYTES
        return True

    def snapshot_at(self, seq: int) -> None:
        """Take a snapshot after the frame that ends at `seq`, which is not yet behind us."""
        if seq == self.matched:
            self.between_frames(self._capture)
        elif seq > self.matched:
            self._wanted_snapshots.add(seq)

    def between_frames(self, action: Callable[[], object]) -> None:
        """Call something now, or else as soon as the frame that is partly matched has ended."""
        if self.machine.frame:
            self._between_frames.append(action)
        else:
            action()

    def _match_slice(self) -> int:
        """Return the bytes of events that the slice made."""
        machine = self.machine
        events = bytes(machine.step())
        if machine.slicer.charge and self.charges is not None:
            self.charges.append(machine.slicer.charge)
        if events:
            self.event_buffer.add(events)
            if len(events) >= UNRECORDED_BYTES and not self._unrecorded:
                self._record(events)
            else:
                self._unrecorded += events
                if len(self._unrecorded) >= UNRECORDED_BYTES:
                    self.record_events()
        return len(events)

    def _record(self, events: bytes) -> None:
        self._digests.record(events, self.machine.slicer.completed)
        self.counters.count_events(events)

    def _end_frame(self) -> None:
        machine, counters, before = self.machine, self.counters, self.matched
        self.event_buffer.end_frame(machine.position, machine.digest)
        matched = self.matched = machine.position.seq
        counters.frames += 1
        counters.commands += matched - before
        if self._counts != self._listed_counts:
            self.catalog, self._listed_counts = machine.matcher.catalog, bytes(self._counts)
            self.listings += 1
        every = self._config.snapshot_every
        is_periodic = before // every != matched // every and self.snapshotter.idle
        if is_periodic or matched in self._wanted_snapshots:
            self._capture()
        while self._between_frames:
            self._between_frames.pop(0)()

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


def _rules_named_by(frame: Frame) -> int:
    """Return the version that a frame's `EPOCH` command names, which is always its first."""
    first = np.frombuffer(frame.commands.data, Epoch.dtype, count=1)[0]
    return int(first["rules_version"]) if first["action"] == Action.EPOCH else FIRST_RULES


def _close(close: Callable[[], None]) -> Steps[None]:
    with suppress(OSError):  # nobody will read what it failed to write
        yield from on_worker(Worker.HISTORY, close)
