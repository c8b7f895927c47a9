"""The retention policy, which decides the snapshots and segments that a node deletes.

Whatever is kept can be replayed: a shortened journal keeps the snapshot that it starts at, its
*base*, and is never shortened beyond a snapshot that is kept or a reader that is under way.
"""

import logging
from dataclasses import dataclass

from twinbook.engine.errors import TwinbookError
from twinbook.journal import digests, upkeep
from twinbook.journal.cursor import oldest_being_read
from twinbook.journal.disk import Disk
from twinbook.journal.segments import list_segments
from twinbook.snapshot.child import explain
from twinbook.snapshot.replay import locate
from twinbook.snapshot.store import Snapshots

log = logging.getLogger("twinbook.snapshot")


@dataclass(frozen=True)
class Retention:
    """The numbers of snapshots and segments to keep, and the deletion of the rest."""

    snapshots: int  # how many of the newest to keep
    segments: int | None = None  # likewise; None keeps the whole journal

    def apply(self, disk: Disk, snapshots: Snapshots) -> None:
        """Delete what need not be kept. Failing loses nothing, so it does not stop a node."""
        try:
            if self.segments is None:
                self._thin_snapshots(disk, snapshots)
            else:
                self._shorten_journal(disk, snapshots, self.segments)
        except (TwinbookError, OSError, MemoryError) as error:
            log.warning("old snapshots and segments stay for now: %s", explain(error))

    def _thin_snapshots(self, disk: Disk, snapshots: Snapshots) -> None:
        seqs, start = snapshots.seqs(), list_segments(disk)[0]
        base = next((seq for seq in seqs if seq >= start), None) if start else None
        for seq in seqs[: -self.snapshots]:
            if seq != base:
                snapshots.remove(seq)

    def _shorten_journal(self, disk: Disk, snapshots: Snapshots, segments: int) -> None:
        """Snapshots go with their part of the journal, since each may become the base."""
        seqs, starts = snapshots.seqs(), list_segments(disk)
        needed = [*seqs[-self.snapshots :], *starts[-segments:], oldest_being_read(disk)]
        limit = min(seq for seq in needed if seq is not None)
        base = max((seq for seq in seqs if starts[0] <= seq <= limit), default=None)
        if base is None:
            return
        locate(disk, snapshots.check(base))  # it is about to be the only copy of its past
        upkeep.delete_through(disk, base)
        digests.delete_through(disk, base)
        for seq in seqs:
            if seq < base:
                snapshots.remove(seq)
