"""A way to suspend compiled code in the middle of a call, and to go on with it later.

The call runs in a greenlet, which is a second stack in the same thread. Nothing runs at the same
time, so the result is as deterministic as that of a plain call.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

from greenlet import getcurrent, greenlet

from twinbook.engine.compiler.memory import CALLBACK

FINISHED = -1


class _Idle(threading.local):
    """A thread's greenlets that have no call to run. Making one costs as much as a small batch."""

    def __init__(self) -> None:
        self.greenlets: list[greenlet] = []


_idle = _Idle()


class Coroutine:
    """A series of calls, one at a time, whose compiled code suspends itself through `SUSPEND`.

    Use it from one thread. Dropping it ends a suspended call with an exception.
    """

    def __init__(self) -> None:
        self._running: greenlet | None = None

    def start(self, function: Callable[..., object], *arguments: object) -> int:
        """Begin a call. Return the number that it gave its callback, or FINISHED."""
        idle = _idle.greenlets
        self._running = idle.pop() if idle else _new_greenlet()
        return self.resume((function, arguments))

    def resume(self, call: Any = None) -> int:
        """Go on with the suspended call, and return as `start` does."""
        running, self._running = self._running, None  # an exception ends the greenlet
        assert running is not None
        outcome: int = running.switch(call)
        if outcome == FINISHED:
            _idle.greenlets.append(running)
        else:
            self._running = running
        return outcome


def _new_greenlet() -> greenlet:
    made = greenlet(_run_calls)
    made.switch()
    return made


def _run_calls() -> None:
    caller: Any = getcurrent().parent
    while True:
        function, arguments = caller.switch(FINISHED)
        try:
            function(*arguments)
        except Exception:
            if not hasattr(getcurrent(), "is_dropped"):
                raise
            return
        del function, arguments


def _suspend(reason: int) -> int:
    caller: Any = getcurrent().parent
    try:
        caller.switch(reason)
    except BaseException:  # the coroutine was dropped, and no exception can cross compiled code
        vars(getcurrent())["is_dropped"] = True
        return 0
    return 1


_CALLBACK = CALLBACK(_suspend)
SUSPEND = ctypes.cast(_CALLBACK, ctypes.c_void_p).value or 0
"""The address of a callback for a `Memory`'s directory."""
