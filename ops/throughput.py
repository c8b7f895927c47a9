"""How many commands a second a scratch venue answers, with one client sending flat out."""

import json
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from twinbook.engine.catalog import Catalog
from twinbook.engine.commands import count_commands
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.layout import Rows
from twinbook.engine.matcher import DEFAULT_BOOK
from twinbook.engine.records import VENUE, EventKind
from twinbook.ops.drill.verdict import Prints, Verdict
from twinbook.ops.scratch import PATIENCE_S, ScratchVenue
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore

_CHANGES = [EventKind.ACCEPTED, EventKind.TRADE, EventKind.CANCELLED, EventKind.MODIFIED]


class _Run(NamedTuple):
    seconds: float
    commands: int
    answers: list[Rows]
    catalog: Catalog


def measure_pair(
    catalog: Catalog, batches: list[Rows], durability: str, partitions: int = 1
) -> dict[str, int | float | str]:
    """Return the figures, having checked the events. The catalog's first account is `trader`."""
    if not batches or not catalog.instruments:
        raise InputError("there is nothing to time; give a file of orders, and not a pipe")
    with (
        tempfile.TemporaryDirectory(prefix="twinbook-") as folder,
        ScratchVenue(Path(folder), catalog.instruments, partitions) as pair,
    ):
        pair.set_durability(durability)
        names = [json.dumps(name, ensure_ascii=False) for name in catalog.accounts[1:]]
        entries = (
            f'[[accounts]]\nname = {name}\nkey_file = "{n}.key"' for n, name in enumerate(names)
        )
        pair.edit("", "\n".join(entries))
        pair.start(*pair.nodes)
        standbys = [
            pair.wait_until_paired(each.partition)[1] for each in pair.venue.settings.partitions
        ]
        run = _send(pair, batches)
        if any(each.epoch != 1 or not each.in_sync for each in pair.wait_until_level()):
            raise TwinbookError("a pair did not stay in sync, so the figure would mislead")
        folders = [DataFolder(pair.folder / name) for name in standbys]
        verdict = (
            _judge_merged(run, folders) if partitions > 1 else _judge(run, batches, folders[0])
        )
    if not verdict.clean:
        raise TwinbookError(f"the client's events are not the journal's: {verdict}")
    return {
        "commands_per_second": round(run.commands / run.seconds),
        "commands": run.commands,
        "events": verdict.events,
        "seconds": round(run.seconds, 3),
        "durability": durability,
        "partitions": partitions,
    }


def _send(pair: ScratchVenue, batches: list[Rows]) -> _Run:
    received = []
    with pair.venue.connect_as_operator(timeout_s=PATIENCE_S) as client:
        began = time.perf_counter()
        for batch in batches:
            client.send(batch)
            received.append(client.receive())
        client.wait()
        received.append(client.receive())
        seconds = time.perf_counter() - began
    answers = [np.compress(events["sender"] != VENUE, events) for events in received]
    return _Run(seconds, client.last_request, answers, client.catalog)


def _judge(run: _Run, batches: list[Rows], folder: DataFolder) -> Verdict:
    prints, first = Prints(), 1
    for batch in batches:
        prints.add_commands(batch, first)
        first += count_commands(batch)
    for events in run.answers:
        prints.add_events(events)
    return prints.judge(Prints.of_journal(folder))


def _judge_merged(run: _Run, folders: list[DataFolder]) -> Verdict:
    """Every request must have an answer, and each partition's changes must be its journal's."""
    answered = np.zeros(run.commands + 1, bool)
    for events in run.answers:
        answered[events["request"]] = True
    verdict = Verdict(run.commands, 0, run.commands - int(answered[1:].sum()), 0, 0)
    for index, folder in enumerate(folders):
        seen, truth = Prints(), Prints()
        for events in run.answers:
            seen.add_events(_changes(np.compress(events["partition"] == index, events)))
        machine, cursor = restore(folder.journal, folder.snapshots, DEFAULT_BOOK, at_most=0)
        numbers: list[int] = []
        for frame in cursor:
            changes = _changes(machine.apply(frame))
            listed = machine.matcher.catalog.instruments[len(numbers) :]
            numbers += [run.catalog.instrument_number(each.symbol) for each in listed]
            changes["instrument"] = np.array(numbers, np.int32)[changes["instrument"]]
            truth.add_events(changes)
        verdict += seen.judge(truth)
    return verdict


def _changes(events: Rows) -> Rows:
    """Return the events that changed an order, less what a merged client numbers afresh."""
    changes = np.compress((events["sender"] != VENUE) & np.isin(events["kind"], _CHANGES), events)
    changes["sender"] = changes["request"] = changes["partition"] = 0
    return changes
