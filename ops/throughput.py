"""How many commands a second a scratch pair answers, with one client sending flat out."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np

from twinbook.engine.catalog import Catalog
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.layout import Rows
from twinbook.engine.records import VENUE
from twinbook.ops.drill.verdict import Prints
from twinbook.ops.scratch import PATIENCE_S, ScratchVenue
from twinbook.snapshot.data_folder import DataFolder


def measure_pair(
    catalog: Catalog, batches: list[Rows], durability: str
) -> dict[str, int | float | str]:
    """Return the figures, having checked the events. The catalog's first account is `trader`."""
    if not batches or not catalog.instruments:
        raise InputError("there is nothing to time; give a file of orders, and not a pipe")
    with (
        tempfile.TemporaryDirectory(prefix="twinbook-") as folder,
        ScratchVenue(Path(folder), catalog.instruments) as pair,
    ):
        pair.set_durability(durability)
        names = [json.dumps(name, ensure_ascii=False) for name in catalog.accounts[1:]]
        entries = (
            f'[[accounts]]\nname = {name}\nkey_file = "{n}.key"' for n, name in enumerate(names)
        )
        pair.edit("", "\n".join(entries))
        pair.start("a", "b")
        _, standby = pair.wait_until_paired()
        seconds, prints = _send(pair, batches)
        if any(each.epoch != 1 or not each.in_sync for each in pair.wait_until_level()):
            raise TwinbookError("the pair did not stay in sync, so the figure would mislead")
        verdict = prints.judge(Prints.of_journal(DataFolder(pair.folder / standby)))
    if not verdict.clean:
        raise TwinbookError(f"the client's events are not the journal's: {verdict}")
    return {
        "commands_per_second": round(prints.last_answered / seconds),
        "commands": prints.last_answered,
        "events": verdict.events,
        "seconds": round(seconds, 3),
        "durability": durability,
    }


def _send(pair: ScratchVenue, batches: list[Rows]) -> tuple[float, Prints]:
    prints, received = Prints(), []
    with pair.venue.connect_as_operator(timeout_s=PATIENCE_S) as client:
        began, firsts = time.perf_counter(), []
        for batch in batches:
            firsts.append(client.last_request + 1)
            client.send(batch)
            received.append(client.receive())
        client.wait()
        received.append(client.receive())
        seconds = time.perf_counter() - began
    for batch, first in zip(batches, firsts, strict=True):
        prints.add_commands(batch, first)
    for events in received:
        prints.add_events(np.compress(events["sender"] != VENUE, events))
    return seconds, prints
