"""Runs a data folder's journal through a matcher again."""

from collections.abc import Iterator

import numpy as np

from twinbook.engine.layout import Rows
from twinbook.engine.records import Action
from twinbook.journal.cursor import Cursor
from twinbook.ops.audit.reading import read_ahead
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore


class Playback:
    """A matcher at the start of a journal, or at the snapshot that a shortened one starts at."""

    def __init__(self, folder: DataFolder, book: str) -> None:
        start = Cursor(folder.journal).seq
        self.machine, self._cursor = restore(folder.journal, folder.snapshots, book, start)
        self.matcher = self.machine.matcher

    def events(self, until: int | None = None) -> Iterator[Rows]:
        """Yield the events through command `until`. Each array is overwritten by the next."""
        for frames in read_ahead(self._cursor):
            for frame in frames:
                if until is not None and frame.last_seq >= until:
                    wanted = max(0, until - self.matcher.seq)
                    yield self.matcher.apply(first_commands(frame.commands, wanted), frame.time)
                    return
                yield self.machine.apply(frame)


def first_commands(records: Rows, count: int) -> Rows:
    """Return the first `count` commands, with their text records."""
    ends = np.flatnonzero(records["action"] != Action.TEXT.value) + 1
    return records[: ends[count - 1] if count else 0]
