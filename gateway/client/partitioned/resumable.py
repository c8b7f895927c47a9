"""A session with several partitions that a later process can go on with.

Each partition numbers its own requests, and where a command goes depends on what the client has
seen. So a later process cannot work out the routes again: they must be stored before they are used.
"""

import numpy as np

from twinbook.engine.records import Action, Event
from twinbook.engine.structs import Rows
from twinbook.gateway.client.checkpoint import Checkpoint
from twinbook.gateway.client.partitioned.partition_session import PartitionSession
from twinbook.gateway.client.partitioned.session import PartitionedSession, SharedCommand


class ResumablePartitions(PartitionedSession):
    """A partitioned session that sends only at `release`, and can repeat a checkpoint's routes."""

    _earlier = Checkpoint({}, 0, 1, 0)

    def begin_at(self, checkpoint: Checkpoint | None) -> None:
        """Prepare to go on from a checkpoint, or with none to begin afresh."""
        self._earlier = checkpoint or self._earlier
        for each in self._partitions:
            each.hold(checkpoint.senders[each.name].answered if checkpoint else 0)

    def pending(self) -> list[Rows]:
        """Return the requests that each partition has yet to answer."""
        return [each.pending["request"].copy() for each in self._partitions]

    def answered_early(self) -> Rows:
        """Return the requests that one partition has answered, while others have yet to."""
        return np.array([key for key, each in self._shared.items() if each.is_answered], np.int64)

    def release(self) -> None:
        """Send what has been submitted, to each partition that has been reached."""
        for each in self._partitions:
            each.send_held()

    def repeat(self, records: Rows) -> None:
        """Take commands that the checkpoint has numbered, each for the partitions that owe it."""
        _, pending = self._route(records)  # which also notes where the orders are
        requests, earlier = pending["request"], self._earlier
        self.last_request += len(requests)
        owing = [_among(requests, earlier.senders[each.name].pending) for each in self._partitions]
        replies, is_answered = np.sum(owing, axis=0), _among(requests, earlier.answered_early)
        pending["is_shared"] = (replies > 1) | is_answered
        for at in np.flatnonzero(pending["is_shared"]):
            self._shared[int(requests[at])] = SharedCommand(int(replies[at]), bool(is_answered[at]))
        self.unanswered += int(np.count_nonzero((replies > 0) & ~is_answered))
        is_command = records["action"] != Action.TEXT.value
        owners = np.cumsum(is_command) - is_command
        for partition, wanted in zip(self._partitions, owing, strict=True):
            if wanted.any():
                partition.submit(records.compress(wanted[owners]), pending.compress(wanted))

    def _take_events(self, partition: PartitionSession) -> Rows:
        """An answer cannot be numbered until its command has been repeated."""
        if self.last_request < self._earlier.last_request:
            return Event.zeros(0)
        return super()._take_events(partition)


def _among(requests: Rows, others: Rows) -> Rows:
    """Mark those of some consecutive requests that are also in a sorted array."""
    start, end = others.searchsorted([requests[0], requests[-1] + 1])
    return np.isin(requests, others[start:end])
