"""A long run of a scratch pair at full load, with default timeouts, that counts changes of role.

usage: python benchmarks/steady.py [--seconds 600] [--witness file|etcd]
It exits 1 if there was a failover, or the primary ever traded alone.
"""

import argparse
import itertools
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.ops.drill import etcd
from twinbook.ops.harness.scratch_venue import ScratchVenue
from twinbook.ops.harness.workload import Workload

BATCH = 8192
# Ten minutes of journal would fill most disks.
RETENTION = "[journal]\nkeep_segments = 8"


def repeating_flow(client: Client) -> list[Rows]:
    """Return two million commands that end by emptying the book, so that they can be sent again."""
    flow = Workload(2_000_000).commands()
    mass_cancel = order_command(client.catalog, Action.MASS_CANCEL, 0)
    return [*np.split(flow, range(BATCH, len(flow), BATCH)), mass_cancel]


def run(pair: ScratchVenue, seconds: float) -> dict[str, float]:
    with pair.venue.connect(["trader"]) as client:
        batches = repeating_flow(client)
        began = received_at = time.monotonic()
        longest_s = 0.0
        for batch in itertools.cycle(batches):
            client.send(batch)
            now = time.monotonic()
            if len(client.receive()):
                longest_s, received_at = max(longest_s, now - received_at), now
            if now - began > seconds:
                break
        client.wait()
        return {
            "commands": client.last_request,
            "commands_per_second": round(client.last_request / (time.monotonic() - began)),
            "longest_wait_ms": round(1000 * longest_s),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--witness", choices=["file", "etcd"], default="file")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ScratchVenue(Path(folder)) as pair:
        pair.edit("", RETENTION)
        if options.witness == "etcd":
            etcd.serve(pair)
        pair.start("a", "b")
        pair.wait_until_paired()
        before = {name: len(pair.log(name)) for name in "ab"}
        figures = run(pair, options.seconds)
        nodes = pair.wait_until_caught_up()
        logged = "".join(pair.log(name)[start:] for name, start in before.items())
    figures["failovers"] = max(node.epoch for node in nodes) - 1
    figures["times_alone"] = logged.count("TRADING ALONE")
    figures["states_differ"] = len({node.state_hash for node in nodes}) - 1
    print(json.dumps(figures))
    print(
        *(line for line in logged.splitlines() if " INFO " not in line), sep="\n", file=sys.stderr
    )
    sys.exit(bool(figures["failovers"] or figures["times_alone"] or figures["states_differ"]))


if __name__ == "__main__":
    main()
