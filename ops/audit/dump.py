"""A journal's commands and frames as tables. A matcher runs only to learn the combinations."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from twinbook.engine.matcher import DEFAULT_BOOK
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import (
    BY_LEGS,
    FIRST_CONTROL,
)
from twinbook.journal.cursor import Cursor
from twinbook.ops.audit.command_decoder import decode_commands
from twinbook.ops.audit.formatting import (
    TERMS,
    Row,
)
from twinbook.ops.audit.frame_reader import check_end, frames_of, known_matched
from twinbook.ops.audit.playback import Playback, StopPoint
from twinbook.ops.audit.selection import Selection
from twinbook.ops.audit.state import StateView
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.encoding import SnapshotDamage

log = logging.getLogger("twinbook.audit")

COMMAND_COLUMNS = (
    "seq", "time", "epoch", "sender", "request", "action",
    "symbol", "account", "id", "side", "price", "qty", *TERMS, "detail",
)  # fmt: skip
FRAME_COLUMNS = ("first_seq", "last_seq", "time", "epoch", "segment", "offset", "bytes", "hash")


def frame_rows(folder: DataFolder, first: int, until: StopPoint) -> Iterator[list[Row]]:
    """Yield a row for each frame that holds any command of a range."""
    cursor, matched = _cursor_at(folder, first - 1), known_matched(folder)
    for frame in cursor:
        if frame.first_seq > until.seq or frame.time > until.time:
            return
        size = len(frame.data)
        location = (cursor.segment.name, cursor.offset - size, size, frame.end.hash.hex())
        cells = (frame.first_seq, frame.last_seq, frame.time, frame.epoch, *location)
        yield [dict(zip(FRAME_COLUMNS, cells, strict=True))]
    check_end(cursor, matched)


def command_rows(
    folder: DataFolder,
    first: int,
    until: StopPoint,
    selection: Selection,
    follow: bool = False,
    book: str = DEFAULT_BOOK,
) -> Iterator[list[Row]]:
    """Yield the rows of each frame in a range."""
    catalog, known_through = _newest_catalog(folder)
    cursor = _cursor_at(folder, min(first - 1, known_through))
    if cursor.seq > known_through:
        log.warning(
            "no good snapshot names the market of this journal, so its symbols, accounts, prices"
            " and quantities are left empty"
        )
    playback = None
    for frame in chain.from_iterable(frames_of(folder, cursor, follow)):
        if frame.time > until.time:
            break
        if frame.last_seq > known_through and (frame.commands["instrument"] == BY_LEGS).any():
            playback = playback or Playback(folder, book, known_through, follow)
            playback.skip(StopPoint(frame.last_seq))
            for instrument in playback.matcher.catalog.instruments[len(catalog.instruments) :]:
                catalog.add_instrument(instrument)
        if frame.last_seq >= first or (frame.commands["action"] >= FIRST_CONTROL).any():
            rows = decode_commands(frame, catalog)
            yield [
                row for seq, row in rows if first <= seq <= until.seq and _admits(selection, row)
            ]
        if frame.last_seq >= until.seq:
            break
    selection.require_names(catalog)


def _admits(selection: Selection, row: Row) -> bool:
    """A bust is wanted for either of its parties."""
    return selection.admits(row) or (
        "maker_id" in row
        and selection.admits(row | {"account": row.get("maker_account"), "id": row["maker_id"]})
    )


def _cursor_at(folder: DataFolder, seq: int) -> Cursor:
    cursor = Cursor(folder.journal, seq)
    if cursor.seq > seq:
        log.info("the journal is shortened: it starts at command %d", cursor.seq + 1)
    return cursor


def _newest_catalog(folder: DataFolder) -> tuple[Catalog, int]:
    """Return the newest good snapshot's catalog, which also names what earlier commands use."""
    for seq in reversed(folder.snapshots.seqs()):
        with suppress(SnapshotDamage):
            snapshot = folder.snapshots.read(seq)
            if Cursor(folder.journal, seq).position == snapshot.header.position:
                return StateView(snapshot.image).catalog, seq
    return Catalog(), 0
