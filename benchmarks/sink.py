"""The rate and the memory of `twinbook sink`, as it writes a scratch venue's history to PostgreSQL.

usage: python benchmarks/sink.py [--commands 1000000] [--flow venue|funded|resting]
`venue` has text ids and orders of every age, and `funded` adds fees and balance changes. `resting`
fills a book, and then cancels it all with one command. The server has its default settings.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import psycopg

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action, EventKind
from twinbook.engine.structs import Rows
from twinbook.ops.harness.scratch_venue import ScratchVenue
from twinbook.ops.harness.workload import Mix, Workload
from twinbook.ops.host import processes
from twinbook.ops.settings.key_files import add_key
from twinbook.ops.sink.scratch_server import ScratchServer

BATCH = 8192
ACCOUNTS = ["trader", *(f"account{number}" for number in range(1, 8))]
FUNDED = 'base = "DEMO"\nquote = "USD"\nmaker_fee_percent = "0.01"\ntaker_fee_percent = "0.05"'
TABLES = ("orders", "trades", "balance_changes")


def resting_flow(catalog: Catalog, count: int) -> Iterator[Rows]:
    order = order_command(catalog, Action.NEW, 0, side="buy", price=1, qty=1, account="trader")
    for first in range(0, count, BATCH):
        batch = order.repeat(min(BATCH, count - first))
        batch["id"] = first + np.arange(len(batch))
        batch["price"] += batch["id"].astype(np.int64) % 1000
        yield batch
    yield order_command(catalog, Action.MASS_CANCEL, 0, account="trader")


def deposit(scratch: ScratchVenue) -> None:
    for account, asset in itertools.product(ACCOUNTS, ("DEMO", "USD")):
        arguments = ["admin", "deposit", account, asset, str(10**15), "--ref", account + asset]
        command = [*scratch.command, *arguments, "-c", scratch.config]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def trade(scratch: ScratchVenue, flow: str, count: int) -> int:
    """Send the flow, and return the number of its events."""
    with scratch.venue.connect(ACCOUNTS, timeout_s=120) as client:
        if flow == "resting":
            batches = resting_flow(client.catalog, count)
        else:
            batches = Workload(count, mix=Mix.VENUE, accounts=len(ACCOUNTS)).batches()
        kinds = (client.process(batch)["kind"] for batch in batches)
        return sum(int(np.count_nonzero(each != EventKind.TEXT.value)) for each in kinds)


def processor_s(server: ScratchServer) -> float:
    """Return the time of the server's processes, with those that have ended."""
    total = 0.0
    for process in server.processes():
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


def measure(scratch: ScratchVenue, server: ScratchServer, events: int) -> dict[str, float]:
    command = [*scratch.command, "sink", server.url(), "-c", scratch.config, "--once"]
    began, database_s, own_s = time.monotonic(), processor_s(server), psutil.Process().cpu_times()
    sink, memory = processes.spawn(command), 0
    while sink.poll() is None:
        memory = max(memory, psutil.Process(sink.pid).memory_info().rss)
        time.sleep(0.02)
    if sink.returncode:
        sys.exit("the sink failed")
    seconds = time.monotonic() - began
    figures = {
        "events": events,
        "seconds": round(seconds, 2),
        "events_per_second": round(events / seconds),
        "sink_processor_s": round(sum(psutil.Process().cpu_times()[2:4]) - sum(own_s[2:4]), 2),
        "database_processor_s": round(processor_s(server) - database_s, 2),
        "sink_peak_mib": memory // 2**20,
    }
    with psycopg.connect(server.url()) as database:
        counts = (database.execute(f"SELECT count(*) FROM {each}").fetchall() for each in TABLES)
        return figures | {name: rows[0][0] for name, rows in zip(TABLES, counts, strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--commands", type=int, default=1_000_000)
    parser.add_argument("--flow", choices=["venue", "funded", "resting"], default="venue")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        ScratchVenue(Path(folder)) as scratch,
        ScratchServer() as server,
    ):
        if options.flow == "funded":
            scratch.edit('symbol = "DEMO"', f'symbol = "DEMO"\n{FUNDED}')
        for account in ACCOUNTS[1:]:
            scratch.add_account(account)
        add_key(scratch.venue.settings, "", "read-only")
        scratch.start("a", "b")
        scratch.wait_until_paired()
        if options.flow == "funded":
            deposit(scratch)
        events = trade(scratch, options.flow, options.commands)
        print(json.dumps(measure(scratch, server, events), indent=2))


if __name__ == "__main__":
    main()
