"""The plot of latency against offered load, for our pair and the lean pair, in each durability.

usage: python benchmarks/latency.py docs/latency.png
It prints each point's figures as JSON.
"""

import argparse
import json
from pathlib import Path

from pair import flow_of, open_loop
from plots import draw_latency

from twinbook.ops.host import processes

RATES = [10_000, 30_000, 100_000, 300_000, 1_000_000]
PAIRS = ["twinbook", "lean pair"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plot", type=Path, help="the PNG file to draw")
    parser.add_argument("--seconds", type=float, default=2, help="of load, for each point")
    options = parser.parse_args()
    processes.keep_freed_memory()
    loads = {durability: {name: {} for name in PAIRS} for durability in ("memory", "disk")}
    for durability, pairs in loads.items():
        for rate in RATES:
            histograms = open_loop(flow_of(rate * options.seconds), durability, rate)
            for name, histogram in zip(PAIRS, histograms, strict=True):
                pairs[name][rate] = figures = histogram.figures("latency", "us")
                point = {"pair": name, "durability": durability, "offered_per_second": rate}
                print(json.dumps(point | figures), flush=True)
    draw_latency(loads, options.plot)


if __name__ == "__main__":
    main()
