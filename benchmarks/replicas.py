"""The pair's latency beside a replica that is down, near, frozen, or behind 100 ms of delay.

usage: python benchmarks/replicas.py [--turns 5] [--orders 1500]
One order is in flight at a time. The conditions take turns on one pair, and each figure is the
median over the turns. "Down" comes twice, and the gap between its two rows is the noise.
"""

import argparse
import asyncio
import multiprocessing
import signal
import statistics
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from twinbook.ops.bench import latency
from twinbook.ops.bench.histogram import Histogram
from twinbook.ops.harness.scratch_venue import TIMEOUT_S, ScratchVenue, reserve_ports
from twinbook.ops.harness.workload import Workload
from twinbook.replication.transport.address import Address

DELAY_S = 0.1  # each way
CONDITIONS = ("down", "near", "frozen", "far", "down again")
REPLICA = "r1"


async def delay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        while data := await reader.read(2**18):
            loop.call_later(DELAY_S, lambda data=data: writer.is_closing() or writer.write(data))
    loop.call_later(DELAY_S, writer.close)


def run_proxies(targets: dict[int, Address]) -> None:
    """Pass each port's connections to its target, late."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        target = targets[writer.get_extra_info("sockname")[1]]
        far_reader, far_writer = await asyncio.open_connection(*target)
        await asyncio.gather(delay(reader, far_writer), delay(far_reader, writer))

    async def main() -> None:
        for port in targets:
            await asyncio.start_server(serve, "127.0.0.1", port)
        await asyncio.Event().wait()

    asyncio.run(main())


def far_settings(scratch: ScratchVenue) -> Path:
    """Start the proxies, and return a `venue.toml` by which the replica dials through them."""
    pair = [each for each in scratch.venue.settings.nodes if not each.replica]
    addresses = [address for each in pair for address in (each.replication, each.heartbeat)]
    targets = dict(enumerate(addresses, reserve_ports(scratch.cleanup)))
    proxies = multiprocessing.Process(target=run_proxies, args=[targets], daemon=True)
    proxies.start()
    scratch.cleanup.callback(proxies.kill)
    text, path = scratch.config.read_text(), scratch.folder / "far.toml"
    for port, address in targets.items():
        text = text.replace(f'"{address}"', f'"127.0.0.1:{port}"')
    path.write_text(text)
    return path


@contextmanager
def replica_in(condition: str, scratch: ScratchVenue, far: Path) -> Iterator[None]:
    if condition.startswith("down"):
        yield
        return
    scratch.node_configs[REPLICA] = far if condition == "far" else scratch.config
    scratch.start(REPLICA)
    scratch.wait_until_level(REPLICA)
    if condition == "frozen":
        scratch.signal(REPLICA, signal.SIGSTOP)
    yield
    scratch.signal(REPLICA, signal.SIGCONT)
    scratch.wait_until_level(REPLICA)
    scratch.stop(REPLICA)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--orders", type=int, default=1500)
    options = parser.parse_args()
    flow = Workload(options.turns * len(CONDITIONS) * options.orders).commands()
    parts = iter(np.split(flow, options.turns * len(CONDITIONS)))
    found: dict[str, list[Histogram]] = {each: [] for each in CONDITIONS}
    with (
        tempfile.TemporaryDirectory(prefix="twinbook-") as folder,
        ScratchVenue(Path(folder), replicas=1) as scratch,
    ):
        far = far_settings(scratch)
        scratch.start("a", "b")
        scratch.wait_until_paired()
        with scratch.venue.connect(["trader"], timeout_s=TIMEOUT_S) as client:
            for condition in CONDITIONS * options.turns:
                found[condition].append(Histogram())
                with replica_in(condition, scratch, far):
                    commands = np.split(next(parts), options.orders)
                    latency.one_by_one(client, commands, found[condition][-1])
        if scratch.venue.primary().epoch != 1:
            raise SystemExit("the pair failed over")
    print(f"{'replica':12}{'median µs':>10}{'ratio':>7}{'p99 µs':>9}{'ratio':>7}")
    for condition, turns in found.items():
        cells = []
        for percent in (50, 99):
            ours, down = ([h.percentile(percent) for h in each] for each in (turns, found["down"]))
            ratio = statistics.median(one / other for one, other in zip(ours, down, strict=True))
            cells.append(f"{statistics.median(ours) / 1000:9,.0f}{ratio:7.2f}")
        print(f"{condition:13}{''.join(cells)}")


if __name__ == "__main__":
    main()
