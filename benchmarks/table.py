"""The benchmark runs behind the main table of `docs/performance.md`, and its plots.

usage: python benchmarks/table.py --peer LIB.so... --real FILE WORKLOAD... [--plots docs]
WORKLOAD are the public benchmark's files, and FILE is real flow of one book with a tick of 0.01.
It prints each run's figures as JSON on standard error, and the table as Markdown at the end.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from plots import draw_throughput

Figures = dict[str, Any]

STEADY_RATE, STEADY_S = 100_000, 60  # long enough for new segments, archiving and a snapshot
RESTING = 1_000_000


def python(*arguments: object) -> str:
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"failed: {' '.join(command)}")
    print(done.stdout, end="", file=sys.stderr, flush=True)
    return done.stdout


def generate(path: Path, count: int, *options: object) -> Path:
    if not path.exists():
        python("-m", "twinbook", "generate", path, "--commands", count, *options)
    return path


def bench(*arguments: object) -> Figures:
    return json.loads(python("-m", "twinbook", "bench", *arguments, "--json"))


def medians(runs: int, measure: Callable[[], Figures]) -> Figures:
    results = [measure() for _ in range(runs)]
    numbers = [name for name, value in results[0].items() if not isinstance(value, str)]
    return {name: statistics.median(each[name] for each in results) for name in numbers}


def name_of(path: str | Path) -> str:
    return Path(path).name.partition(".")[0]


def beside_peers(files: list[Path], peers: list[Path]) -> dict[str, dict[str, float]]:
    """Return the commands a second of each engine on each file."""
    flags = [f"--peer={peer}" for peer in peers]
    lines = python(Path(__file__).with_name("peers.py"), "--json", *flags, *files).splitlines()
    return {
        name_of(result["file"]): {"twinbook": result["commands_per_second"]}
        | {name_of(each["peer"]): each["commands_per_second"] for each in result["peers"]}
        for result in map(json.loads, lines)
    }


def engine_rows(folder: Path, runs: int) -> dict[str, str]:
    one = generate(folder / "one.bin", 2_000_000)
    many = generate(folder / "many.csv", 2_000_000, "--symbols", 10_000)

    def measure() -> Figures:
        figures = bench("engine", one, "--resting", RESTING)
        rate = bench("engine", many)["commands_per_second"]
        return figures | {"many": rate / figures["commands_per_second"]}

    rows = {
        "10,000 symbols against one": "{many:.2f}x",
        "One command alone, median and p99": "{command_p50_ns} ns, {command_p99_ns} ns",
        "Longest stall from a snapshot; from growth": (
            "{snapshot_stall_ms:.1f} ms; {growth_stall_ms:.1f} ms"
        ),
        "Memory for a resting order; for an idle instrument": (
            "{bytes_per_resting_order} B; {bytes_per_idle_instrument} B"
        ),
    }
    figures = medians(runs, measure)
    return {name: text.format(**figures) for name, text in rows.items()}


def venue_rows(folder: Path, runs: int) -> dict[str, str]:
    long = generate(folder / "long.bin", 10_000_000)
    restart = medians(runs, lambda: bench("venue", long, "--restart", RESTING))
    flow = generate(folder / "steady.bin", STEADY_RATE * STEADY_S)
    steady = bench("venue", flow, "--rate", STEADY_RATE, "--durability", "memory")
    return {
        "Restart to trading": "{restart_seconds} s".format(**restart),
        "Pair, `memory`, 100,000 a second for a minute, median and p99": (
            "{latency_p50_us} µs, {latency_p99_us} µs".format(**steady)
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="+", type=Path, metavar="WORKLOAD")
    parser.add_argument("--peer", action="append", type=Path, required=True)
    parser.add_argument("--real", type=Path, required=True, metavar="FILE")
    parser.add_argument("--runs", type=int, choices=range(1, 10, 2), default=3)
    parser.add_argument("--plots", type=Path, default=Path(), help="the folder to draw in")
    options = parser.parse_args()
    names = [name_of(path) for path in (*options.workloads, options.real, *options.peer)]
    if len({*names, "twinbook", "aged"}) < len(names) + 2:
        parser.error('files and peers need different names, and not "twinbook" or "aged"')
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        aged = generate(folder / "aged.bin", 10_000_000, "--mix=aged", "--scenario=static")
        rates = beside_peers([*options.workloads, options.real, aged], options.peer)
        rows = engine_rows(folder, options.runs) | venue_rows(folder, options.runs)
    beside_yardsticks = python(Path(__file__).with_name("pair.py"), "--runs", options.runs)
    python(Path(__file__).with_name("latency.py"), options.plots / "latency.png")
    for file, engines in rates.items():
        ours, *theirs = engines.values()
        speeds = ", ".join(f"{engine} {rate / 1e6:.1f} M/s" for engine, rate in engines.items())
        print(f"| Engine, {file} | {ours / max(theirs):.2f}x the better peer: {speeds} |")
    for row, figure in rows.items():
        print(f"| {row} | {figure} |")
    print(f"\n{beside_yardsticks}", end="")
    draw_throughput(rates, options.plots / "throughput.png")


if __name__ == "__main__":
    main()
