"""Free space on a node's disk, and the log lines about a shortage."""

import logging

from twinbook.replication.telemetry.timeline import log_fields

log = logging.getLogger("twinbook.replication")


class DiskSpace:
    """Free space on the data disk, and whether it is too low to take orders."""

    def __init__(self) -> None:
        self.min_free_bytes = 0
        self.free_bytes = 0
        self.is_short = False

    def note(self, free_bytes: int, min_free_bytes: int) -> None:
        """Take a measurement."""
        self.free_bytes, self.min_free_bytes = free_bytes, min_free_bytes
        enough, was_short = enough_again(min_free_bytes), self.is_short
        self.is_short = free_bytes < (enough if was_short else min_free_bytes)
        if self.is_short and not was_short:
            log_shortage(free_bytes, enough)
        elif was_short and not self.is_short:
            log_free_space(free_bytes)


def log_shortage(free_bytes: int, needed_bytes: int) -> None:
    """Say that orders wait for disk space."""
    log.error(
        "the disk is nearly full: %s is free, and orders need %s",
        format_bytes(free_bytes),
        format_bytes(needed_bytes),
        extra=log_fields("disk_short", free_bytes=free_bytes, needed_bytes=needed_bytes),
    )


def log_free_space(free_bytes: int) -> None:
    """Say that orders wait no longer."""
    told = log_fields("disk_has_room", free_bytes=free_bytes)
    log.info("the disk has free space again: %s is free", format_bytes(free_bytes), extra=told)


def enough_again(min_free_bytes: int) -> int:
    """Return where a shortage ends: well above where it began, so that it cannot flap."""
    return min_free_bytes + min_free_bytes // 4


def format_bytes(count: float) -> str:
    """Write a size for people."""
    for power, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB")):
        if count >= 2**power:
            return f"{count / 2**power:.1f} {unit}"
    return f"{count / 2**10:.0f} KiB"
