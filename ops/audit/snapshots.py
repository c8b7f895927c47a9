"""Selection, listing and verification of the snapshots in a data folder."""

from collections.abc import Iterator

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.image import ImageError
from twinbook.engine.matcher import InvariantError
from twinbook.journal.cursor import Cursor
from twinbook.ops.audit.checks import difference_from
from twinbook.ops.audit.folders import has_journal
from twinbook.ops.audit.formatting import Report, Row
from twinbook.ops.audit.frame_reader import Progress
from twinbook.ops.audit.playback import Playback, StopPoint
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.encoding import Header, SnapshotError
from twinbook.snapshot.store import DATA_FILE

HEADER_COLUMNS = ("seq", "time", "epoch", "book", "live_orders", "state_hash")
RESULT_COLUMNS = ("seq", "checksum", "invariants", "replay", "problem")
PASSED, FAILED = "ok", "failed"


def choose_snapshot(folder: DataFolder, seq: int | None) -> int:
    """Return the snapshot that a user means: by default the newest."""
    seqs = folder.snapshots.seqs()
    if not seqs:
        raise InputError(f"{folder.path} has no snapshot; `twinbook snapshot take` makes one")
    if seq is not None and seq not in seqs:
        others = ", ".join(map(str, seqs[-10:]))
        raise InputError(f"{folder.path} has no snapshot at {seq}; its newest are at {others}")
    return seqs[-1] if seq is None else seq


def describe_header(header: Header) -> Row:
    """Format a snapshot's header as a row."""
    position, orders = header.position, header.rows.get("orders", 0)
    cells = (position.seq, header.time, position.epoch, header.book, orders, header.state_hash)
    return dict(zip(HEADER_COLUMNS, cells, strict=True))


def list_snapshots(folder: DataFolder) -> Report:
    """Report each snapshot, oldest first; one that cannot be read has a `problem`."""
    store, rows = folder.snapshots, []
    for seq in store.seqs():
        try:
            row = describe_header(store.header(seq))
            rows.append(row | {"bytes": (store.folder(seq) / DATA_FILE).stat().st_size})
        except (SnapshotError, FileNotFoundError) as error:
            if seq in store.seqs():  # or else a live node has deleted it
                rows.append({"seq": seq, "problem": str(error)})
    return Report("snapshots", (*HEADER_COLUMNS, "bytes", "problem"), rows)


class Verifier:
    """A checker of snapshots, which takes them in order against one pass over the journal."""

    def __init__(self, folder: DataFolder, book: str, progress: Progress) -> None:
        self._folder = folder
        self._book = book
        self._progress = progress
        self._playback: Playback | None = None
        self._replay_error: TwinbookError | None = None

    def results(self, seqs: list[int]) -> Iterator[Row]:
        """Yield a row of results for each snapshot. Its checks stop at the first that fails."""
        for seq in seqs:
            row: Row = {"seq": seq, "checksum": FAILED}
            try:
                header = self._folder.snapshots.check(seq)
                row |= {"checksum": PASSED, "invariants": FAILED}
                self._folder.snapshots.load(seq, self._book)[1].check_invariants()
                row |= {"invariants": PASSED, "replay": FAILED}
                row["replay"] = self._compare(header)
            except (TwinbookError, ImageError, InvariantError) as error:
                row["problem"] = str(error)
            if seq in self._folder.snapshots.seqs():
                yield row

    def _compare(self, header: Header) -> str:
        seq = header.position.seq
        if not has_journal(self._folder):
            return "no journal"
        if seq < Cursor(self._folder.journal).seq:
            return "before the journal"
        playback = self._reach(seq)
        if playback.seq < seq:
            raise TwinbookError(f"the journal ends at command {playback.seq}")
        if difference := difference_from(header, playback):
            raise TwinbookError(f"it {difference}")
        return "starts the replay" if seq == playback.start else PASSED

    def _reach(self, seq: int) -> Playback:
        if self._replay_error:
            raise self._replay_error
        try:
            playback = self._playback = self._playback or Playback(self._folder, self._book)
            while playback.step(StopPoint(seq)) is not None:
                self._progress(playback.seq)
        except TwinbookError as error:
            self._replay_error = error
            raise
        return playback
