"""Free disk space: the minimum for a node and for a gateway, and its measurement."""

import shutil
from pathlib import Path

from twinbook.journal.disk import disk_errors
from twinbook.ops.settings.venue import VenueSettings

MIN_DEFAULT_FREE_BYTES = 32 * 2**20  # for the frames that are on their way when trading stops


def min_free_bytes(settings: VenueSettings) -> int:
    """Return how much of a node's disk must be free for the venue to take orders."""
    if settings.min_free_bytes is not None:
        return settings.min_free_bytes
    return max(4 * settings.journal.segment_bytes, MIN_DEFAULT_FREE_BYTES)


def gateway_min_free_bytes(settings: VenueSettings) -> int:
    """Return a gateway's minimum: below a node's, so that on a shared disk it reports the halt."""
    return min_free_bytes(settings) // 4


def nearest_folder(path: Path) -> Path:
    """Return a path if it exists, or else the nearest above it that does."""
    return next(each for each in (path, *path.parents) if each.exists())


def free_bytes(folder: Path) -> int:
    """Measure the disk that holds a folder."""
    with disk_errors("measure", folder):
        return shutil.disk_usage(folder).free
