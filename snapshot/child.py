"""A forked process that makes keys and values from memory as it was, and pipes them back.

Only the forking thread lives on in the child, so a lock that another thread held stays held there.
The child's work must therefore not log, import, compile, or set up anything in OpenSSL. The child
holds no file but its pipe, and ends when the pipe's reader does, however that ends.
"""

import fcntl
import gc
import os
import signal
import struct
import warnings
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import BinaryIO, NoReturn

from twinbook.engine.errors import TwinbookError
from twinbook.snapshot.encoding import Item

PIPE_BYTES = 2**20
NICENESS = 10

_LENGTHS = struct.Struct("<II")  # of a key and of its value
_END = b""  # the last key, whose value is empty or says what went wrong


class CaptureError(TwinbookError):
    """The state could not be captured. The node itself is unharmed."""


class Child:
    """A child process that runs through a lazy iterable of items. Iterate over it once for them."""

    def __init__(self, items: Iterable[Item]) -> None:
        """Fork, or raise OSError."""
        reading, writing = os.pipe()
        try:
            with suppress(OSError):
                fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
            # Python warns of locks that other threads may hold.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                if (pid := os.fork()) == 0:
                    _send_and_exit(writing, items)
        except BaseException:
            os.close(reading)
            raise
        finally:
            os.close(writing)
        self._reading = reading
        self._end = weakref.finalize(self, _reap, reading, pid)

    def __iter__(self) -> Iterator[Item]:
        try:
            with os.fdopen(self._reading, "rb", closefd=False) as pipe:
                while True:
                    lengths = _LENGTHS.unpack(_read(pipe, _LENGTHS.size))
                    key, value = (_read(pipe, length) for length in lengths)
                    if key == _END:
                        break
                    yield key, value
        finally:
            self._end()
        if value:
            raise CaptureError(value.decode())


def explain(error: BaseException) -> str:
    """Say in a few words what went wrong."""
    return "not enough memory" if isinstance(error, MemoryError) else str(error) or repr(error)


def _read(pipe: BinaryIO, count: int) -> bytes:
    data = pipe.read(count)
    if len(data) < count:
        raise CaptureError("the process that held a copy of the state was killed")
    return data


def _send_and_exit(pipe: int, items: Iterable[Item]) -> NoReturn:
    try:
        _leave_parent(pipe)
        problem = ""
        try:
            for key, value in items:
                _write(pipe, key, value)
        except Exception as error:
            problem = explain(error)
        _write(pipe, _END, problem.encode(errors="replace"))
    finally:
        os._exit(0)


def _leave_parent(pipe: int) -> None:
    """Give up the parent's finalizers, signal handlers, files and priority."""
    gc.disable()
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    os.closerange(0, pipe)
    os.closerange(pipe + 1, os.sysconf("SC_OPEN_MAX"))
    os.nice(NICENESS)
    with suppress(OSError):  # if memory runs out, the kernel is to kill the child and not the node
        score = os.open("/proc/self/oom_score_adj", os.O_WRONLY)
        os.write(score, b"1000")
        os.close(score)


def _write(pipe: int, key: bytes, value: bytes) -> None:
    rest = memoryview(_LENGTHS.pack(len(key), len(value)) + key + value)
    while rest:
        rest = rest[os.write(pipe, rest) :]


def _reap(pipe: int, pid: int) -> None:
    os.close(pipe)
    with suppress(ChildProcessError):
        if os.waitpid(pid, os.WNOHANG)[0] == 0:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
