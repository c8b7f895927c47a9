"""The time of each command inside the engine, with no batch to share a call or a prefetch with."""

import ctypes
import time
from typing import Any

import numba
import numpy as np

from twinbook.engine import dispatch
from twinbook.engine.matcher import Matcher
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows
from twinbook.ops.bench.histogram import Histogram

_ADDRESS = ctypes.c_int64
_CLOCK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, _ADDRESS)
# numba's convention: where to put the result and an exception, then the arguments.
_RUN = ctypes.CFUNCTYPE(ctypes.c_int, _ADDRESS, _ADDRESS, _ADDRESS, ctypes.c_int64, ctypes.c_bool)
_MONOTONIC = time.CLOCK_MONOTONIC


def time_each_command(calls: list[Rows], book: str) -> tuple[Histogram, Matcher]:
    """Run commands one by one. Each time includes one reading of the clock."""
    matcher, histogram = Matcher(book), Histogram()
    state = matcher.state
    matcher.apply(calls[0][:0], 0)
    run = _RUN(dispatch.address_of_loop(state))
    clock = _CLOCK(("clock_gettime", ctypes.CDLL(None)))
    offset = state.members["commands"].position
    for commands in calls:
        ends = np.flatnonzero(commands["action"] != Action.TEXT.value) + 1
        bounds = commands.ctypes.data + commands.itemsize * np.concatenate([[0], ends])
        times, done = np.zeros(len(ends), np.int64), 0
        while done < len(ends):
            table = state.directory[offset : offset + 2]
            arguments = (state.address, table, bounds[done:], commands.itemsize, times[done:])
            done += _time(run, clock, *arguments)
            dispatch.reserve(state, dispatch.HEADROOM)
        histogram.record(times)
    return histogram, matcher


@numba.njit  # type: ignore[untyped-decorator]
def _time(
    run: Any, clock: Any, state: int, table: Rows, bounds: Rows, size: int, times: Rows
) -> int:
    """Return how many commands ran before memory had to grow."""
    result, failure, now = np.zeros(1, np.int64), np.zeros(1, np.int64), np.zeros(4, np.int64)
    for position in range(len(times)):
        table[0], table[1] = bounds[position], (bounds[position + 1] - bounds[position]) // size
        clock(_MONOTONIC, np.int64(now.ctypes.data))
        failed = run(np.int64(result.ctypes.data), np.int64(failure.ctypes.data), state, 0, True)
        clock(_MONOTONIC, np.int64(now.ctypes.data) + 16)
        if failed:
            raise RuntimeError("the engine failed")
        if result[0] < 0:
            return position
        times[position] = (now[2] - now[0]) * 10**9 + now[3] - now[1]
    return len(times)
