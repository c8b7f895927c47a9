"""A benchmark of `twinbook match` from an order file to CSV, as a whole process, at two sizes.

    python benchmarks/files.py --commands 10000000

Ten times the rows should take about ten times as long, once start-up is paid, in the same memory.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TWINBOOK = [sys.executable, "-m", "twinbook"]
KIB_PER_UNIT = 1 / 1024 if sys.platform == "darwin" else 1  # of ru_maxrss


def run_match(orders: Path, events: Path) -> tuple[float, float]:
    """Return the seconds that `match` took and its peak memory in MiB."""
    with events.open("wb") as output:
        start = time.perf_counter()
        process = subprocess.Popen([*TWINBOOK, "match", orders, "--format", "csv"], stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"match failed on {orders}")
    return seconds, usage.ru_maxrss * KIB_PER_UNIT / 1024


def last_request(events: Path) -> int:
    """Return the number of the command that caused the last event."""
    with events.open("rb") as file:
        position = file.readline().split(b",").index(b"request")
        file.seek(max(events.stat().st_size - 4096, 0))
        return int(file.read().splitlines()[-1].split(b",")[position])


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="Other options, such as --symbols 100, go to twinbook generate.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--commands", type=int, default=10_000_000, help="in the larger file")
    parser.add_argument("--suffix", default="csv", help="such as jsonl or csv.zst")
    parser.add_argument("--rounds", type=int, default=3)
    arguments, others = parser.parse_known_args()
    with tempfile.TemporaryDirectory(prefix="twinbook-") as folder:
        orders, events = Path(folder, f"orders.{arguments.suffix}"), Path(folder, "events.csv")
        for count in (arguments.commands // 10, arguments.commands):
            subprocess.run([*TWINBOOK, "generate", orders, "-n", str(count), *others], check=True)
            run_match(orders, events)  # compiles, if need be
            runs = [run_match(orders, events) for _ in range(arguments.rounds)]
            if last_request(events) != count:
                sys.exit(f"the events stop short of command {count}")
            seconds, memory = map(statistics.median, zip(*runs, strict=True))
            rate = count / seconds
            print(f"{count:>12,} rows  {seconds:6.2f} s  {rate:>11,.0f} rows/s  {memory:5.0f} MiB")


if __name__ == "__main__":
    main()
