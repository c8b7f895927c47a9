"""The grouping of one partition's events into batches and transactions.

Only the end of a frame has a history hash, so a transaction always ends with a frame. A frame that
is larger than a batch goes into one transaction a batch at a time.
"""

import time

from twinbook.engine.model.batches import join_events
from twinbook.engine.structs import Rows
from twinbook.gateway.client.place import Place
from twinbook.ops.sink.database import Database
from twinbook.ops.sink.rows import RowMaker

BATCH_RECORDS = 2**15
COMMIT_S = 0.1  # between transactions, unless a batch is full sooner


class Writer:
    """The events that wait for a batch, and the open transaction."""

    def __init__(self, database: Database, maker: RowMaker, after: int) -> None:
        self._database = database
        self._maker = maker
        self._waiting: list[Rows] = []
        self._records = 0  # that wait
        self._written_seq = after  # the last command of which anything has been written
        self._commit_at = 0.0

    def take(self, events: Rows, frame_end: Place, at_once: bool = False) -> None:
        """Take the next events, if any. All those up to `frame_end` have now been given."""
        if len(events):
            self._waiting.append(events)
            self._records += len(events)
        is_due = at_once or self._records >= BATCH_RECORDS or time.monotonic() >= self._commit_at
        has_moved = frame_end.seq > self._database.place.seq and frame_end.hash
        if is_due and has_moved and frame_end.seq >= self._written_seq:
            self._write(frame_end.seq)
            self._database.commit(frame_end)
            self._commit_at = time.monotonic() + COMMIT_S
        if self._records >= BATCH_RECORDS:
            self._write(int(self._waiting[-1]["seq"][-1]))

    def _write(self, through: int) -> None:
        events = join_events(self._waiting)
        if count := int(events["seq"].searchsorted(through, "right")):
            self._database.write(self._maker.batch(events[:count]))
        self._records, self._written_seq = len(events) - count, through
        self._waiting = [events[count:]] if self._records else []
