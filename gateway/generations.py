"""The generation of a gateway's store: a count that the venue holds too, which shows an old copy.

The count is the last request of a named sender that sends nothing but ticks. A store notes the next
number durably before that tick is sent, so only an old copy of the store is ever behind the venue.
"""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from twinbook.engine.errors import TwinbookError
from twinbook.engine.model import commands
from twinbook.gateway.upstream import Partition
from twinbook.replication.transport.handshake import Refusal

ATTEMPTS = 5  # an old copy that is restarted again and again takes the sender over at each check


class Generation(NamedTuple):
    """A store's generation in one partition, and the sender that counts it there."""

    sender: str
    number: int


class StoreMismatch(TwinbookError):
    """A gateway's store and the venue disagree about what the gateway has done."""


class StoreBehind(StoreMismatch):
    """The venue has heard from this gateway since its store was written."""

    def __init__(self, store: Path) -> None:
        super().__init__(
            f"{store} is behind the venue: it was lost, it was restored from a backup, or another"
            " copy of it has run since. From it, a retried order could trade twice"
        )


class SenderDropped(StoreMismatch):
    """The venue no longer counts the requests that a gateway's store has answers to."""

    def __init__(self, store: Path, sender: str) -> None:
        super().__init__(
            f"{store} has answers to requests that the venue no longer counts, as after"
            f" `twinbook admin drop-sender {sender}`. From it, a retried order could trade twice"
        )


async def check_generation(partition: Partition, ours: Generation, store: Path) -> None:
    """Raise StoreBehind for an old copy. A gateway that runs from a newer one is not disturbed."""
    if await last_request_of(partition, ours.sender) > ours.number:
        raise StoreBehind(store)


async def advance_generation(
    partition: Partition, ours: Generation, store: Path, keep: Callable[[int], Awaitable[None]]
) -> None:
    """Make every other copy of a store an old one. `keep` stores the new number durably.

    The count jumps ahead if the venue was restored, as copies from before that have higher numbers.
    """
    number = ours.number
    for attempt in range(1, ATTEMPTS + 1):
        try:
            async with partition.connect(sender=ours.sender, whole_commands=False) as client:
                if client.last_request > number:
                    raise StoreBehind(store)
                await keep(number := number + 1)
                client.send_nowait(np.repeat(commands.tick(), number - client.last_request))
                while client.unanswered:
                    await client.receive(None)
                return
        except Refusal:
            if attempt == ATTEMPTS:
                raise


async def last_request_of(partition: Partition, sender: str) -> int:
    """Return how many requests a named sender has made. This takes the sender over."""
    async with partition.connect(sender=sender, whole_commands=False) as client:
        return client.last_request
