"""The `twinbook` command, with faults that a test switches on by making files beside venue.toml.

`b.hold-sync`, for example, holds the syncs of node b for as long as it exists.
"""

import errno
import os
import sys
from pathlib import Path

import numpy as np

COMMAND = (sys.executable, "-m", "tests.ops.faulty")


def main():
    from twinbook.cli import main as cli
    from twinbook.engine.records import Event
    from twinbook.engine.slicer import Slicer
    from twinbook.ops.drill.shifted_clock import make_clock_shiftable
    from twinbook.ops.harness.scratch_venue import wait_for
    from twinbook.replication.storage.journaled_matcher import JournaledMatcher

    name, folder = sys.argv[2], Path(sys.argv[4]).parent
    sync, write = os.fdatasync, os.pwrite
    step, match_through = Slicer.step, JournaledMatcher.match_through

    def is_on(fault):
        return (folder / f"{name}.{fault}").exists()

    def faulty_sync(descriptor):
        wait_for(lambda: not is_on("hold-sync"), "the sync to be let go")
        if is_on("fail-sync"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        sync(descriptor)

    def faulty_write(descriptor, data, offset):
        return write(descriptor, data[: len(data) // 2] if is_on("short-write") else data, offset)

    def faulty_step(slicer):
        events = step(slicer)
        if is_on("alter-events"):
            np.frombuffer(events, Event.dtype)["qty"][-1:] += 1
        return events

    os.fdatasync, os.pwrite, Slicer.step = faulty_sync, faulty_write, faulty_step
    JournaledMatcher.match_through = lambda *arguments: (
        not is_on("hold-matcher") and match_through(*arguments)
    )
    make_clock_shiftable()
    cli.main()


if __name__ == "__main__":
    main()
