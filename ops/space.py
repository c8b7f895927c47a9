"""How much of a disk must be free, and a gateway's watch over its own."""

import asyncio
import shutil
from pathlib import Path

from twinbook.journal.disk import disk_errors
from twinbook.ops.settings import VenueSettings
from twinbook.replication.room import Room

INTERVAL_S = 0.1
LEAST_DEFAULT_FREE_BYTES = 32 * 2**20  # for the frames that are on their way when trading stops


def min_free_bytes(settings: VenueSettings) -> int:
    """Return how much of a node's disk must be free for the venue to take orders."""
    if settings.min_free_bytes is not None:
        return settings.min_free_bytes
    return max(4 * settings.journal.segment_bytes, LEAST_DEFAULT_FREE_BYTES)


def gateway_min_free_bytes(settings: VenueSettings) -> int:
    """Less than a node's, so that on a disk that they share, the gateway still shows the halt."""
    return min_free_bytes(settings) // 4


def free_bytes(folder: Path) -> int:
    """Measure the disk that holds a folder."""
    with disk_errors("measure", folder):
        return shutil.disk_usage(folder).free


class SpaceWatch:
    def __init__(self, folder: Path, least_bytes: int) -> None:
        self._folder = folder
        self._least_bytes = least_bytes
        self._room = Room()

    def is_short(self) -> bool:
        """Measure the disk, and tell whether it lacks room."""
        self._room.note(free_bytes(self._folder), self._least_bytes)
        return self._room.is_short

    async def until(self, *, short: bool) -> None:
        """Wait for a shortage, or for the end of one."""
        while self.is_short() != short:
            await asyncio.sleep(INTERVAL_S)
