"""A benchmark of twinbook's engine beside other engines, in one process, on the same commands.

    python benchmarks/peers.py --peer engine.so normal.bin.xz static.bin.xz

A peer is a shared library with the C interface of flash1-dev/matching-engine-benchmark. It is
loaded into this process, so give only libraries that you trust. Each engine gets its commands
ready in its own layout, starts every run empty, and writes its events to a small buffer on the
calling thread. The peers' adapters index arrays by id, so sparse ids are numbered densely for them
alone. Their modify always loses its place, so one that would keep it is left out for all.
The runs take turns, so that a noisy machine slows all alike.
"""

import argparse
import ctypes
import hashlib
import json
import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from twinbook import Engine
from twinbook.cli.orders import OrderFile, binary
from twinbook.cli.orders.market import with_market
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.matcher import BOOKS, DEFAULT_BOOK, Matcher
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.events import without_answers
from twinbook.engine.records import Action, Event, EventFlag, EventKind, Side, TimeInForce
from twinbook.engine.structs import Rows, join_rows
from twinbook.ops.bench.engine import split_into_calls

RING_REPORTS = 4096
WORDS_PER_REPORT = 8

MESSAGE = np.dtype([
    ("type", "u1"), ("pad", "V7"), ("id", "<u8"), ("index", "<u8"), ("price", "<i8"),
    ("qty", "<u4"), ("side", "u1"), ("ioc", "u1"), ("end_pad", "V2"),
])  # fmt: skip
REPORT = np.dtype([
    ("type", "u1"), ("side", "u1"), ("pad", "V6"), ("index", "<u8"), ("id", "<u8"),
    ("price", "<i8"), ("qty", "<u4"), ("qty_pad", "V4"), ("maker_id", "<u8"), ("taker_id", "<u8"),
    ("end_pad", "V8"),
])  # fmt: skip
MESSAGE_BYTES = MESSAGE.itemsize
PAYLOAD_OFFSET = 8

# The benchmark's report types have `EventKind`'s numbers. These fields of each enter its hash.
HASHED_FIELDS = {
    EventKind.ACCEPTED: ["side", "id", "price", "qty"],
    EventKind.TRADE: ["price", "qty", "maker_id", "taker_id"],
    EventKind.CANCELLED: ["side", "id", "price"],
    EventKind.MODIFIED: ["side", "id", "price", "qty"],
    EventKind.CANCEL_REJECTED: ["id"],
    EventKind.MODIFY_REJECTED: ["id"],
}

_WORDS = types.CPointer(types.int64)
_HANDLER = ctypes.CFUNCTYPE(None, ctypes.c_size_t)


@numba.cfunc(types.int32(_WORDS, _WORDS), error_model="numpy", boundscheck=False)
def _push(sink: Any, report: Any) -> int:
    """Store a report. A sink's first row holds its count and its mask; the rest are a ring."""
    start = WORDS_PER_REPORT * (1 + (sink[0] & sink[1]))
    for word in range(WORDS_PER_REPORT):
        sink[start + word] = report[word]
    sink[0] += 1
    return 1


@numba.cfunc(types.void(_WORDS))
def _flush(sink: Any) -> None:
    """Nothing is held back."""


@numba.njit
def _deliver_singly(kinds: Rows, first_payload: int, new: Any, cancel: Any, modify: Any) -> None:
    for index in range(len(kinds)):
        payload = first_payload + index * MESSAGE_BYTES
        if kinds[index] == Action.NEW:
            new(payload)
        elif kinds[index] == Action.CANCEL:
            cancel(payload)
        else:
            modify(payload)


class Peer:
    """Another engine, behind the benchmark's C interface."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._library = ctypes.CDLL(str(path.resolve()))
        if not hasattr(self._library, "engine_init"):
            raise InputError(f"{path} does not export engine_init")
        # create, push, drain, flush, destroy
        self._transport = (ctypes.c_void_p * 5)(None, _push.address, None, _flush.address, None)

    def run(self, messages: Rows, capacity: int = RING_REPORTS) -> tuple[float, int, Rows]:
        """Return the seconds taken, the number of reports, and the ring: a power of two of them."""
        library = self._library
        sink = np.zeros((1 + capacity, WORDS_PER_REPORT), np.int64)
        sink[0, 1] = capacity - 1
        nonce = ctypes.c_uint64(int.from_bytes(os.urandom(8)))
        library.engine_init(nonce, self._transport, ctypes.c_void_p(sink.ctypes.data))
        deliver = self._prepare(messages)
        start = time.perf_counter()
        deliver()
        library.engine_flush()
        seconds = time.perf_counter() - start
        library.engine_shutdown()
        return seconds, int(sink[0, 0]), sink[1:].reshape(-1).view(REPORT)

    def _prepare(self, messages: Rows) -> Callable[[], None]:
        """Do what the interface allows before the clock starts, and return the rest."""
        library, address = self._library, messages.ctypes.data
        if hasattr(library, "engine_prebuild"):
            for index, kind in enumerate(messages["type"].tolist()):
                payload = address + index * MESSAGE_BYTES + PAYLOAD_OFFSET
                library.engine_prebuild(ctypes.c_uint8(kind), ctypes.c_void_p(payload))
        if hasattr(library, "engine_on_batch"):
            return lambda: library.engine_on_batch(ctypes.c_void_p(address), len(messages))
        names = ("engine_on_new_order", "engine_on_cancel", "engine_on_modify")
        handlers = [_HANDLER((name, library)) for name in names]
        kinds = messages["type"].copy()
        _deliver_singly(kinds[:0], 0, *handlers)  # compiles it
        return lambda: _deliver_singly(kinds, address + PAYLOAD_OFFSET, *handlers)


def load(path: str, tick: str) -> tuple[list[Rows], Rows]:
    """Return a file's commands as calls of the matcher, and as the peers' messages."""
    commands = _without_kept_places(join_commands(list(with_market(OrderFile(path), None, tick))))
    orders = commands.compress(commands["request"] > 0)
    supported = (orders["tif"] <= TimeInForce.IOC.value) & (orders["type"] == 0)
    supported &= (orders["instrument"] == 0) & (orders["account"] == 0)
    supported &= (orders["action"] == Action.CANCEL.value) | (orders["side"] != Side.NONE.value)
    if not len(orders) or not supported.all():
        raise InputError(f"{path}: peers take limit orders of one book, with a side on each modify")
    records = binary.from_commands(orders, 0)
    messages = np.zeros(len(records), MESSAGE)
    for name in ("type", "id", "index", "price", "qty", "side", "ioc"):
        messages[name] = records[name]
    return split_into_calls(commands), messages


def _without_kept_places(commands: Rows) -> Rows:
    while True:
        events = Matcher().apply(commands, 0)
        kept = events["request"][events["flags"] & EventFlag.KEPT_PLACE != 0]
        if not len(kept):
            return commands
        commands = commands.compress(~np.isin(commands["request"], kept))
        is_request = commands["request"] > 0
        commands["request"][is_request] = np.arange(1, 1 + np.count_nonzero(is_request))


def make_ids_dense(messages: Rows, reports: Rows) -> None:
    """Number the ids from 1 as they first appear, unless they are about as dense already."""
    ids, first = np.unique(messages["id"], return_index=True)
    if ids[-1] > 2 * len(messages):
        dense = 1 + np.argsort(np.argsort(first))
        for rows, name in (
            (messages, "id"),
            *((reports, n) for n in ("id", "maker_id", "taker_id")),
        ):
            rows[name] = dense[np.searchsorted(ids, rows[name])]


def our_reports(calls: list[Rows], book: str) -> Rows:
    """Run the matcher, and put its events in the peers' layout."""
    matcher = Matcher(book)
    parts = [join_rows([without_answers(matcher.apply(call, 0))], Event) for call in calls]
    events = join_rows(parts, Event)
    if not np.isin(events["kind"], list(HASHED_FIELDS)).all():
        raise InputError("the file has text ids or rejected orders, which peers cannot report")
    reports = np.zeros(len(events), REPORT)
    for name in ("id", "price", "qty", "maker_id"):
        reports[name] = events[name]
    reports["type"], reports["taker_id"] = events["kind"], events["id"]
    reports["side"] = events["side"] == Side.SELL.value
    reports["index"] = events["request"] - 1
    return reports


def time_ours(calls: list[Rows], book: str) -> tuple[float, int]:
    """Return the seconds taken, Python's share included, and the number of events."""
    process = Engine(accounts=(), book=book).process
    count = 0
    start = time.perf_counter()
    for call in calls:
        count += len(process(call, copy=False))
    return time.perf_counter() - start, count


def published_hash(reports: Rows) -> str:
    """Hash reports as the benchmark does: as text, in the order of their commands and types."""
    reports = reports.take(np.lexsort((reports["type"], reports["index"])))
    lines = np.full(len(reports), "", object)
    for kind, fields in HASHED_FIELDS.items():
        chosen = reports["type"] == kind.value
        template = ",".join(["%d"] * (2 + len(fields)))
        rows = reports.compress(chosen)[["type", "index", *fields]].tolist()
        lines[chosen] = [template % row for row in rows]
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def compare(path: str, peers: list[Peer], book: str, tick: str, rounds: int) -> dict[str, Any]:
    """Check that every engine gives the same events for a file, and then time them in turns."""
    calls, messages = load(path, tick)
    reports = our_reports(calls, book)
    make_ids_dense(messages, reports)
    expected = published_hash(reports)
    for peer in peers:
        _, count, ring = peer.run(messages, 1 << len(reports).bit_length())
        if count != len(reports) or published_hash(ring[:count]) != expected:
            raise TwinbookError(
                f"{path}: the {count} events of {peer.name} are not twinbook's {len(reports)}"
            )
    ours: list[float] = []
    theirs: dict[str, list[float]] = {peer.name: [] for peer in peers}
    for _ in range(rounds):
        seconds, count = time_ours(calls, book)
        ours.append(len(messages) / seconds)
        counts = [count - (sum(map(len, calls)) - len(messages)) // 2]  # less the market's set-up
        for peer in peers:
            seconds, count, _ = peer.run(messages)
            theirs[peer.name].append(len(messages) / seconds)
            counts.append(count)
        if set(counts) != {len(reports)}:
            raise TwinbookError(f"{path}: timed runs gave {counts} events, not {len(reports)}")
    rate = statistics.median(ours)
    medians = {name: statistics.median(rates) for name, rates in theirs.items()}
    return {
        "file": path,
        "book": book,
        "commands": len(messages),
        "hash": expected,
        "commands_per_second": round(rate),
        "peers": [
            {"peer": name, "commands_per_second": round(median), "ratio": round(rate / median, 3)}
            for name, median in medians.items()
        ],
    }


def describe(result: dict[str, Any]) -> str:
    """Put one file's result in a few lines."""
    lines = [
        f"{result['file']}: {result['commands']:,} commands, hash {result['hash']}",
        f"  {result['commands_per_second'] / 1e6:6.2f} M/s  twinbook ({result['book']})",
    ]
    for peer in result["peers"]:
        rate = peer["commands_per_second"] / 1e6
        lines.append(f"  {rate:6.2f} M/s  {peer['peer']}: twinbook is {peer['ratio']:.2f}x as fast")
    return "\n".join(lines)


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="order files of one book")
    parser.add_argument("--peer", action="append", type=Path, default=[], help="may be repeated")
    parser.add_argument("--book", choices=BOOKS, default=DEFAULT_BOOK)
    parser.add_argument("--tick", default="0.01", help="of the prices in a text file")
    parser.add_argument("--rounds", type=int, default=7, help="timed runs of each engine")
    parser.add_argument("--json", action="store_true", help="print one object for each file")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    try:
        peers = [Peer(path) for path in arguments.peer]
        for path in arguments.files:
            result = compare(path, peers, arguments.book, arguments.tick, arguments.rounds)
            print(json.dumps(result) if arguments.json else describe(result), flush=True)
    except (TwinbookError, OSError) as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
