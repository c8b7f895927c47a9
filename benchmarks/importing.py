"""A benchmark of `twinbook import` for each format, as a whole process, at two sizes.

    python benchmarks/importing.py --messages 5000000

The book has ten levels a side and a steady size, so the larger file should need no more memory.
"""

import argparse
import itertools
import os
import random
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import databento_dbn as dbn

TWINBOOK = [sys.executable, "-m", "twinbook"]
KIB_PER_UNIT = 1 / 1024 if sys.platform == "darwin" else 1  # of ru_maxrss
LEVELS, QUEUE, SIZE, MID = 10, 50, 100, 1_000_000
MIDNIGHT, OPEN = 1_340_251_200 * 10**9, 34_200 * 10**9
ADD, DELETE, EXECUTE = 1, 3, 4  # as LOBSTER numbers them
MESSAGES, BOOK = "A_2012-06-21_message_10.csv", "A_2012-06-21_orderbook_10.csv"
ITCH, MBO = "06212012.itch", "a.dbn"


def flow() -> Iterator[tuple[int, int, int, int, str]]:
    """Yield each message's kind, id, direction and price, and the book after it."""
    draw, ids = random.Random(0), itertools.count(1)
    queues: list[list[int]] = [[] for _ in range(2 * LEVELS)]  # asks and bids in turn, best first
    cells = ["9999999999,0", "-9999999999,0"] * LEVELS
    for step in itertools.count():
        level = step if step < len(queues) else draw.randrange(len(queues))
        queue, direction = queues[level], 1 if level % 2 else -1
        price = MID - direction * 100 * (1 + level // 2)
        if len(queue) <= 1 + draw.randrange(2 * QUEUE):
            kind, order = ADD, next(ids)
            queue.append(order)
        elif level < 2:
            kind, order = EXECUTE, queue.pop(0)
        else:
            kind, order = DELETE, queue.pop(draw.randrange(len(queue)))
        cells[level] = f"{price},{SIZE * len(queue)}"
        yield kind, order, direction, price, ",".join(cells)


def write_files(folder: Path, count: int) -> None:
    """Write the same flow in every format."""
    with ExitStack() as cleanup:
        names = MESSAGES, BOOK, ITCH, MBO
        messages, book, itch, mbo = (cleanup.enter_context((folder / n).open("wb")) for n in names)
        types = {"stype_in": dbn.SType.RAW_SYMBOL, "stype_out": dbn.SType.INSTRUMENT_ID}
        mbo.write(dbn.Metadata("XNAS.ITCH", MIDNIGHT, schema=dbn.Schema.MBO, **types).encode())
        for index, (kind, order, direction, price, line) in zip(range(count), flow(), strict=False):
            time, is_buy = OPEN + 1000 * index, direction > 0
            seconds = f"{time // 10**9}.{time % 10**9:09}"
            messages.write(f"{seconds},{kind},{order},{SIZE},{price},{direction}\n".encode())
            book.write(f"{line}\n".encode())
            body = b"\0\1\0\0" + time.to_bytes(6) + order.to_bytes(8)
            if kind == ADD:
                side = b"B" if is_buy else b"S"
                body = b"A" + body + struct.pack(">cI8sI", side, SIZE, b"A".ljust(8), price)
            else:
                body = b"D" + body if kind == DELETE else b"E" + body + struct.pack(">IQ", SIZE, 0)
            itch.write(len(body).to_bytes(2) + body)
            for action in {ADD: b"A", DELETE: b"C", EXECUTE: b"TFC"}[kind]:
                side = b"B" if is_buy != (action == ord("T")) else b"A"
                fields = MIDNIGHT + time, order, price * 10**5, SIZE, action, side, MIDNIGHT + time
                mbo.write(struct.pack("<BBHIQQqIxxBcQ8x", 14, 0xA0, 2, 1, *fields))


def run_import(*arguments: str | Path) -> tuple[float, float]:
    """Return the seconds of processor time that `import` took and its peak memory in MiB."""
    process = subprocess.Popen([*TWINBOOK, "import", *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"import failed on {arguments[0]}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * KIB_PER_UNIT / 1024


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--messages", type=int, default=5_000_000, help="in the larger file")
    largest = parser.parse_args().messages
    cases = {
        "LOBSTER with its book": [MESSAGES],
        "LOBSTER alone": [MESSAGES, "--no-orderbook"],
        "ITCH": [ITCH],
        "Databento": [MBO],
    }
    with tempfile.TemporaryDirectory(prefix="twinbook-") as name:
        folder = Path(name)
        for count in (largest // 10, largest):
            write_files(folder, count)
            for case, (file, *options) in cases.items():
                arguments = folder / file, folder / "orders.csv", *options
                if count < largest:
                    run_import(*arguments)  # compiles, if need be
                seconds, memory = run_import(*arguments)
                figures = f"{seconds:6.2f} s  {count / seconds:>10,.0f} a second  {memory:4.0f} MiB"
                print(f"{case:<22}{count:>11,} messages  {figures}", flush=True)


if __name__ == "__main__":
    main()
