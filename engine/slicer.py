"""Matching in slices, so that no batch and no command needs more than a fixed buffer of events."""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np

from twinbook.engine import dispatch
from twinbook.engine.compiler.coroutine import FINISHED, SUSPEND, Coroutine
from twinbook.engine.compiler.growth import blank_rows
from twinbook.engine.compiler.memory import OUTPUT_FULL
from twinbook.engine.matcher import Matcher, check_time
from twinbook.engine.records import Command, Event, EventKind
from twinbook.engine.state.rows import Batch
from twinbook.engine.structs import Rows

SLICE_EVENTS = 4096  # few enough to stay in the processor's cache

_COMMAND_BYTES, _EVENT_BYTES = Command.dtype.itemsize, Event.dtype.itemsize
_KIND_AT = Event.offset_of("kind")
_EVENTS, _STEPS, _PAYER = (Batch.offset_of(name) // 8 for name in ("events", "steps", "payer"))


class Slicer:
    """The runner of a matcher's batches, a slice at a time, for use by one thread.

    A slice ends when the buffer is full, or after a stretch of work that makes no events. It is cut
    between commands unless one fills half the buffer, and never after a text record. Until a batch
    is done, the matcher may stand in the middle of a command, and nothing else may use it.
    """

    def __init__(self, matcher: Matcher, slice_events: int = SLICE_EVENTS) -> None:
        self._state = state = matcher.state
        self._coroutine = Coroutine()
        self._directory = state.directory.data
        self._own_callback = self._directory[0]
        self._length_at = state.members["commands"].position + 1
        self._batch = _bytes_of(state.arrays["batch"]).cast("q")
        self._venue = _bytes_of(state.arrays["venue"]).cast("q")  # it begins with `seq`
        self._use_commands(Command.zeros(1))
        self._use_events(blank_rows(Event.dtype, slice_events))
        self._time: int | None = None  # of a batch that has yet to start
        self._taken = 0  # events at the start of the buffer that have been returned
        self.is_done = True
        self.completed = matcher.seq  # the last command whose events have all been returned
        self.charge: tuple[int, int] | None = None  # the account that the last step ran long for,
        # and that work in steps

    def run(self, commands: Rows, time: int) -> Iterator[Rows]:
        """Run a batch, and yield its events. Each array is valid until the next."""
        self.begin(_bytes_of(np.ascontiguousarray(commands)), time)
        while not self.is_done:
            if events := self.step():
                yield self._events[: len(events) // _EVENT_BYTES]

    def begin(self, commands: memoryview, time: int) -> None:
        """Take a copy of the next batch, given as the bytes of its records."""
        assert self.is_done, "the last batch is unfinished"
        check_time(time)
        arrays, size = self._state.arrays, len(commands)
        if size > len(self._command_bytes):
            self._use_commands(blank_rows(Command.dtype, size // _COMMAND_BYTES))
        elif arrays["commands"] is not self._commands:  # `Matcher.apply` has run meanwhile
            self._use_commands(self._commands)
        if arrays["events"] is not self._events:
            self._use_events(self._events)
        self._command_bytes[:size] = commands
        self._directory[self._length_at] = size // _COMMAND_BYTES
        self._directory[0] = SUSPEND
        self._time, self.is_done = time, False

    def step(self) -> memoryview:
        """Run the next slice, and return its events, if any. The next call overwrites them."""
        batch, self.charge = self._batch, None
        if self._time is not None:
            time, self._time = self._time, None
            outcome = self._coroutine.start(dispatch.run, self._state, time)
        else:
            self._drop_taken()
            outcome = self._coroutine.resume()
        if outcome == FINISHED:
            self._directory[0] = self._own_callback
            self.is_done, self.completed = True, self._venue[0]
            return self._event_bytes[: batch[_EVENTS] * _EVENT_BYTES]
        if outcome == OUTPUT_FULL:
            self._taken = self._cut()
        else:
            self.charge = batch[_PAYER], batch[_STEPS]
        return self._event_bytes[: self._taken * _EVENT_BYTES]

    def _cut(self) -> int:
        """Return how many events of the full buffer to hand out."""
        seq, count = self._venue[0], len(self._events)
        earlier = bisect_left(self._event_bytes.cast("q")[:: _EVENT_BYTES // 8], seq)
        kinds = bytes(self._event_bytes[_KIND_AT::_EVENT_BYTES]) if 2 * earlier < count else b""
        taken = max(earlier, len(kinds.rstrip(bytes([EventKind.TEXT]))))
        if taken:
            self.completed = seq - 1
        else:  # one event has more text records than the buffer holds
            longer = blank_rows(Event.dtype, 2 * count)
            longer[:count] = self._events
            self._use_events(longer)
        return taken

    def _drop_taken(self) -> None:
        if taken := self._taken:
            rest = self._event_bytes[taken * _EVENT_BYTES :]
            self._event_bytes[: len(rest)] = rest
            self._batch[_EVENTS] -= taken
            self._taken = 0

    def _use_commands(self, rows: Rows) -> None:
        self._commands, self._command_bytes = rows, _bytes_of(rows)
        self._state.attach("commands", rows)

    def _use_events(self, rows: Rows) -> None:
        self._events, self._event_bytes = rows, _bytes_of(rows)
        self._state.attach("events", rows)


def _bytes_of(rows: Rows) -> memoryview:
    return rows.view(np.uint8).data
