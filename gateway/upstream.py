"""A partition as a gateway's service sees it, and where the service restarts after a refusal.

The primary refuses to resume when the journal has lost its start, and when the history has changed:
after a forced promotion or a restore.
"""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import DEFAULT_BOOK, Matcher
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.client.routing import MAIN
from twinbook.replication.transport.handshake import Refusal

FETCH_ATTEMPTS = 3  # retention may delete a snapshot while it is being fetched
START_AGAIN = "Unless a copy of this gateway is running, start it again"


@dataclass(frozen=True)
class Partition:
    """One partition of the venue, and how to connect to its primary."""

    name: str
    venue: bytes  # the partition's own id
    symbols: Collection[str]  # those of `venue.toml`; the partition's catalog overrides them
    connect: Callable[..., AsyncClient]
    fetch_state: Callable[[], Matcher | None]  # the earliest that a shortened journal goes on from
    book: str = DEFAULT_BOOK

    async def present_seq(self) -> int:
        """Return the last command that the primary has released."""
        async with self.connect(whole_commands=False) as probe:
            return probe.seq


async def can_resume(partition: Partition, seq: int, history_hash: bytes = b"") -> bool:
    """Tell whether the primary will give the events after a command."""
    try:
        if seq > await partition.present_seq():  # or the probe's arrival might not come after it
            return False
        async with partition.connect(
            after=seq, after_hash=history_hash, whole_commands=False
        ) as probe:
            await probe.receive(None)  # there is always that of its own arrival
    except Refusal:
        return False
    return True


async def has_lost(partition: Partition, seq: int, history_hash: bytes) -> bool:
    """Tell whether the history through a command is known to be gone, and not merely pruned."""
    if seq > await partition.present_seq():
        return True
    return not await can_resume(partition, seq, history_hash) and await can_resume(partition, seq)


async def earliest_state(partition: Partition) -> Matcher | None:
    """Return the earliest state that the primary's events go on from, if it can be had."""
    if await can_resume(partition, 0):
        return await asyncio.to_thread(Matcher, partition.book)
    for _ in range(FETCH_ATTEMPTS):
        state = await asyncio.to_thread(partition.fetch_state)
        if state and await can_resume(partition, state.seq):
            return state
    return None


async def restart_state(
    partition: Partition, resume_point: tuple[int, bytes] | None, failure: str
) -> Matcher:
    """Return the state to start over from after a refusal, or raise `failure`.

    Inside a frame there is no `resume_point`, as no hash can confirm the history. Then the service
    starts over, which is always safe.
    """
    try:
        await partition.present_seq()
    except Refusal:
        raise TwinbookError(failure) from None  # it refuses the gateway, wherever that begins
    if resume_point and await can_resume(partition, *resume_point):
        raise TwinbookError(f"{failure}. {START_AGAIN}")  # it was refused for something else
    if state := await earliest_state(partition):
        return state
    raise TwinbookError(
        f"{failure}. No node sends a snapshot to start from. If they run release 0.1.0, upgrade"
        " them, or put a node's backup in its data folder on this host. Otherwise run"
        " `twinbook snapshot take`"
    )


def file_of(partition: str, path: Path) -> Path:
    """Name a partition's own copy of a file in a gateway's folder."""
    return path if partition == MAIN else path.with_stem(f"{path.stem}-{partition}")
