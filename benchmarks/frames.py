"""A benchmark of the way from a journal to a Polars frame (`pip install polars pyarrow`).

    python benchmarks/frames.py --events 10000000

It writes a journal of about that many events. A new process then opens the journal, replays it and
makes the frame. Its time runs from its start to the finished frame, imports included.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from replay import record

import twinbook
from twinbook.ops.harness.workload import Mix, Workload
from twinbook.snapshot.data_folder import DataFolder

EVENTS_PER_COMMAND = 1.135  # a little less than this flow has
READER = """
import os, resource, sys, polars, twinbook
journal = twinbook.open_journal(sys.argv[1], book=sys.argv[2])
frame = polars.from_arrow(twinbook.to_arrow(getattr(journal, sys.argv[3])()))
print(len(frame), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, flush=True)
os._exit(0)
"""


def processor_seconds() -> float:
    """Return the processor time of the child processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(path: Path, book: str, what: str) -> None:
    """Print what it takes a new process to make a frame of a journal's events or commands."""
    start, used = time.perf_counter(), processor_seconds()
    output = subprocess.check_output([sys.executable, "-c", READER, path, book, what])
    elapsed, used = time.perf_counter() - start, processor_seconds() - used
    rows, peak_kib = map(int, output.split())
    print(
        f"{rows:>12,} {what:9}{elapsed:6.2f} s, {used:.2f} s of processor time,"
        f" {peak_kib / 2**20:.1f} GiB at most"
    )


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--events", type=int, default=10_000_000)
    parser.add_argument("--frame-commands", type=int, default=4096)
    parser.add_argument("--book", default="pin")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="twinbook-") as name:
        workload = Workload(round(arguments.events / EVENTS_PER_COMMAND), mix=Mix.PAPER)
        record(DataFolder(Path(name)), workload, arguments.frame_commands, arguments.book)
        twinbook.open_snapshot(name, book=arguments.book)  # so that nothing is left to compile
        for what in ["events", "commands"] * arguments.rounds:
            measure(Path(name), arguments.book, what)


if __name__ == "__main__":
    main()
