"""A benchmark of a verifying replay beside the bare engine, on one journal in one run.

    python benchmarks/replay.py --commands 10000000
    python benchmarks/replay.py --commands 200000 --frame-commands 1

The bare engine is given the journal's frames from memory. The replay reads them from their files,
checks every checksum and link, and compares every command's digest and the final snapshot. Then
`twinbook replay --verify` runs as a process, on a tenth of the journal and on all of it.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import psutil

from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import count_commands, join_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.journal import frames
from twinbook.journal.cursor import Cursor
from twinbook.journal.digests import DigestWriter, digests_of
from twinbook.journal.upkeep import archive_oldest
from twinbook.journal.writer import Journal
from twinbook.ops.audit.checks import LiveRecord, checked_events
from twinbook.ops.audit.playback import END, Playback
from twinbook.ops.harness.workload import Mix, Workload
from twinbook.snapshot.capture import capture_snapshot
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore

VENUE = bytes(16)
SEGMENT_BYTES = 64 * 2**20


def record(folder: DataFolder, workload: Workload, frame_commands: int, book: str) -> None:
    """Write a journal, its digests and a last snapshot, as a node does."""
    journal = Journal(folder.journal, VENUE, SEGMENT_BYTES, "benchmark")
    digests = DigestWriter(folder.journal, VENUE, 0, SEGMENT_BYTES // 4)
    machine, _ = restore(folder.journal, folder.snapshots, book)
    opening = [commands.list_instrument(0, Instrument.of("X", 1)), commands.open_account(0, "x")]
    for batch in [join_commands(opening), *workload.batches()]:
        size = frame_commands if journal.tip.seq else len(batch)
        for start in range(0, len(batch), size):
            frame = frames.sequence(journal.tip, 1, time.time_ns(), [batch[start : start + size]])
            journal.append(frame)
            digests.record(machine.apply(frame), frame.last_seq)
    folder.snapshots.write(capture_snapshot(machine)())


def timed(run: Callable[[], object]) -> float:
    """Return the seconds that a call takes."""
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def compare_in_process(folder: DataFolder, book: str, rounds: int) -> None:
    """Print the rates of the bare engine and of the replay, which take turns."""
    batches = [(frame.commands.copy(), frame.time) for frame in Cursor(folder.journal)]
    count = sum(count_commands(batch) for batch, _ in batches)

    def bare() -> None:
        matcher = Matcher(book)
        for batch, timestamp in batches:
            matcher.apply(batch, timestamp)

    def verify() -> None:
        playback = Playback(folder, book)
        check = LiveRecord(playback)
        deque(checked_events(playback, END, [check]), maxlen=0)
        if not check.conclude().startswith(f"{count} of {count} "):
            sys.exit("the replay did not verify every command")

    runs = [(timed(bare), timed(verify)) for _ in range(rounds + 1)][1:]
    bare_s, verify_s = map(statistics.median, zip(*runs, strict=True))
    ratio = statistics.median(first / second for first, second in runs)
    print(f"bare engine      {count / bare_s:>12,.0f} commands/s")
    print(f"verifying replay {count / verify_s:>12,.0f} commands/s, {ratio:.2f} of the bare engine")

    matcher = Matcher(book)
    matcher.apply(*batches[0])
    events, size = matcher.apply(*batches[1]), len(batches[1][0])
    digest_s = timed(lambda: [digests_of(events, 3, size) for _ in range(1000)]) / 1000
    print(f"a live node's digests take {1e9 * digest_s / size:.1f} ns a command")


def run_as_process(folder: DataFolder, book: str, until: int) -> None:
    """Print the time of a whole run, and its peak of memory that is not a mapped file."""
    command = [sys.executable, "-m", "twinbook", "replay", folder.path, "--verify", "--book", book]
    start, peak = time.perf_counter(), 0
    with psutil.Popen([*command, "--until", str(until)], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            memory = process.memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.01)
    if process.returncode:
        sys.exit("replay --verify failed")
    seconds = time.perf_counter() - start
    print(f"as a process {until:>12,} commands  {seconds:6.2f} s  {peak / 2**20:5.0f} MiB")


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--commands", type=int, default=10_000_000)
    parser.add_argument("--frame-commands", type=int, default=4096)
    parser.add_argument("--mix", type=Mix, choices=list(Mix), default=Mix.PAPER)
    parser.add_argument("--book", default="pin")
    parser.add_argument("--archived", action="store_true", help="compress the closed segments")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="twinbook-") as path:
        folder, workload = DataFolder(Path(path)), Workload(arguments.commands, mix=arguments.mix)
        record(folder, workload, arguments.frame_commands, arguments.book)
        while arguments.archived and archive_oldest(folder.journal):
            pass
        compare_in_process(folder, arguments.book, arguments.rounds)
        for until in (arguments.commands // 10, arguments.commands):
            run_as_process(folder, arguments.book, until)


if __name__ == "__main__":
    main()
