"""The lock that limits a data folder to one process."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from twinbook.engine.errors import TwinbookError
from twinbook.journal.disk import disk_errors, make_folder


@contextmanager
def locked(folder: Path, kind: str) -> Iterator[None]:
    """Hold a data folder against a second node or gateway. The lock ends with the process."""
    with disk_errors("open", folder):
        make_folder(folder)
        lock = (folder / "lock").open("a+b", buffering=0)
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            holder = lock.read(20).decode(errors="replace").strip()
            raise TwinbookError(
                f"{folder} is locked: another {kind} (process {holder}) is using it"
            ) from None
        with disk_errors("write", folder / "lock"):
            lock.truncate(0)
            lock.write(b"%d\n" % os.getpid())
        yield
