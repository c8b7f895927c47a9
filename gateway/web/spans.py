"""Spans: a partition's events in bounded runs, each of whole commands or part of a long one."""

import bisect
import itertools
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from twinbook.engine.model.batches import join_events, next_event_boundary
from twinbook.engine.records import Event
from twinbook.engine.structs import Rows, Struct, join_rows

SPAN_EVENTS = 500  # a span of whole commands has about so many
LONG_EVENTS = 1000  # a command with more comes in spans of its own,
PART_EVENTS = 8192  # of about this size at most
FEW_EVENTS = 24  # up to so many are read faster with `struct` than with numpy


def unpacker(record: type[Struct], *names: str) -> struct.Struct:
    """Return a reader of some signed fields of a record, which are given in their order."""
    layout, end = "<", 0
    for name in names:
        size = record.dtype[name].itemsize
        layout += f"{record.offset_of(name) - end}x{ {1: 'b', 4: 'i', 8: 'q'}[size] }"
        end = record.offset_of(name) + size
    return struct.Struct(f"{layout}{record.dtype.itemsize - end}x")


class Mark(NamedTuple):
    """A place in the events: after a command, and after so many records of the next."""

    seq: int
    records: int = 0


class Span:
    """The events of the commands after one, and through another.

    Of a long command, every span but the last is unfinished, and has `through` equal to `after`.
    `skipped` counts the records of its command that earlier spans hold.
    """

    __slots__ = ("after", "end", "events", "is_unfinished", "skipped", "start", "through")

    def __init__(self, after: int, through: int, events: Rows, skipped: int = 0) -> None:
        self.after, self.through, self.events, self.skipped = after, through, events, skipped
        self.is_unfinished = through == after
        self.start = Mark(after, skipped)
        self.end = Mark(through, skipped + len(events) if self.is_unfinished else 0)


def join_spans(spans: Sequence[Span]) -> Span:
    """Make one span of several in a row. No unfinished one may follow a finished one."""
    events = join_events([span.events for span in spans])
    return Span(spans[0].after, spans[-1].through, events, spans[0].skipped)


def joined_runs(spans: Iterable[Span]) -> Iterator[Span]:
    """Join the spans that follow each other and are finished, and likewise those that are not."""
    for _, run in itertools.groupby(spans, lambda span: span.is_unfinished):
        yield join_spans(list(run))


class Splitter:
    """A cutter of received events into spans. It holds back the start of an unfinished command."""

    def __init__(self, after: int) -> None:
        self._mark = Mark(after)
        self._held = Event.zeros(0)

    def split(self, events: Rows, through: int) -> Iterator[Span]:
        """Yield the spans of the next events. Any beyond the command `through` are unfinished."""
        if len(self._held):
            events, self._held = join_rows([self._held, events], Event), self._held[:0]
        while self._mark.seq < through or len(events):
            if (cut := self._next_cut(events, through)) is None:
                self._held = events
                return
            count, last = cut
            span = Span(self._mark.seq, last, events[:count], self._mark.records)
            self._mark, events = span.end, events[count:]
            yield span

    def _next_cut(self, events: Rows, through: int) -> tuple[int, int] | None:
        """Return the next span's length and `through`, or None to wait for more events."""
        (after, skipped), seqs = self._mark, events["seq"]
        if not skipped and len(events) <= SPAN_EVENTS and not (len(events) and seqs[-1] > through):
            return len(events), through
        first = bisect.bisect_right(seqs, after + 1)
        if skipped or first > LONG_EVENTS:
            count = next_event_boundary(events[:first], PART_EVENTS)
            return count, after + (count == first and through > after)
        if through == after:
            return None
        last = min(through, int(seqs[min(len(events), SPAN_EVENTS) - 1]))
        count = bisect.bisect_right(seqs, last)
        if count - (begin := bisect.bisect_left(seqs, last)) > LONG_EVENTS:
            return begin, last - 1
        return count, last
