"""Where a service that follows a partition's events begins again, once its place is refused.

That happens when the journal has lost its start, and when the history has changed: after a forced
promotion or a restore.
"""

import asyncio

from twinbook.engine.matcher import Matcher
from twinbook.gateway.partitions import Partition
from twinbook.replication.handshake import Refusal


async def holds(partition: Partition, seq: int, history_hash: bytes = b"") -> bool:
    """Tell whether the primary will give the events after a command."""
    try:
        async with partition.connect(after=seq, after_hash=history_hash) as probe:
            await probe.receive(None)  # there is always that of its own arrival
    except Refusal:
        return False
    return True


async def earliest_state(partition: Partition) -> Matcher | None:
    """Return the earliest state that the primary's events go on from, if it is to be had here."""
    if await holds(partition, 0):
        return await asyncio.to_thread(Matcher)
    oldest = await asyncio.to_thread(partition.oldest_state)
    return oldest if oldest and await holds(partition, oldest.seq) else None
