"""A trading program for a release's own interpreter path, which uses only its public API.

    python old_client.py VENUE_TOML FOLDER

It trades until its standard input ends. It appends the records that it sends to FOLDER/sent and
those that it receives to FOLDER/seen, and decodes each, which fails on one that it does not know.
"""

import select
import sys
from pathlib import Path

import numpy as np

import twinbook

ORDERS_PER_BATCH = 50
PAUSE_S = 0.01


def next_batch(random, first_id):
    orders = np.zeros(ORDERS_PER_BATCH, twinbook.COMMAND_DTYPE)
    orders["id"] = first_id + np.arange(ORDERS_PER_BATCH)
    orders["side"] = random.integers(1, 3, ORDERS_PER_BATCH)
    orders["price"] = random.integers(998, 1003, ORDERS_PER_BATCH)
    orders["qty"] = random.integers(1, 9, ORDERS_PER_BATCH)
    return orders


def trade(config, folder):
    random = np.random.default_rng(0)
    with (
        twinbook.connect(config, timeout_s=120) as client,
        (folder / "sent").open("wb", buffering=0) as sent,
        (folder / "seen").open("wb", buffering=0) as seen,
    ):
        while not select.select([sys.stdin], [], [], PAUSE_S)[0]:
            batch = next_batch(random, client.last_request + 1)
            sent.write(batch.tobytes())
            events = client.process(batch)
            client.decode(events)
            seen.write(events.tobytes())
        print(client.sender)


if __name__ == "__main__":
    trade(sys.argv[1], Path(sys.argv[2]))
