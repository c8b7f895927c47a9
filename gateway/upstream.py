"""A partition as a gateway's service sees it, and where the service restarts after a refusal.

The primary refuses to resume when the journal has lost its start, and when the history has changed:
after a forced promotion or a restore.
"""

import asyncio
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import Matcher
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.client.routing import MAIN
from twinbook.replication.transport.handshake import Refusal

# A refusal has no code, so inside a frame only its words show that it is about the history.
_HISTORY = re.compile("promoted by force|no longer holds|lost the end of its history")


@dataclass(frozen=True)
class Partition:
    """One partition of the venue, and how to connect to its primary."""

    name: str
    venue: bytes  # the partition's own id
    symbols: Collection[str]  # those of `venue.toml`; the partition's catalog overrides them
    connect: Callable[..., AsyncClient]
    oldest_state: Callable[[], Matcher | None]


async def can_resume(partition: Partition, seq: int, history_hash: bytes = b"") -> bool:
    """Tell whether the primary will give the events after a command."""
    try:
        async with partition.connect(
            after=seq, after_hash=history_hash, whole_commands=False
        ) as probe:
            await probe.receive(None)  # there is always that of its own arrival
    except Refusal:
        return False
    return True


async def restart_state(
    partition: Partition, resume_point: tuple[int, bytes] | None, failure: str, store: Path
) -> Matcher:
    """Return the earliest state that the primary's events go on from, or raise `failure`.

    There is no `resume_point` inside a frame, where no hash can confirm the history.
    """
    if resume_point:
        is_history_intact = await can_resume(partition, *resume_point)
    else:
        is_history_intact = not _HISTORY.search(failure)
    if is_history_intact:
        raise TwinbookError(failure)  # it was refused for something else
    if await can_resume(partition, 0):
        return await asyncio.to_thread(Matcher)
    oldest = await asyncio.to_thread(partition.oldest_state)
    if oldest and await can_resume(partition, oldest.seq):
        return oldest
    raise TwinbookError(
        f"{failure}. If the start of the journal is gone, put a copy of another gateway's"
        f" {store.name} in {store.parent}"
    )


def file_of(partition: str, path: Path) -> Path:
    """Name a partition's own copy of a file in a gateway's folder."""
    return path if partition == MAIN else path.with_stem(f"{path.stem}-{partition}")
