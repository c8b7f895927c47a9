"""The messages that have come before their turn, and when to ask for those that are missing."""

from twinbook.gateway.fix.session.codec import Message

ASK_AGAIN_AFTER_S = 10.0  # for a gap that has not narrowed
MAX_EARLY_MESSAGES = 100  # any more are dropped, and come again with the resend


class Gap:
    """One connection's gap in incoming numbers: the early messages, and the resend asked for."""

    def __init__(self, now: float) -> None:
        self.early: dict[int, Message | None] = {}  # by number; None has been acted on already
        self._asked_from = (0, now)  # where the gap began, and since when
        self._asked_through = 0

    def defer(self, seq: int, message: Message | None, expected: int, now: float) -> bool:
        """Keep an early message if under the limit. Return whether to ask for a resend now."""
        if len(self.early) >= MAX_EARLY_MESSAGES:
            self.early = {number: each for number, each in self.early.items() if number >= expected}
        if len(self.early) < MAX_EARLY_MESSAGES:
            self.early[seq] = message
        first, asked_at = self._asked_from
        is_overdue = now - asked_at > ASK_AGAIN_AFTER_S
        if is_overdue and first < expected:
            self._asked_from, is_overdue = (expected, now), False
        is_due = expected > self._asked_through or is_overdue
        if is_due:
            self._asked_from, self._asked_through = (expected, now), seq - 1
        return is_due
