"""The deferral of Ctrl-C and SIGTERM, so that commands that have been sent can be answered."""

import signal
import threading
from typing import Any, Self

PATIENCE_S = 3.0


class Interrupted(SystemExit):
    """The end of a process at a signal's request, with the usual exit status."""


class Abandoned(SystemExit):
    """The end of a process that may not wait any longer. It can be raised between any two steps."""


class Signals:
    """A context in which a signal only asks to stop, which the program learns from `check`.

    A second Ctrl-C, or `PATIENCE_S` without `note_progress`, raises `Abandoned` wherever the
    program is. A second SIGTERM does not, as `timeout` and others send theirs twice.
    """

    def __init__(self) -> None:
        self._number = 0
        self._replaced: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) != signal.SIG_IGN:
                    self._replaced[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        if self._number:
            signal.setitimer(signal.ITIMER_REAL, 0)
        for number, handler in self._replaced.items():
            signal.signal(number, handler)

    def check(self) -> None:
        """Raise `Interrupted` if a signal has come."""
        if self._number:
            raise Interrupted(128 + self._number)

    def note_progress(self) -> None:
        """Begin the time limit afresh, if a signal has come."""
        if self._number:
            signal.setitimer(signal.ITIMER_REAL, PATIENCE_S, PATIENCE_S)

    def _handle(self, number: int, _: object) -> None:
        if not self._number:
            self._number = number
            self._replaced[signal.SIGALRM] = signal.signal(signal.SIGALRM, self._handle)
            self.note_progress()
        elif number in (signal.SIGINT, signal.SIGALRM):
            raise Abandoned(128 + self._number)
