"""The sink's process: a thread for each partition, until one fails or a signal stops them all."""

import gc
import queue
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.ops.host import logs, processes
from twinbook.ops.settings.key_files import read_only_key_file
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.venue import VenueSettings
from twinbook.ops.sink.database import parse_url
from twinbook.ops.sink.follower import Follower, Job
from twinbook.ops.venue import Venue

GC_THRESHOLD = 200_000  # more objects than a batch has, so that none is scanned in vain
STOP_S = 2.0  # a thread that takes longer is waiting for an answer, and is abandoned


def run_sink(
    settings: VenueSettings,
    url: str,
    key_file: Path | None,
    once: bool,
    backup: Path | None,
    skip_pruned: bool,
) -> None:
    """Keep a database current, until SIGINT or SIGTERM or, with `once`, until it is current."""
    logs.configure(settings.log_format, "sink")
    if backup and not backup.is_dir():
        raise InputError(f"{backup} is not a folder")
    job = Job(settings.id, parse_url(url), _read_key(settings, key_file), once, backup, skip_pruned)
    stopping, outcomes = threading.Event(), queue.SimpleQueue[Exception | None]()

    def follow(partition: Venue) -> None:
        try:
            Follower(job, partition, stopping).run()
            outcomes.put(None)
        except Exception as error:
            outcomes.put(error)

    threads = [
        threading.Thread(target=follow, args=[partition], daemon=True)
        for partition in Venue(settings).partitions
    ]
    processes.keep_freed_memory()
    gc.freeze()
    gc.set_threshold(GC_THRESHOLD)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for thread in threads:
            thread.start()
        for _ in threads:
            if error := outcomes.get():
                raise error
    except KeyboardInterrupt:
        if once:
            raise TwinbookError("stopped before the tables were current") from None
    finally:
        stopping.set()
        deadline = time.monotonic() + STOP_S
        with suppress(KeyboardInterrupt):
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join(max(0, deadline - time.monotonic()))


def _read_key(settings: VenueSettings, given: Path | None) -> str:
    path = given or read_only_key_file(settings)
    if not path.exists():
        raise InputError(
            f"the sink needs a read-only key, and {path} does not exist; make one with"
            " `twinbook key add --role read-only`, or name its file with --key"
        )
    return read_key(path)
