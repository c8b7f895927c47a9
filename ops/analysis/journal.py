"""Journals and snapshots opened from Python. Nothing here writes to their folders."""

from collections.abc import Iterable
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Unpack

from twinbook.engine.embedded import Engine, engine_of
from twinbook.engine.errors import InputError
from twinbook.engine.image import ImageError
from twinbook.engine.matcher import DEFAULT_BOOK, Matcher, check_book
from twinbook.engine.model.words import ActionWord, EventWord
from twinbook.engine.records import Action, EventKind
from twinbook.journal.cursor import Cursor
from twinbook.ops.analysis import reading
from twinbook.ops.analysis.command_columns import ACTIONS
from twinbook.ops.analysis.queries import Filters, Query, choices_of, to_moment, to_seq
from twinbook.ops.analysis.streams import CommandStream, EventStream
from twinbook.ops.audit import journals
from twinbook.ops.audit.folders import data_folder, snapshot_folder
from twinbook.ops.audit.playback import ENDLESS, Playback, StopPoint, snapshot_before
from twinbook.ops.audit.snapshots import choose_snapshot
from twinbook.snapshot.encoding import SnapshotDamage


class Journal:
    """One partition's journal, for reading. It may be a live node's, and holds no file open."""

    def __init__(self, path: str | PathLike[str], *, book: str = DEFAULT_BOOK) -> None:
        check_book(book)
        self._folder = data_folder(Path(path).expanduser().absolute())
        self._book = book
        Cursor(self._folder.journal)  # a file that is no journal is refused here

    def __repr__(self) -> str:
        return f"<Journal {self.path}>"

    @property
    def path(self) -> Path:
        """The folder that is read. Of a venue, it is the one of the node that has got furthest."""
        return self._folder.path

    @property
    def first_seq(self) -> int:
        """The number of the first command that is still kept."""
        return Cursor(self._folder.journal).seq + 1

    @property
    def last_seq(self) -> int:
        """The number of the last command, as of now."""
        return journals.last_seq(self._folder.journal)

    def events(
        self,
        *,
        event: EventWord | EventKind | Iterable[EventWord | EventKind] | None = None,
        **filters: Unpack[Filters],
    ) -> EventStream:
        """Replay the events that match every filter, each of which takes one value or several.

        An account or an order matches on either side of a trade.
        """
        query = Query.of(filters, choices_of(event, "event", EventKind))
        playback = reading.begin(self._folder, self._book, query)
        batches = reading.event_batches(playback, query)
        return EventStream(batches, playback.matcher.catalog, query.is_endless, str(self.path))

    def commands(
        self,
        *,
        action: ActionWord | Action | Iterable[ActionWord | Action] | None = None,
        **filters: Unpack[Filters],
    ) -> CommandStream:
        """Read the commands that match every filter, each of which takes one value or several."""
        query, codes = Query.of(filters), {word: code for code, word in ACTIONS.items()}
        words = choices_of(action, "action", Action)
        if unknown := [word for word in words if word not in codes]:
            raise InputError(f"there is no action {unknown[0]!r}; choose from {', '.join(codes)}")
        playback = reading.begin(self._folder, self._book, query)
        batches = reading.command_batches(playback, query, [codes[word] for word in words])
        return CommandStream(batches, playback.matcher.catalog, query.is_endless, str(self.path))

    def engine_at(self, seq: int | None = None, *, time: int | datetime | None = None) -> Engine:
        """Return an engine as the venue was just after a command, at a time, or else at the end."""
        if seq is not None and time is not None:
            raise InputError("give a command's number or a time, not both")
        stop = StopPoint(to_seq(seq, "seq", ENDLESS), to_moment(time, "time", ENDLESS))
        playback = Playback(self._folder, self._book, snapshot_before(self._folder, stop))
        playback.require_start_by(stop)
        playback.skip(stop)
        if seq is not None and playback.seq < seq:
            raise InputError(f"the journal ends at command {playback.seq}, before {seq}")
        matcher = playback.matcher
        if playback.has_due_work(stop):
            matcher = Matcher(self._book, playback.image_at(stop.time))
        engine = engine_of(matcher)
        if time is not None:
            engine.time = stop.time
        return engine


def open_journal(path: str | PathLike[str], *, book: str = DEFAULT_BOOK) -> Journal:
    """Open the journal of a venue's folder, of a node's data folder or a backup, or a bare one."""
    return Journal(path, book=book)


def open_snapshot(
    path: str | PathLike[str], seq: int | None = None, *, book: str = DEFAULT_BOOK
) -> Engine:
    """Return an engine in the state of the snapshot at a command, by default the newest.

    The path is a venue's folder, a node's data folder, its `snapshots`, or one snapshot's folder.
    """
    check_book(book)
    folder = snapshot_folder(Path(path).expanduser())
    chosen = choose_snapshot(folder, None if seq is None else to_seq(seq, "seq", 0))
    try:
        _, matcher = folder.snapshots.load(chosen, book)
    except ImageError as error:
        where = folder.snapshots.folder(chosen)
        raise SnapshotDamage(f"the snapshot {where} is damaged: {error}") from error
    return engine_of(matcher)
