"""Reads and checks frames on a second thread, ahead of whoever uses them."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from twinbook.engine.errors import TwinbookError
from twinbook.journal.cursor import Cursor
from twinbook.journal.frames import Frame

RUN_BYTES = 4 * 2**20
RUN_FRAMES = 1024
POLL_S = 0.02


def read_ahead(cursor: Cursor, follow: bool = False) -> Iterator[list[Frame]]:
    """Yield runs of frames. Damage is raised only after every frame before it has been yielded.

    With `follow` there is no end: it waits for a node to write more.
    """
    with ThreadPoolExecutor(1, "read-ahead") as reader:
        pending = reader.submit(_read_run, cursor)
        while True:
            frames, error = pending.result()
            if not frames and not error:
                if not follow:
                    return
                time.sleep(POLL_S)
            if not error:
                pending = reader.submit(_read_run, cursor)
            if frames:
                yield frames
            if error:
                raise error


def _read_run(cursor: Cursor) -> tuple[list[Frame], TwinbookError | None]:
    frames: list[Frame] = []
    size = 0
    try:
        while size < RUN_BYTES and len(frames) < RUN_FRAMES and (frame := cursor.next()):
            frames.append(frame)
            size += len(frame.data)
    except TwinbookError as error:
        return frames, error
    return frames, None
