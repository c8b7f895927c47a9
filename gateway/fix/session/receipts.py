"""How far a client is known to have read, which decides what a reset must send again.

Within one numbering a client asks for what it missed. Across a reset it cannot, so reports are
followed by a TestRequest, and the Heartbeat that answers it is their receipt.
"""

import math

from twinbook.gateway.fix.session.dictionary import is_count

ASK_EVERY_S = 0.1  # on average, when reports never stop
ASK_BURST = 20
MAX_UNREAD = 50_000  # more reports wait in the store, which bounds the work of a reset

_PREFIX = "read-"


class Receipts:
    """One session's receipts, by the numbers of its outgoing messages."""

    def __init__(self, read_through: int, sent_through: int) -> None:
        self.read_through = read_through
        self.is_urgent = False  # a reset is near, so every report is asked about at once
        self._sent_through = sent_through  # no report has a higher number
        self._unread = sent_through - read_through  # reports, at most
        self._asked_through = 0
        self._paced_to = -math.inf

    @property
    def is_complete(self) -> bool:
        """Whether every report has been read."""
        return self.read_through >= self._sent_through

    @property
    def is_far_behind(self) -> bool:
        """Whether no more reports should be sent for now."""
        return self._unread >= MAX_UNREAD

    @property
    def due_at(self) -> float:
        """When to ask for a receipt."""
        if max(self.read_through, self._asked_through) >= self._sent_through:
            return math.inf
        return -math.inf if self.is_urgent else self._paced_to - ASK_BURST * ASK_EVERY_S

    def note_sent(self, count: int, last_seq: int) -> None:
        """Count some reports, none numbered above `last_seq`."""
        self._sent_through = last_seq
        self._unread += count

    def ask(self, seq: int, now: float) -> str:
        """Return the TestReqID of the TestRequest that has a number."""
        self._asked_through = seq
        self._paced_to = min(max(self._paced_to, now), now + ASK_BURST * ASK_EVERY_S) + ASK_EVERY_S
        return f"{_PREFIX}{seq}"

    def ask_again(self) -> None:
        """Stop waiting for answers, since a disconnection or a gap fill has taken the requests."""
        self._asked_through = 0

    def note_answer(self, test_req_id: str, next_out: int) -> None:
        """Take the TestReqID of a Heartbeat, which may answer some other TestRequest."""
        seq = test_req_id.removeprefix(_PREFIX)
        if seq != test_req_id and is_count(seq) and int(seq) < next_out:
            self.note_read(int(seq))

    def note_read(self, seq: int) -> None:
        """Note that every message through a number has been read."""
        self.read_through = max(self.read_through, seq)
        self._unread = min(self._unread, max(0, self._sent_through - self.read_through))
