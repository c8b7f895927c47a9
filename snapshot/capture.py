"""The capture of a matcher's state at one moment, in far less time than a copy would take.

A forked process keeps the memory as it was, and later sends it back through a pipe. It holds no
other file, and ends when the pipe's reader does, however that ends.
"""

import fcntl
import logging
import os
import warnings
import weakref
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from twinbook.engine.compiler.growth import blank_rows
from twinbook.engine.matcher import Matcher
from twinbook.engine.structs import Rows
from twinbook.journal.disk import DiskError
from twinbook.snapshot.encoding import Snapshot
from twinbook.snapshot.state_machine import StateMachine

log = logging.getLogger("twinbook.snapshot")

FORK_FROM_BYTES = 2**24  # less is copied in about the time of a fork
PIPE_BYTES = 2**20


def capture(matcher: Matcher) -> Callable[[], Matcher]:
    """Return a call, for one use in any thread, that gives a copy of the matcher as it is now."""
    if sum(rows.nbytes for rows in matcher.memory().values()) >= FORK_FROM_BYTES:
        try:
            return _ForkedCopy(matcher).collect
        except OSError as error:
            log.warning("cannot fork (%s), so matching pauses while its state is copied", error)
    copy = matcher.clone()
    return lambda: copy


def capture_snapshot(machine: StateMachine) -> Callable[[], Snapshot]:
    """Capture the state now, and return a call that makes its snapshot in any thread."""
    get_copy, book = capture(machine.matcher), machine.matcher.book
    venue, position, digest = machine.venue, machine.position, machine.digest
    return lambda: Snapshot.of(get_copy().image(), venue, position, digest, book)


class _ForkedCopy:
    """A forked process that holds a matcher's memory until `collect` reads it back."""

    def __init__(self, matcher: Matcher) -> None:
        memory = matcher.memory()
        self._book = matcher.book
        self._shapes = {name: (rows.dtype, len(rows)) for name, rows in memory.items()}
        reading, writing = os.pipe()
        try:
            with suppress(OSError):
                fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
            # Python warns of locks that other threads may hold. The child takes none.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
            if child == 0:
                _send(writing, memory)
        except OSError:
            os.close(reading)
            raise
        finally:
            os.close(writing)
        self._reading = reading
        self._end = weakref.finalize(self, _reap, reading, child)

    def collect(self) -> Matcher:
        try:
            memory = {name: self._receive(*shape) for name, shape in self._shapes.items()}
        finally:
            self._end()
        return Matcher.from_memory(self._book, memory)

    def _receive(self, dtype: np.dtype[np.void], length: int) -> Rows:
        rows = blank_rows(dtype, length)
        rest = rows.view(np.uint8).data
        while rest:
            count = os.readv(self._reading, [rest])
            if not count:
                raise DiskError("the process that held a copy of the state was killed")
            rest = rest[count:]
        return rows


def _send(pipe: int, memory: dict[str, Rows]) -> None:
    try:
        os.closerange(0, pipe)
        os.closerange(pipe + 1, os.sysconf("SC_OPEN_MAX"))
        os.nice(10)
        for rows in memory.values():
            rest = rows.view(np.uint8).data
            while rest:
                rest = rest[os.write(pipe, rest) :]
    finally:
        os._exit(0)


def _reap(pipe: int, child: int) -> None:
    os.close(pipe)
    with suppress(ChildProcessError):
        os.waitpid(child, 0)
