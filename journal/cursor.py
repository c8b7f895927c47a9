"""The journal's reader, which checks each frame in order, also while a node appends more.

Where no good frame starts at the cursor, what lies beyond decides what that means:

    beyond the cursor                                   meaning
    a segment that starts here, and zeros up to it      go on there
    only zeros                                          the end
    other bytes, but no good frame and no segment       a torn tail: an unfinished last write
    a good frame, or a segment that starts elsewhere    damage
    no segment, though this one is archived             damage: only closed ones are archived
"""

import threading
from collections.abc import Iterator
from weakref import WeakSet

from twinbook.journal import segments
from twinbook.journal.archive import ArchiveDamage
from twinbook.journal.disk import Disk
from twinbook.journal.frames import Frame, Position, frame_at
from twinbook.journal.segments import (
    JournalDamage,
    Segment,
    damage_at,
    list_segments,
    open_segment,
    segment_name,
    written_end,
)

_CURSORS: WeakSet["Cursor"] = WeakSet()
_CURSORS_LOCK = threading.Lock()


class Cursor:
    """A reader that stands between two frames. Its process deletes nothing after a live cursor."""

    def __init__(self, disk: Disk, seq: int | None = None) -> None:
        """Stand at the last frame boundary at or before `seq`; by default at the journal's start.

        If the journal starts after `seq`, stand at its start.
        """
        self.disk = disk
        self.segment = _segment_around(disk, seq)
        self.offset = segments.HEADER.size
        self.torn_bytes = 0
        self._last: Frame | None = None
        with _CURSORS_LOCK:
            _CURSORS.add(self)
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
        while (frame := self._frame()) is None:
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

    def skip(self, frame: Frame, segment_start: int) -> bool:
        """Pass a frame that was just written to a segment, unread, if it is the next one here."""
        is_next = (
            frame.first_seq == self.seq + 1
            and segment_start == self.segment.start.seq
            and self.offset + len(frame.data) <= len(self.segment.view)
        )
        if is_next:
            self._pass(frame)
        return is_next

    def allow_deletion(self) -> None:
        """Let its process delete segments that it has yet to read. It then finds them missing."""
        with _CURSORS_LOCK:
            _CURSORS.discard(self)

    def may_have_more(self) -> bool:
        """Tell whether a writer has added anything, far more cheaply than `next` finds the end."""
        has_rolled = self.seq > self.segment.start.seq and self.disk.open(segment_name(self.seq))
        return bool(self._frame() or has_rolled)

    def damage(self, what: str) -> JournalDamage:
        """Describe damage at the cursor."""
        return damage_at(self.disk, self.segment.name, self.offset, self.seq + 1, what)

    def _frame(self) -> Frame | None:
        try:
            return frame_at(self.segment.view, self.offset)
        except ArchiveDamage as error:
            raise self.damage(str(error)) from error

    def _pass(self, frame: Frame) -> None:
        self._last = frame
        self.offset += len(frame.data)

    def _skip_through(self, seq: int) -> None:
        while self.seq < seq:
            frame = self._frame()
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
        try:
            end = written_end(self.segment.view, self.offset)
        except ArchiveDamage as error:
            raise self.damage(str(error)) from error
        is_closed = bool(later) or self.segment.is_archived
        is_damaged = end > self.offset and (
            is_closed or self.segment.has_frame_between(self.offset, end)
        )
        # Only now, since a writer may have finished this frame and gone on while we looked.
        if self._frame():
            return True
        if is_damaged:
            raise self.damage("a frame's checksum is wrong, and it is not the last one written")
        if is_closed:
            self._enter_next(later)
            return True
        self.torn_bytes = end - self.offset
        return False

    def _enter_next(self, later: list[int]) -> None:
        # By name, since a listing can miss a segment that is being archived.
        may_join = self._last is not None and min(later, default=self.seq) >= self.seq
        segment = open_segment(self.disk, self.seq) if may_join else None
        if segment is None:
            found = f"starts at {later[0] + 1}" if later else "is missing"
            raise self.damage(f"the next segment {found}")
        if (segment.venue, segment.start) != (self.segment.venue, self.position):
            raise self.damage(f"{segment.name} belongs to another history")
        self.segment, self.offset, self._last = segment, segments.HEADER.size, None

    def _reopen_if_replaced(self) -> bool:
        """An empty segment is replaced by a larger one if its first frame does not fit."""
        segment = open_segment(self.disk, self.seq)
        if segment is None or len(segment.view) == len(self.segment.view):
            return False
        self.segment = segment
        return True


def oldest_being_read(disk: Disk) -> int | None:
    """Return the start of the oldest segment that a cursor of this process is in."""
    with _CURSORS_LOCK:
        return min((each.segment.start.seq for each in _CURSORS if each.disk is disk), default=None)


def _segment_around(disk: Disk, seq: int | None) -> Segment:
    tried = None
    while (starts := list_segments(disk)) and starts != tried:  # a node may delete what is listed
        before = [] if seq is None else [start for start in starts if start <= seq]
        if segment := open_segment(disk, (before or starts[:1])[-1]):
            return segment
        tried = starts
    raise JournalDamage(f"there is no journal in {disk}")
