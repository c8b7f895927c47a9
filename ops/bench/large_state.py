"""The cost of a large state: memory, and the pauses in matching from growth and from a snapshot."""

import gc
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil

from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import Command, Side
from twinbook.engine.structs import Rows
from twinbook.journal.frames import Position
from twinbook.ops.harness.workload import START_PRICE, Workload
from twinbook.snapshot.capture import capture_snapshot
from twinbook.snapshot.encoding import decode_header
from twinbook.snapshot.state_machine import FIRST_DIGEST, StateMachine

CALL_COMMANDS = 256
IDLE_INSTRUMENTS = 100_000
LEVELS = 5000  # on each side


def far_orders(count: int) -> Iterator[Rows]:
    """Yield bids and offers that no workload reaches, with ids that none uses."""
    random = np.random.default_rng(1)
    for first in range(0, count, CALL_COMMANDS):
        rows = Command.zeros(min(CALL_COMMANDS, count - first))
        buys, behind = random.random(len(rows)) < 0.5, random.integers(0, LEVELS, len(rows))
        rows["id"] = np.uint64(2**63) + np.arange(first, first + len(rows), dtype=np.uint64)
        rows["side"], rows["qty"] = np.where(buys, Side.BUY, Side.SELL), 1 + behind % 100
        rows["price"] = np.where(buys, LEVELS - behind, 10 * START_PRICE + behind)
        yield rows


def measure(book: str, resting: int) -> dict[str, int | float]:
    """Grow a book to `resting` orders, and then snapshot it while other orders flow."""
    matcher = Matcher(book)
    listing = commands.list_instrument(0, Instrument.of("X", 1))
    matcher.apply(join_commands([listing, commands.open_account(0, "trader")]), 0)
    before = _resident_bytes()
    growth_s = max(_timed(matcher, rows) for rows in far_orders(resting))
    order_bytes = (_resident_bytes() - before) / resting
    if matcher.resting_orders != resting:
        raise TwinbookError(f"only {matcher.resting_orders} of {resting} orders came to rest")
    return {
        "bytes_per_resting_order": round(order_bytes),
        "bytes_per_idle_instrument": round(_idle_instrument_bytes(book)),
        "growth_stall_ms": round(1000 * growth_s, 2),
        "snapshot_stall_ms": round(1000 * _snapshot_stall_s(matcher), 2),
    }


def _snapshot_stall_s(matcher: Matcher) -> float:
    """Return the longest time between two calls' ends while a thread makes a snapshot's bytes."""
    flow = Workload(500_000).commands()
    calls = np.split(flow, range(CALL_COMMANDS, len(flow), CALL_COMMANDS))
    state_hash, position = matcher.state_hash(), Position(matcher.seq, 0, b"")
    with ThreadPoolExecutor(1) as thread:
        last = time.perf_counter()
        snapshot = capture_snapshot(StateMachine(matcher, b"", position, FIRST_DIGEST))
        written = thread.submit(lambda: decode_header(dict(snapshot.items).get).state_hash)
        longest, turn = 0.0, 0
        while not (turn and written.done()):
            matcher.apply(calls[turn % len(calls)], 0)
            now, turn = time.perf_counter(), turn + 1
            longest, last = max(longest, now - last), now
    if written.result() != state_hash:
        raise TwinbookError("the snapshot is not of the state as it was")
    return longest


def _idle_instrument_bytes(book: str) -> float:
    matcher = Matcher(book)
    listings = [
        commands.list_instrument(number, Instrument.of(f"SYM{number}", 1))
        for number in range(IDLE_INSTRUMENTS)
    ]
    before = _resident_bytes()
    for listing in listings:
        matcher.apply(listing, 0)
    listed = len(matcher.catalog.instruments)  # a node keeps these objects too
    return (_resident_bytes() - before) / listed


def _timed(matcher: Matcher, rows: Rows) -> float:
    began = time.perf_counter()
    matcher.apply(rows, 0)
    return time.perf_counter() - began


def _resident_bytes() -> int:
    gc.collect()
    return psutil.Process().memory_info().rss
