"""The `twinbook` command, with faults that a test switches on by making files beside venue.toml.

`b.hold-sync`, for example, holds the syncs of node b for as long as it exists.
"""

import errno
import os
import sys
from pathlib import Path

COMMAND = (sys.executable, "-m", "tests.ops.faulty")


def main():
    from twinbook.cli import main as cli
    from twinbook.engine.matcher import Matcher
    from twinbook.ops.harness.scratch_venue import wait_for
    from twinbook.replication.storage.journaled_matcher import JournaledMatcher

    name, folder = sys.argv[2], Path(sys.argv[4]).parent
    sync, write = os.fdatasync, os.pwrite
    apply, match_through = Matcher.apply, JournaledMatcher.match_through

    def is_on(fault):
        return (folder / f"{name}.{fault}").exists()

    def faulty_sync(descriptor):
        wait_for(lambda: not is_on("hold-sync"), "the sync to be let go")
        if is_on("fail-sync"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        sync(descriptor)

    def faulty_write(descriptor, data, offset):
        return write(descriptor, data[: len(data) // 2] if is_on("short-write") else data, offset)

    def faulty_apply(matcher, commands, time):
        events = apply(matcher, commands, time)
        if is_on("alter-events"):
            events["qty"][-1:] += 1
        return events

    os.fdatasync, os.pwrite, Matcher.apply = faulty_sync, faulty_write, faulty_apply
    JournaledMatcher.match_through = lambda *arguments: (
        is_on("hold-matcher") or match_through(*arguments)
    )
    cli.main()


if __name__ == "__main__":
    main()
