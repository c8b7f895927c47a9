"""Batches of like commands, and two ways of sending: flat out, and one order at a time."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from twinbook.engine.errors import Unavailable
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import ABSENT, Action, Command, Side, TimeInForce
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.replication.messages.client import MAX_RECORDS

PAUSE_S = 0.001  # between single orders
RECEIVE_S = 0.1


def orders(
    count: int, side: Side, price: Any, qty: Any = 1, first_id: int = 1, **fields: Any
) -> Rows:
    """Return new orders with consecutive ids. Each field is one value, or an array of them."""
    rows = Command.zeros(count)
    rows["id"] = np.arange(first_id, first_id + count)
    for name, value in {"side": side, "price": price, "qty": qty, **fields}.items():
        rows[name] = value
    return rows


def mass_cancels(count: int = 1, side: Side = Side.NONE, **fields: Any) -> Rows:
    """Return mass cancels of one side, or of both."""
    return orders(count, side, ABSENT, ABSENT, action=Action.MASS_CANCEL, id=0, **fields)


def iceberg_pairs(count: int, slices: int) -> Rows:
    """Return pairs of an iceberg that shows one lot at a time, and an order that takes it all."""
    iceberg = orders(1, Side.SELL, 100, slices, display_qty=1)
    return join_commands([iceberg, orders(1, Side.BUY, 100, slices, first_id=2)] * count)


def stream(client: Client, commands: Rows) -> Iterator[Rows]:
    """Send commands with no text records flat out, and yield events until all are answered."""
    for first in range(0, len(commands), MAX_RECORDS):
        client.send(commands[first : first + MAX_RECORDS])
        yield client.receive()
    received_at = time.monotonic()
    while client.unanswered:
        if len(events := client.receive(RECEIVE_S)):
            received_at = time.monotonic()
            yield events
        elif time.monotonic() - received_at > client.timeout_s:
            raise Unavailable(f"no answer in {client.timeout_s:g} s ({client.trouble})")


class Waits(NamedTuple):
    orders: int
    longest_ms: float


def time_single_orders(
    client: Client,
    account: str,
    is_over: Callable[[], object],
    on_events: Callable[[Rows], None] = lambda events: None,
) -> Waits:
    """Keep one order in flight until `is_over`. Each is an IOC bid at the lowest price."""
    number = client.catalog.require_account(account)
    order = orders(1, Side.BUY, 1, tif=TimeInForce.IOC, account=number)
    count, longest_s = 0, 0.0
    while not (count and is_over()):
        began = time.perf_counter()
        events = client.process(order)
        count, longest_s = count + 1, max(longest_s, time.perf_counter() - began)
        on_events(events)
        time.sleep(PAUSE_S)
    return Waits(count, round(1000 * longest_s, 1))
