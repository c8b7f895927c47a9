"""The journal's writer: recovery after any kind of stop, appending, and cutting off a tail."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import TypeVar
from uuid import UUID

from twinbook.journal import frames, segments
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Disk, DiskError
from twinbook.journal.frames import Frame, Position
from twinbook.journal.segments import (
    JournalDamage,
    JournalError,
    Segment,
    archive_name,
    list_segments,
    open_segment,
    segment_header,
    segment_name,
    written_end,
)

log = logging.getLogger("twinbook.journal")

CHECKED_SEGMENTS = 8  # how many of the newest are read at every start, needed or not
RECENT_LANDMARKS = 32
SMALL_FRAME_BYTES = 2**12
ZEROS_AHEAD_BYTES = 2**18
REARRANGING = threading.RLock()  # keeps a cut apart from the upkeep of closed segments

Item = TypeVar("Item")


class Journal:
    """The one writer of a folder of segments."""

    def __init__(self, disk: Disk, venue: bytes, segment_bytes: int, label: str) -> None:
        """Check the journal and cut a torn tail, or begin a new one. `label` names what is cut.

        Damage raises JournalDamage and changes nothing. Afterwards all of the journal is durable.
        """
        self.disk = disk
        self.venue = venue
        self._segment_bytes = segment_bytes
        if not list_segments(disk):
            begin_journal(disk, venue, Position.origin(venue), segment_bytes)
        starts = list_segments(disk)
        newest = open_segment(disk, starts[-1], writable=True)  # if it is archived, that is damage
        cursor = Cursor(disk, starts[-CHECKED_SEGMENTS:][0])
        for segment in (newest, cursor.segment):
            if segment and segment.venue != venue:
                raise JournalError(
                    f"{disk} belongs to the venue {UUID(bytes=segment.venue)},"
                    f" not to {UUID(bytes=venue)}"
                )
        deque(cursor, maxlen=0)
        if cursor.torn_bytes:
            log.warning(
                "cutting a torn tail of %d bytes after command %d", cursor.torn_bytes, cursor.seq
            )
            cut_journal(cursor, label)
        self._segment = newest or _open_to_write(disk, starts[-1])
        self.tip = cursor.position
        self._offset = self._zeroed_to = cursor.offset

    @property
    def start(self) -> Position:
        """The history before the oldest segment."""
        return Cursor(self.disk).position

    @property
    def closed_through(self) -> int:
        """The last command in a segment that is closed."""
        return self._segment.start.seq

    def append(self, frame: Frame) -> None:
        """Write the next frame, not yet durably."""
        if not frame.follows(self.tip):
            raise JournalError(f"frame {frame.first_seq} does not follow command {self.tip.seq}")
        size = len(frame.data)
        if self._offset + size > len(self._segment.file.view):
            self._roll(size)
        self._write_ahead(size)
        self._segment.file.write(self._offset, frame.data)
        self._offset += size
        self.tip = frame.end

    def close_segment(self) -> None:
        """Begin a new segment at the tip, where readers can then start whatever lies before it."""
        if self.tip.seq > self.closed_through:
            self._roll(0)

    def syncer(self) -> Callable[[], None]:
        """Return a call, for any thread, that makes everything up to the present tip durable."""
        return self._segment.file.sync

    def landmarks(self) -> list[Position]:
        """Return points of this history, newest first, ever further apart, down to its start."""
        starts = list_segments(self.disk)
        cursor = Cursor(self.disk, starts[-1])
        newest = []
        while cursor.seq < self.tip.seq:
            newest.append(cursor.expect(check_link=False))
        recent = [frame.end for frame in _thinned(newest)]
        return recent + [Cursor(self.disk, start).position for start in _thinned(starts)]

    def _write_ahead(self, frame_bytes: int) -> None:
        """Write zeros beyond a small frame.

        Space that is only reserved costs each sync a commit of the file system's own journal.
        """
        file, end = self._segment.file, self._offset + frame_bytes
        if frame_bytes < SMALL_FRAME_BYTES and self._zeroed_to < end:
            self._zeroed_to = min(end + ZEROS_AHEAD_BYTES, len(file.view))
            file.write(end, bytes(self._zeroed_to - end))

    def _roll(self, frame_bytes: int) -> None:
        # A crash must not leave a new segment behind the missing end of an older one.
        self._segment.file.sync()
        size = max(self._segment_bytes, segments.HEADER.size + frame_bytes)
        begin_journal(self.disk, self.venue, self.tip, size)
        self._segment = _open_to_write(self.disk, self.tip.seq)
        self._offset = self._zeroed_to = segments.HEADER.size


def begin_journal(disk: Disk, venue: bytes, start: Position, segment_bytes: int) -> None:
    """Make an empty segment whose first frame will follow `start`."""
    disk.create(segment_name(start.seq), segment_bytes, segment_header(venue, start))


def cut_journal(cursor: Cursor, label: str) -> None:
    """Set aside all that lies beyond a cursor, as segments of its own."""
    disk, start = cursor.disk, cursor.segment.start.seq
    with REARRANGING:
        set_aside_segments(disk, label, after=start)
        if segment := open_segment(disk, start, writable=True):
            disk.remove(archive_name(start))  # a crash may have left one beside it
            _cut_segment(segment, cursor, label)
        else:
            kept = cursor.segment.view[: cursor.offset]
            disk.create(segment_name(start), len(kept), kept)
            disk.set_aside(archive_name(start), label)


def _cut_segment(segment: Segment, cursor: Cursor, label: str) -> None:
    if tail := segment.view[cursor.offset : written_end(segment.view, cursor.offset)]:
        # The frame's own trailing zeros are part of it.
        padding = bytes(-len(tail) % frames.HEADER.size)
        saved = b"".join([segment_header(segment.venue, cursor.position), tail, padding])
        cursor.disk.save_aside(segment_name(cursor.seq), label, saved)
        segment.file.write(cursor.offset, bytes(len(tail)))
        segment.file.sync()


def cut_at_damage(disk: Disk, label: str) -> int:
    """Set aside the first damage and all that follows it. Return the last command kept."""
    cursor = Cursor(disk)
    try:
        deque(cursor, maxlen=0)
    except JournalDamage as damage:
        log.warning("giving up everything after command %d: %s", cursor.seq, damage)
    cut_journal(cursor, label)
    return cursor.seq


def set_aside_segments(disk: Disk, label: str, after: int = -1) -> None:
    """Set aside the segments that start after a command, newest first so as to leave no gap."""
    with REARRANGING:
        names = set(disk.names())
        for start in reversed(list_segments(disk)):
            for name in (archive_name(start), segment_name(start)):
                if start > after and name in names:
                    disk.set_aside(name, label)


def _open_to_write(disk: Disk, start: int) -> Segment:
    if segment := open_segment(disk, start, writable=True):
        return segment
    raise DiskError(f"{disk}/{segment_name(start)} has vanished")


def _thinned(items: list[Item]) -> list[Item]:
    """Return the last items, then ever fewer of them, and the first; in reverse."""
    kept, back = [], 1
    while back < len(items):
        kept.append(items[-back])
        back = back + 1 if back < RECENT_LANDMARKS else 2 * back
    return kept + items[:1]
