"""What a client must store so that a later process can go on with its requests and events."""

from typing import NamedTuple

import numpy as np

from twinbook.engine.structs import Rows
from twinbook.gateway.client.place import Place

NO_REQUESTS: Rows = np.zeros(0, np.int64)


class SenderState(NamedTuple):
    """A client's sender in one partition."""

    token: int
    number: int  # 0 if the partition has not been reached
    answered: int  # the partition's number for the last request whose events have been taken
    place: Place
    pending: Rows = NO_REQUESTS  # across partitions, the client's numbers for the requests after it


class Checkpoint(NamedTuple):
    """A client's state at a moment when all its events had been taken."""

    senders: dict[str, SenderState]  # by partition
    last_request: int
    first_unanswered: int
    unanswered: int
    answered_early: Rows = NO_REQUESTS  # answered by one partition, and pending in another
