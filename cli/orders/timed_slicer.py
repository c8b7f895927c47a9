"""The matching of a batch in which each command has a time of its own.

The matcher takes one time for a call, and a call from Python costs as much as many orders. So a
compiled loop moves the matcher's time on, and shows it the batch one time's commands at a time.
"""

import ctypes
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from twinbook.engine import dispatch
from twinbook.engine.compiler.coroutine import Coroutine
from twinbook.engine.compiler.jit import entry
from twinbook.engine.matcher import Matcher
from twinbook.engine.slicer import Slicer
from twinbook.engine.state.rows import VenueRow
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Rows, Table

COMPILE_AFTER_TIMES = 500  # fewer are run sooner than compiled code is loaded

_WORD = ctypes.c_int64
# numba's convention: where to put the result and an exception, then the arguments.
_MATCHER_LOOP = ctypes.CFUNCTYPE(ctypes.c_int, _WORD, _WORD, _WORD, _WORD, ctypes.c_bool)


class TimedSlicer(Slicer):
    """A `Slicer` that also runs batches with a time for each record."""

    def __init__(self, matcher: Matcher) -> None:
        super().__init__(matcher)
        self._times_run = 0

    def run_timed(self, commands: Rows, times: Rows) -> Iterator[Rows]:
        """Yield a batch's events. Times never fall, and a text record has that of its command."""
        ends = np.append(np.flatnonzero(times[1:] != times[:-1]) + 1, len(times))
        self._times_run += len(ends) - 1
        if len(ends) == 1 or self._times_run < COMPILE_AFTER_TIMES:
            for start, end in pairwise([0, *ends.tolist()]):
                yield from self.run(commands[start:end], int(times[start]))
            return
        plain, self._coroutine = self._coroutine, _TimedCoroutine(ends, times[ends - 1])
        try:
            yield from self.run(commands, int(times[-1]))
        finally:
            self._coroutine = plain


class _TimedCoroutine(Coroutine):
    """A coroutine that runs the matcher's commands up to each of `ends` at its own time."""

    def __init__(self, ends: Rows, times: Rows) -> None:
        super().__init__()
        self._ends, self._times = ends, times

    def start(self, function: Callable[..., object], *arguments: Any) -> int:
        """Begin the call, in place of one that runs all commands at one time."""
        return super().start(self._run, arguments[0])

    def _run(self, state: State) -> None:
        length = state.directory[state.members["commands"].position + 1 :]
        length[0] = 0
        dispatch.run(state, 0)  # begins the batch
        loop = _MATCHER_LOOP(dispatch.address_of_loop(state))
        matcher = (loop, state.address, state.arrays["venue"], length, np.zeros(2, np.int64))
        done = 0
        while (done := _run_times(*matcher, self._ends, self._times, done)) < len(self._ends):
            dispatch.reserve(state, dispatch.HEADROOM)


@entry
def _run_times(
    loop: Any,
    state: int,
    venue: Table[VenueRow],
    length: Rows,
    outcome: Rows,
    ends: Rows,
    times: Rows,
    done: int,
) -> int:
    """Go on from the time at `done`, and return how many have run when memory has to grow."""
    address = np.int64(outcome.ctypes.data)
    for index in range(done, len(ends)):
        length[0], venue[0].time = ends[index], max(venue[0].time, times[index])
        if loop(address, address + outcome.itemsize, state, times[index], False):
            raise RuntimeError("the engine failed")
        if outcome[0] < 0:
            return index
    return len(ends)
