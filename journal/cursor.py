"""Reads frames in order, checking each, also while a node appends to them.

Where no good frame starts at the cursor, what lies beyond decides what that means:

    beyond the cursor                                   meaning
    a segment that starts here, and zeros up to it      go on there
    only zeros                                          the end
    other bytes, but no good frame and no segment       a torn tail: an unfinished last write
    a good frame, or a segment that starts elsewhere    damage
"""

from collections.abc import Iterator

from twinbook.journal import segments
from twinbook.journal.disk import Disk
from twinbook.journal.frames import Frame, Position, frame_at
from twinbook.journal.segments import JournalDamage, Segment, list_segments, open_segment


class Cursor:
    """A place between two frames."""

    def __init__(self, disk: Disk, seq: int | None = None) -> None:
        """Stand at the last frame boundary at or before `seq`; by default at the journal's start.

        If the journal starts after `seq`, stand at its start.
        """
        starts = list_segments(disk)
        before = [] if seq is None else [start for start in starts if start <= seq]
        segment = open_segment(disk, (before or starts[:1])[-1]) if starts else None
        if segment is None:
            raise JournalDamage(f"there is no journal in {disk}")
        self.disk = disk
        self.segment: Segment = segment
        self.offset = segments.HEADER.size
        self.torn_bytes = 0
        self._last: Frame | None = None
        if seq is not None:
            self._skip_through(seq)

    @property
    def seq(self) -> int:
        """The last command before the cursor."""
        return self._last.last_seq if self._last else self.segment.start.seq

    @property
    def position(self) -> Position:
        """The history before the cursor."""
        return self._last.end if self._last else self.segment.start

    def __iter__(self) -> Iterator[Frame]:
        """Yield frames to the end of the journal as it now is; it may be iterated again later."""
        while frame := self.next():
            yield frame

    def next(self, check_link: bool = True) -> Frame | None:
        """Return the next frame, or None at the end, where `torn_bytes` is set.

        The checksum is always checked. The link costs a SHA-256 of the frame before.
        """
        while (frame := frame_at(self.segment.file.view, self.offset)) is None:
            if not self._look_beyond():
                return None
        if frame.first_seq != self.seq + 1 or (check_link and not frame.follows(self.position)):
            raise self.damage("a frame does not follow from the one before it")
        self._pass(frame)
        return frame

    def expect(self, check_link: bool = True) -> Frame:
        """Return the next frame, which is known to have been written."""
        if frame := self.next(check_link):
            return frame
        raise self.damage("a frame is unreadable")

    def damage(self, what: str) -> JournalDamage:
        """Describe damage at the cursor."""
        return JournalDamage(
            f"the journal is damaged at sequence number {self.seq + 1}"
            f" ({self.disk}/{self.segment.name}, offset {self.offset}): {what}"
        )

    def _pass(self, frame: Frame) -> None:
        self._last = frame
        self.offset += len(frame.data)

    def _skip_through(self, seq: int) -> None:
        while self.seq < seq:
            frame = frame_at(self.segment.file.view, self.offset)
            if frame is None and self._look_beyond():
                continue
            if frame is None or frame.last_seq > seq:
                return
            self._pass(frame)

    def _look_beyond(self) -> bool:
        """Apply the table above. Return whether a frame may now start at the cursor."""
        later = [start for start in list_segments(self.disk) if start > self.segment.start.seq]
        if self._last is None and self._reopen_if_replaced():
            return True
        end = self.segment.written_end(self.offset)
        frame_follows = self.segment.has_frame_between(self.offset, end)
        # Only now, since a writer may have finished this frame and gone on while we looked.
        if frame_at(self.segment.file.view, self.offset):
            return True
        if frame_follows or (later and end > self.offset):
            raise self.damage("a frame's checksum is wrong, and good frames follow it")
        if later:
            self._enter(later[0])
            return True
        self.torn_bytes = end - self.offset
        return False

    def _enter(self, start: int) -> None:
        segment = open_segment(self.disk, start) if start == self.seq else None
        if segment is None:
            raise self.damage(f"the next segment starts at {start + 1}")
        if (segment.venue, segment.start) != (self.segment.venue, self.position):
            raise self.damage(f"{segment.name} belongs to another history")
        self.segment, self.offset, self._last = segment, segments.HEADER.size, None

    def _reopen_if_replaced(self) -> bool:
        """An empty segment is replaced by a larger one if its first frame does not fit."""
        segment = open_segment(self.disk, self.seq)
        if segment is None or len(segment.file.view) == len(self.segment.file.view):
            return False
        self.segment = segment
        return True
