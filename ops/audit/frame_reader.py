"""Read-ahead of journal frames on a second thread, and the check for a truncated journal."""

import logging
import time
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from twinbook.engine.errors import TwinbookError
from twinbook.journal.cursor import Cursor
from twinbook.journal.digests import last_recorded
from twinbook.journal.frames import Frame
from twinbook.snapshot.data_folder import DataFolder

log = logging.getLogger("twinbook.audit")

Progress = Callable[[int], None]
"""A callback that is given the last command processed."""
_Run = tuple[list[Frame], bool, TwinbookError | None]

RUN_BYTES = 4 * 2**20
RUN_FRAMES = 1024
POLL_S = 0.02
POLLS_PER_SEARCH = 50  # only a search of the segment's unused part tells damage from the end
WRITE_S = 0.05  # time for a live node to finish a frame


def read_ahead(cursor: Cursor, follow: bool = False) -> Generator[list[Frame], None, None]:
    """Yield runs of frames. Damage is raised only after every frame before it has been yielded.

    With `follow` there is no end: it waits for a node to write more.
    """
    with ThreadPoolExecutor(1, "read-ahead") as reader:
        read = partial(_read_run, cursor)
        next_run: Callable[[], _Run] = read
        while True:
            frames, is_last, error = next_run()
            # Small frames are all Python, where a second thread would only contend for the GIL.
            overlaps = not is_last and len(frames) < RUN_FRAMES
            next_run = reader.submit(read).result if overlaps else read
            if frames:
                yield frames
            if error:
                raise error
            if is_last and not _await_more(cursor, follow):
                return


def frames_of(
    folder: DataFolder, cursor: Cursor, follow: bool = False
) -> Generator[list[Frame], None, None]:
    """Like `read_ahead`, and then say so if the journal seems to have lost its end."""
    matched = known_matched(folder)
    yield from read_ahead(cursor, follow)
    check_end(cursor, matched)


def check_end(cursor: Cursor, matched: int) -> None:
    """Raise JournalDamage, or warn, if the end that a cursor has found is not the journal's own."""
    if error := error_at_end(cursor, matched):
        # Either sign alone is also left by a power cut, or by copying a live node's files.
        if cursor.torn_bytes and cursor.seq < matched:
            raise cursor.damage(error)
        log.warning("the journal ends at command %d: %s", cursor.seq, error)


def known_matched(folder: DataFolder) -> int:
    """Return the last command that a snapshot or a digest shows the node to have matched."""
    return max([last_recorded(folder.journal), *folder.snapshots.seqs()])


def error_at_end(cursor: Cursor, matched: int) -> str:
    """Describe what is wrong with the end that a cursor has found, if anything."""
    if cursor.seq < matched:
        found = "a frame's checksum is wrong" if cursor.torn_bytes else "its end is missing"
        return f"{found}, and the node had matched the commands through {matched}"
    if cursor.torn_bytes:
        return (
            f"{cursor.torn_bytes} bytes at its end are no whole frame; if a crash tore the last"
            " write, the node sets them aside when it starts"
        )
    return ""


def _read_run(cursor: Cursor) -> _Run:
    """Return some frames, whether they are the last for now, and what stopped it."""
    frames: list[Frame] = []
    size = 0
    try:
        while size < RUN_BYTES and len(frames) < RUN_FRAMES:
            if (frame := cursor.next()) is None:
                return frames, True, None
            frame.end  # noqa: B018 - hashed here, and not by whoever uses it
            frames.append(frame)
            size += len(frame.data)
    except TwinbookError as error:
        return frames, True, error
    return frames, False, None


def _await_more(cursor: Cursor, follow: bool) -> bool:
    if not follow:
        time.sleep(WRITE_S if cursor.torn_bytes else 0)
        return bool(cursor.torn_bytes) and cursor.may_have_more()
    for _ in range(POLLS_PER_SEARCH):
        time.sleep(POLL_S)
        if cursor.may_have_more():
            break
    return True
