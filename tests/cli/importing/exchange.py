"""Exchange data in each format, written from the formats' descriptions, and its import."""

import csv
import io
import struct
from collections import defaultdict
from datetime import date
from types import SimpleNamespace
from typing import NamedTuple

from tests.command_line import run_here
from tests.journal.journals import Recorder
from twinbook.engine.records import EventKind

LOBSTER_NAME = "ACME_2012-06-21_34200000_57600000_message_10.csv"
MIDNIGHT = 1_340_251_200 * 10**9  # of that day in New York
OPEN = 34_200 * 10**9


class Change(NamedTuple):
    """A change to a book: A adds, X reduces, D deletes and E executes. Prices are in cents."""

    kind: str
    id: int
    side: str
    qty: int
    price: int
    time: int = OPEN
    symbol: str = "ACME"


def engine_day(folder, seed, commands=1500):
    """Run random flow, and return its ITCH file, the changes in that, and the engine's trades."""
    node = Recorder(folder / "node", 2**22)
    node.trade(commands, frame_commands=3, seed=seed)
    run_here("itch", node.path, path := folder / "20120621.itch")
    trades = [
        (("ACME", "BOLT")[instrument], price * (1, 25)[instrument], qty)
        for events in node.events
        for instrument, price, qty in events[events["kind"] == EventKind.TRADE][
            ["instrument", "price", "qty"]
        ].tolist()
    ]
    return path, list(changes_in(path.read_bytes())), trades


def changes_in(data):
    orders, position = {}, 0
    while position < len(data):
        end = position + 2 + int.from_bytes(data[position : position + 2])
        message, position = data[position + 2 : end], end
        kind, time = chr(message[0]), int.from_bytes(message[5:11])
        if kind == "A":
            id, side, qty, symbol, price = struct.unpack_from(">QcI8sI", message, 11)
            orders[id] = Change(
                kind, id, side.decode(), qty, price // 100, time, symbol.decode().strip()
            )
            yield orders[id]
        elif kind in "EXD":
            order = orders[int.from_bytes(message[11:19])]
            qty = order.qty if kind == "D" else int.from_bytes(message[19:23])
            orders[order.id] = order._replace(qty=order.qty - qty)
            yield order._replace(kind=kind, qty=qty, time=time)


def executions(changes):
    return [(each.symbol, each.id, each.price, each.qty) for each in changes if each.kind == "E"]


def lobster_line(change):
    kind, side = " AXDE".index(change.kind), 1 if change.side == "B" else -1
    seconds = f"{change.time // 10**9}.{change.time % 10**9:09}"
    return f"{seconds},{kind},{change.id},{change.qty},{100 * change.price},{side}\n"


def write_lobster(folder, changes, levels=None, start=0):
    """Write the changes from `start` that touch the best `levels`, and with those the book file."""
    sizes, shown, kept, books = defaultdict(int), None, [], []
    for index, change in enumerate(changes):
        sizes[change.side, change.price] += change.qty if change.kind == "A" else -change.qty
        before, shown = shown, _book_line(sizes, levels) if levels else index
        if index >= start and shown != before:
            kept.append(change)
            books.append(shown)
    (path := folder / LOBSTER_NAME).write_text("".join(map(lobster_line, kept)))
    if levels:
        book_of(path).write_text("".join(books))
    return path, kept


def book_of(path):
    return path.with_name(path.name.replace("message", "orderbook"))


def _book_line(sizes, levels):
    sides = []
    for side, sign in (("S", 1), ("B", -1)):
        ranks = sorted(
            sign * price for (each, price), size in sizes.items() if each == side and size
        )
        cells = [f"{100 * sign * rank},{sizes[side, sign * rank]}" for rank in ranks]
        sides.append((cells + [f"{sign * 9_999_999_999},0"] * levels)[:levels])
    return ",".join(f"{ask},{bid}" for ask, bid in zip(*sides, strict=True)) + "\n"


def itch(kind, layout, *fields, locate=1, time=OPEN):
    body = kind.encode() + struct.pack(">HH", locate, 0) + time.to_bytes(6)
    body += struct.pack(">" + layout, *fields)
    return len(body).to_bytes(2) + body


def itch_add(id, side, qty, cents, symbol="ACME", **head):
    fields = id, side.encode(), qty, symbol.ljust(8).encode(), round(100 * cents)
    return itch("A", "QcI8sI", *fields, **head)


def mbo(action, id=0, side="N", qty=0, cents=0, time=OPEN, instrument=1, flags=0, publisher=2):
    time += MIDNIGHT
    head = struct.pack("<BBHIQ", 14, 0xA0, publisher, instrument, time)
    order = struct.pack("<QqIBB", id, round(cents * 10**7), qty, flags, 0)
    return head + order + (action + side).encode() + struct.pack("<QiI", time, 0, 0)


def dbn(records, schema="mbo"):
    import databento_dbn as library

    days = {"start_date": date(2012, 6, 21), "end_date": date(2012, 6, 23)}
    mappings = [
        SimpleNamespace(raw_symbol=name, intervals=[SimpleNamespace(symbol=str(number), **days)])
        for number, name in enumerate(["ACME", "BOLT"], 1)
    ]
    metadata = library.Metadata(
        dataset="XNAS.ITCH",
        start=MIDNIGHT,
        stype_in=library.SType.RAW_SYMBOL,
        stype_out=library.SType.INSTRUMENT_ID,
        schema=library.Schema(schema),
        mappings=mappings,
    )
    return metadata.encode() + b"".join(records)


def mbo_records(changes):
    for change in changes:
        side, taker = "BA" if change.side == "B" else "AB"
        rest = change.qty, change.price, change.time, 1 + (change.symbol == "BOLT")
        if change.kind == "E":
            yield mbo("T", 0, taker, *rest)
            yield mbo("F", change.id, side, *rest)
        yield mbo("A" if change.kind == "A" else "C", change.id, side, *rest)


def imported(path, *options):
    """Import a file with a check, and return what was said and the order file."""
    out = path.with_name("orders.csv")
    return run_here("import", path, out, "--check", *options).stdout, out


def commands_in(out):
    """Return each row of an order file without its time, symbol and empty cells."""
    rows = csv.DictReader(io.StringIO(out.read_text()))
    columns = ("action", "id", "side", "price", "qty", "tif")
    return [" ".join(filter(None, map(row.get, columns))) for row in rows]


def matched_trades(out):
    events = run_here("match", out, "--format", "csv").rows
    assert not [row for row in events if "rejected" in row["event"]]
    return [
        (row["symbol"], int(row["maker_id"]), int(row["price"].replace(".", "")), int(row["qty"]))
        for row in events
        if row["event"] == "trade"
    ]


def refusal(path, *options):
    """Return the error for a file, having made sure that it left nothing behind."""
    before = set(path.parent.iterdir())
    error = run_here("import", path, path.with_name("refused.csv"), *options, status=2).stderr
    assert set(path.parent.iterdir()) == before
    return error
