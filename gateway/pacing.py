"""The pacing of each account's commands on a connection that all accounts share.

The connection is first in, first out, and the node never holds it back. So whatever one account has
in flight, the others wait for. Pacing only delays: it refuses nothing, and reorders nothing.
"""

import math
import struct
from collections import defaultdict, deque
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from twinbook.engine.records import Event, EventKind
from twinbook.engine.structs import Rows
from twinbook.replication.access.rate_limits import RateLimits

FIRST_WINDOW = 8
MAX_WINDOW = 4096
SLOW_S = 0.025  # beyond the quickest round trip, which is the disks' and the network's share
IDLE_S = 1.0
FREE_RECORDS = 64  # of a command's events, in one piece
RECORD_S = 2e-6  # what each further record costs its account

_REJECTIONS = (EventKind.REJECTED.value, EventKind.MODIFY_REJECTED.value)
_BEFORE_CAUSE = Event.offset_of("request")
_CAUSE = struct.Struct(f"<{_BEFORE_CAUSE}xqi{Event.dtype.itemsize - _BEFORE_CAUSE - 12}x")
"""An event's request and sender. A numpy call costs more than reading a few records like this."""


def weight_of(qty: int, display_qty: int) -> int:
    """Return one for an order, plus the slices that it hides."""
    return -(-qty // display_qty) if 0 < display_qty < qty else 1


@dataclass(slots=True)
class Window:
    """How much weight one account may have in flight, and how long it is held back."""

    size: int = FIRST_WINDOW
    in_flight: int = 0
    filled_by: int = 0  # the request that filled it, whose round trip decides its next size
    answered_at: float = -math.inf
    held_until: float = -math.inf
    owed_s: float = 0.0  # the hold that begins once its long command has ended


class Pacer:
    """The windows of all accounts on one connection. Times are a steady clock's, in seconds."""

    def __init__(self, iceberg_limits: RateLimits) -> None:
        """`iceberg_limits` are charged with the weights of icebergs, and waited for."""
        self._iceberg_limits = iceberg_limits
        self._windows: defaultdict[str, Window] = defaultdict(Window)
        self._in_flight: deque[tuple[int, str, int]] = deque()  # request, account and weight
        self._departures: deque[tuple[int, float]] = deque()  # each batch's last request
        self._last_answered = (0, "")  # its events may go on in the next piece
        self._owing: set[str] = set()
        self._quickest_s = math.inf

    @property
    def owed_since(self) -> float:
        """When the oldest command in flight was sent."""
        return self._departures[0][1] if self._departures else math.inf

    def may_send(self, account: str, now: float) -> bool:
        """Tell whether an account may send a command now, of whatever weight."""
        window = self._windows[account]
        if not window.in_flight and now - window.answered_at > IDLE_S:
            window.size = FIRST_WINDOW
        if window.in_flight >= window.size or window.owed_s or now < window.held_until:
            return False
        return not self._iceberg_limits.wait_s(account, now)

    def waits_from(self, account: str, now: float) -> float:
        """Return when a timeout starts: at the account's last answer, or after its hold."""
        window = self._windows[account]
        wait_s = window.owed_s or self._iceberg_limits.wait_s(account, now)
        return max(window.answered_at, window.held_until, now + wait_s if wait_s else -math.inf)

    def add(self, request: int, account: str, weight: int) -> None:
        """Count a command as in flight. Requests must rise."""
        window = self._windows[account]
        window.in_flight += weight
        if window.in_flight >= window.size and not window.filled_by:
            window.filled_by = request
        self._in_flight.append((request, account, weight))

    def room(self, account: str) -> int:
        """Return how many commands of weight 1 an account that may send can add."""
        window = self._windows[account]
        return window.size - window.in_flight

    def add_plain(self, first: int, count: int, account: str) -> None:
        """Like `add`, for commands of weight 1 whose requests follow each other."""
        last = first + count - 1
        self._windows[account].in_flight += count - 1
        self._in_flight.extend(zip(range(first, last), repeat(account), repeat(1)))
        self.add(last, account, 1)

    def mark_sent(self, now: float) -> None:
        """Begin the round trip of the commands added since the last call."""
        if self._in_flight:
            last = self._in_flight[-1][0]
            if not self._departures or self._departures[-1][0] < last:
                self._departures.append((last, now))

    def hold(self, account: str, seconds: float, now: float) -> None:
        """Hold an account back for that much longer."""
        window = self._windows[account]
        window.held_until = max(window.held_until, now) + seconds

    def take_events(self, events: Rows, through: int, sender: int, now: float) -> None:
        """Count as answered the commands of `sender` in some events, and charge the long ones.

        Their last command is unfinished if it is beyond `through`.
        """
        if len(events) <= FREE_RECORDS:
            ours = [each for each, cause in _CAUSE.iter_unpack(events.tobytes()) if cause == sender]
            if ours:
                self._take_answers(events, sender, ours[-1], {}, now)
        elif len(requests := events["request"][events["sender"] == sender]):
            self._take_answers(events, sender, int(requests[-1]), _costly(requests), now)
        if not (self._owing and len(events)):
            return
        is_unfinished = events["sender"][-1] == sender and events["seq"][-1] > through
        for account in self._owing - {self._last_answered[1]} if is_unfinished else {*self._owing}:
            window = self._windows[account]
            self.hold(account, window.owed_s, now)
            window.owed_s = 0.0
            self._owing.remove(account)

    def _charge(self, account: str, records: int) -> None:
        self._windows[account].owed_s += records * RECORD_S
        self._owing.add(account)

    def _take_answers(
        self, events: Rows, sender: int, last: int, costly: dict[int, int], now: float
    ) -> None:
        if self._last_answered[0] in costly:
            self._charge(self._last_answered[1], costly[self._last_answered[0]])
        in_flight = self._in_flight
        while in_flight and in_flight[0][0] <= last:
            request, account, weight = in_flight.popleft()
            self._last_answered, window = (request, account), self._windows[account]
            window.in_flight -= weight
            window.answered_at = now
            if request == window.filled_by:
                self._resize(window, now)
            if request in costly:
                self._charge(account, costly[request])
            if weight > 1 and self._iceberg_limits and not _is_rejected(events, sender, request):
                self._iceberg_limits.charge(account, weight, now)
        while self._departures and self._departures[0][0] <= last:
            self._quickest_s = min(self._quickest_s, now - self._departures.popleft()[1])

    def _resize(self, window: Window, now: float) -> None:
        sent_at = next((at for last, at in self._departures if last >= window.filled_by), now)
        if now - sent_at > SLOW_S + (self._quickest_s if self._quickest_s < math.inf else 0):
            window.size = max(FIRST_WINDOW, window.size // 2)
        else:
            window.size = min(MAX_WINDOW, window.size * 2)
        window.filled_by = 0


def _is_rejected(events: Rows, sender: int, request: int) -> bool:
    kinds = events["kind"][(events["request"] == request) & (events["sender"] == sender)]
    return bool(np.isin(kinds, _REJECTIONS).any())


def _costly(requests: Rows) -> dict[int, int]:
    """Return how many records beyond the free ones each request has, if any. They are in order."""
    beyond = requests[FREE_RECORDS:][requests[FREE_RECORDS:] == requests[:-FREE_RECORDS]]
    if not len(beyond):
        return {}
    numbers, counts = np.unique(beyond, return_counts=True)
    return dict(zip(numbers.tolist(), counts.tolist(), strict=True))
