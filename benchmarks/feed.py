"""A benchmark of market data: each feed's processor time, and a real gateway under steady load.

    python benchmarks/feed.py --rate 50000 --seconds 10

The load's lag is how long after the last answer the last order shows on the WebSocket.
"""

import argparse
import asyncio
import json
import statistics
import tempfile
import time
from pathlib import Path

import aiohttp
import psutil

from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.structs import Rows
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.feed.pipeline import Checkpoint, Pipeline
from twinbook.gateway.feed.websocket.channels import CHANNELS
from twinbook.gateway.feed.websocket.hub import Hub
from twinbook.gateway.feed.websocket.subscriptions import Subscriber, Topic
from twinbook.ops.harness.scratch_venue import ScratchVenue
from twinbook.ops.harness.workload import Mix, Workload

INSTRUMENT = Instrument.of("DEMO", "0.01")
GATEWAY = "gateway"
SENDS_PER_S = 200


def commands_per_cpu_second(flow: Rows, channels: list[str], batch: int) -> float:
    """Time the books and ITCH, with one subscriber to some channels, less the matching itself."""
    matcher, hub, spent = Matcher(), Hub(), 0.0
    matcher.apply(commands.list_instrument(0, INSTRUMENT), 0)
    matcher.apply(commands.open_account(0, "trader"), 0)
    pipeline = Pipeline(matcher.catalog, Checkpoint(), 2**25)
    hub.open(pipeline, 1)
    subscriber = Subscriber(hub)
    for channel in channels:
        list(subscriber.subscribe(Topic(channel, INSTRUMENT.symbol)))
    for start in range(0, len(flow), batch):
        events, began = matcher.apply(flow[start : start + batch], 0), time.process_time()
        for update in pipeline.apply(events):
            hub.publish(update)
            list(iter(subscriber.take, None))
        spent += time.process_time() - began
    return len(flow) / spent


async def send_steadily(scratch: ScratchVenue, flow: Rows, rate: int) -> float:
    """Send the flow and then a last order at a distinct price. Return the rate that was reached."""
    step = max(1, rate // SENDS_PER_S)
    async with scratch.venue.client(AsyncClient, ["trader"]) as client:
        began = time.monotonic()
        for start in range(0, len(flow), step):
            await asyncio.sleep(began + start / rate - time.monotonic())
            await client.send(flow[start : start + step])
            await client.receive()
        await client.submit("last", "sell", "400000", 1)
        return len(flow) / (time.monotonic() - began)


async def read_until_last_order(stream: aiohttp.ClientWebSocketResponse) -> float:
    """Return the time at which the last order shows."""
    while '"400000.00"' not in await stream.receive_str():
        pass
    return time.monotonic()


async def under_load(scratch: ScratchVenue, flow: Rows, rate: int) -> dict[str, float]:
    """Run the load with a subscriber to every channel, while timing requests for `/healthz`."""
    gateway, waits = psutil.Process(scratch.processes[GATEWAY].pid), []
    origin = f"http://{scratch.venue.settings.gateway(GATEWAY).http}"
    async with aiohttp.ClientSession(origin) as http, http.ws_connect("/v1/market") as stream:
        for channel in CHANNELS:
            await stream.send_json({"type": "subscribe", "channel": channel, "symbol": "DEMO"})
        reading = asyncio.create_task(read_until_last_order(stream))
        sending = asyncio.create_task(send_steadily(scratch, flow, rate))
        gateway.cpu_percent()
        while not sending.done():
            began = time.monotonic()
            await (await http.get("/healthz")).read()
            waits.append(time.monotonic() - began)
            await asyncio.wait([sending], timeout=0.02)
        ended = time.monotonic()
        return {
            "commands_per_second": round(sending.result()),
            "lag_ms": round(1000 * max(0, await reading - ended), 1),
            "health_median_ms": round(1000 * statistics.median(waits), 1),
            "health_max_ms": round(1000 * max(waits), 1),
            "gateway_cpu_percent": gateway.cpu_percent(),
            "gateway_mib": gateway.memory_info().rss >> 20,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the market data feeds.")
    parser.add_argument("--rate", type=int, default=50_000, help="commands a second")
    parser.add_argument("--seconds", type=int, default=10, help="of load")
    arguments = parser.parse_args()
    flow = Workload(arguments.rate * arguments.seconds, mix=Mix.AGED).commands()
    commands_per_cpu_second(flow[:1000], list(CHANNELS), 1000)  # compiles
    for channels in ([], ["l1", "trades"], ["l2"], ["l3"], list(CHANNELS)):
        rate = commands_per_cpu_second(flow, channels, 500)
        print(f"{' + '.join(['books', 'itch', *channels]):48}{rate:12,.0f} commands a CPU second")
    for channels in ([], ["l2"]):
        cost_us = 1e6 / commands_per_cpu_second(flow[:5000], channels, 1)
        print(f"{' + '.join(['books', 'itch', *channels]):48}{cost_us:12.1f} µs for a lone command")
    with tempfile.TemporaryDirectory() as folder, ScratchVenue(Path(folder), [INSTRUMENT]) as venue:
        venue.start("a", "b", GATEWAY)
        venue.wait_until_paired()
        venue.wait(lambda: "ITCH session" in venue.log(GATEWAY), "market data")
        print(json.dumps(asyncio.run(under_load(venue, flow, arguments.rate))))


if __name__ == "__main__":
    main()
