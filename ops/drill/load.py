"""The load of a drill: steady order flow from one client, recorded for reconciliation."""

import math
import threading
import time
from collections.abc import Callable, Iterator

from twinbook.engine.errors import TwinbookError
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.ops.harness.reconciliation import Fingerprints

SLICE_S = 0.002
MIN_GAP_S = 0.005
MAX_UNANSWERED = 40_000


class Load:
    """A client that trades at a steady rate in its own thread, and records all it sends and sees.

    `flow` must have no text records.
    """

    def __init__(
        self,
        client: Client,
        flow: Iterator[Rows],
        rate: float,
        on_events: Callable[[Rows], None] | None = None,
    ) -> None:
        self.client = client
        self.began_after = client.seq
        self._on_events = on_events
        self.fingerprints = Fingerprints()
        self.answered_at = time.monotonic()
        self.first_answer_at = math.inf
        self._gaps: list[tuple[float, float]] = []
        self._flow = flow
        self._rate = rate
        self._stopping = False
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def answered(self) -> int:
        """How many commands have been answered. Raises whatever has stopped the client."""
        if self._error:
            raise TwinbookError(f"the client failed: {self._error}") from self._error
        return self.fingerprints.last_answered

    def longest_gap_s(self, start: float, end: float) -> float:
        """Return the longest wait between events that overlaps a time."""
        gaps = [until - since for since, until in self._gaps if until > start and since < end]
        return max(gaps, default=0.0)

    def finish(self) -> int:
        """Stop sending, wait for every answer, and return how many there were."""
        self._stopping = True
        self._thread.join()
        return self.answered

    def abandon(self) -> None:
        """Stop sending, and wait for nothing."""
        self._stopping = True

    def _run(self) -> None:
        try:
            with self.client:
                self._send_steadily()
                self.client.wait()
                self._receive(0)
        except Exception as error:
            self._error = error

    def _send_steadily(self) -> None:
        size = max(1, round(self._rate * SLICE_S))
        due = time.monotonic()
        for batch in self._flow:
            while len(batch):
                if self._stopping:
                    return
                now = time.monotonic()
                if now < due or self.client.unanswered > MAX_UNANSWERED:
                    self._receive(due - now if now < due else SLICE_S)
                    continue
                # What came due during a pause is sent after it, but never more than a second's.
                due = max(due, now - 1)
                count = size + int((now - due) * self._rate)
                part, batch = batch[:count], batch[count:]
                self.fingerprints.add_commands(part, self.client.last_request + 1)
                self.client.send(part)
                due += len(part) / self._rate
                self._receive(0)

    def _receive(self, timeout_s: float) -> None:
        if len(events := self.client.receive(timeout_s)):
            now = time.monotonic()
            if now - self.answered_at > MIN_GAP_S:
                self._gaps.append((self.answered_at, now))
            self.answered_at, self.first_answer_at = now, min(now, self.first_answer_at)
            self.fingerprints.add_events(events)
            if self._on_events:
                self._on_events(events)
