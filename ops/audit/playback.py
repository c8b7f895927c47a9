"""The replay of a data folder's journal through a matcher, up to any command or time."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.image import Image
from twinbook.engine.model import commands
from twinbook.engine.model.batches import command_bounds
from twinbook.engine.records import FIRST_RULES, Event
from twinbook.engine.slicer import Slicer
from twinbook.engine.structs import Rows
from twinbook.journal.cursor import Cursor
from twinbook.journal.frames import HEADER, Frame
from twinbook.journal.segments import JournalDamage
from twinbook.ops.audit.frame_reader import frames_of
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.encoding import SnapshotDamage
from twinbook.snapshot.replay import restore
from twinbook.snapshot.state_machine import StateMachine

ENDLESS = 2**63 - 1
PART_COMMANDS = 4096  # of a frame, which the slicer copies at a time
BATCH_BYTES = 2**17  # the events of small frames are joined up to this


class StopPoint(NamedTuple):
    """The point just after the last command that has at most this number and at most this time."""

    seq: int = ENDLESS
    time: int = ENDLESS


END = StopPoint()


class Playback:
    """A resumable replay of a journal. It can stop after any command, also inside a frame.

    The events of all commands through `seq` have been returned, and the matcher is at work on those
    through `begun`. Only when the two are equal may anything but its catalog be read.
    """

    def __init__(
        self, folder: DataFolder, book: str, snapshot: int = 0, follow: bool = False
    ) -> None:
        """Begin at the newest good snapshot up to `snapshot`, or else as early as is possible."""
        machine, cursor = _begin(folder, book, snapshot)
        self.folder = folder
        self.venue = machine.venue
        self.matcher = machine.matcher
        self.start = self.seq = self.begun = machine.position.seq
        self.position = machine.position  # this and the digest move at the end of each frame
        self.digest = machine.digest
        self.follows = follow
        self.has_ended = False
        self._slicer = Slicer(self.matcher)
        self._runs = frames_of(folder, cursor, follow)
        self._frames: deque[Frame] = deque()
        self._chain = xxh3_128(self.digest)
        self._ends: Rows | None = None

    def require_start_by(self, stop: StopPoint) -> None:
        """Raise InputError if a stop point lies before the beginning."""
        if self.seq > stop.seq or self.matcher.time > stop.time:
            raise InputError(f"this replay can only begin after command {self.seq}, which is later")

    def skip(self, until: StopPoint) -> None:
        """Go on to a stop point, or to the end."""
        while self.step(until) is not None:
            pass

    def next_time(self) -> int | None:
        """Return the time of the next command, or None at the journal's end."""
        if not self._frames:
            self._frames.extend(next(self._runs, []))
            self.has_ended = not self._frames
        return self._frames[0].time if self._frames else None

    def step(self, until: StopPoint) -> Rows | None:
        """Return the next few thousand events, which the next call overwrites.

        They may end inside a command, but never after a text record. None means that the playback
        has reached the stop point, or the end. The stop point must not be before `begun`.
        """
        if self.seq < until.seq:
            self.next_time()
        before, joined = self.seq, bytearray()
        while self._frames and self.seq < until.seq and self._frames[0].time <= until.time:
            events = self._match_slice(self._frames[0], until.seq)
            self._add_to_digest(events)
            if len(events) >= BATCH_BYTES // 4 and not joined:
                return np.frombuffer(events, Event.dtype)
            joined += events
            if len(joined) >= BATCH_BYTES:
                break
        return np.frombuffer(joined, Event.dtype) if joined or self.seq > before else None

    def has_due_work(self, until: StopPoint) -> bool:
        """Tell whether the next command does what fell due by the time at which this has stopped.

        Under version 1 of the rules, all of that happens at the command's own time.
        """
        if not self._frames or self.seq >= until.seq or self.matcher.rules_version == FIRST_RULES:
            return False
        due = self.matcher.next_due
        return due is not None and due <= until.time

    def due_events(self, until: StopPoint) -> Iterator[Rows]:
        """Run the command after a stop point, and yield the events that fell due by its time."""
        if self.has_due_work(until):
            following = StopPoint(self.seq + 1)
            while (events := self.step(following)) is not None:
                yield events[events["time"] <= until.time]

    def image_at(self, time: int) -> Image:
        """Return the state once all that is due by a time is done. The playback cannot go on."""
        for _ in self._slicer.run(commands.tick(), time):
            pass
        image = self.matcher.image()
        image.tables["venue"]["seq"] = self.seq
        return image

    def _match_slice(self, frame: Frame, last: int) -> memoryview:
        slicer = self._slicer
        if slicer.is_done:
            self._begin_part(frame, min(last, frame.last_seq, self.seq + PART_COMMANDS))
        events = slicer.step()
        while not events and not slicer.is_done:
            events = slicer.step()
        if slicer.completed > self.begun or slicer.is_done != (slicer.completed == self.begun):
            raise TwinbookError(
                f"frame {frame.first_seq} does not hold the commands that it counts"
            )
        self.seq = slicer.completed
        return events

    def _begin_part(self, frame: Frame, last: int) -> None:
        if last - self.seq == frame.count:
            data = memoryview(frame.data)[HEADER.size :]
        else:
            part = self._part(frame, self.seq + 1 - frame.first_seq, last + 1 - frame.first_seq)
            data = part.view(np.uint8).data
        try:
            self._slicer.begin(data, frame.time)
        except ValueError as error:
            raise TwinbookError(f"cannot replay command {self.seq}: {error}") from None
        self.begun = last

    def _add_to_digest(self, events: memoryview) -> None:
        self._chain.update(events)
        if self.seq == self._frames[0].last_seq:
            self.position, self.digest = self._frames.popleft().end, self._chain.digest()
            self._chain, self._ends = xxh3_128(self.digest), None

    def _part(self, frame: Frame, start: int, stop: int) -> Rows:
        """Return a range of a frame's commands, with their text records."""
        records = frame.commands
        if len(records) == frame.count:
            return records[start:stop]
        if self._ends is None:
            self._ends = command_bounds(records)
        first, end = self._ends.take([start, stop], mode="clip")
        return records[first:end]


def snapshot_before(folder: DataFolder, stop: StopPoint) -> int:
    """Return the newest snapshot that is not after a stop point, or 0."""
    for seq in reversed(folder.snapshots.seqs()):
        with suppress(SnapshotDamage):
            if seq <= stop.seq and (
                stop.time == ENDLESS or folder.snapshots.header(seq).time <= stop.time
            ):
                return seq
    return 0


def first_command_from(folder: DataFolder, time: int) -> int:
    """Return the first command at or after a time. If there is none yet, it is the next to come."""
    cursor = Cursor(folder.journal, snapshot_before(folder, StopPoint(time=time - 1)))
    while frame := cursor.next(check_link=False):
        if frame.time >= time:
            return frame.first_seq
    return cursor.seq + 1


def _begin(folder: DataFolder, book: str, snapshot: int) -> tuple[StateMachine, Cursor]:
    start = Cursor(folder.journal).seq
    later = [seq for seq in folder.snapshots.seqs() if seq > snapshot] if start else []
    *attempts, last_attempt = [snapshot, *later]
    for at_most in attempts:
        with suppress(JournalDamage):
            return restore(folder.journal, folder.snapshots, book, at_most)
    return restore(folder.journal, folder.snapshots, book, last_attempt)
