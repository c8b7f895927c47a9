"""Benchmarks of a scratch venue with one client: throughput and latency, beside baselines."""

import json
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.matcher import DEFAULT_BOOK
from twinbook.engine.model.batches import count_commands, join_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.times import SECOND
from twinbook.engine.records import VENUE, EventKind
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.ops.bench import baselines, latency
from twinbook.ops.bench.histogram import Histogram
from twinbook.ops.harness.reconciliation import Fingerprints, Reconciliation
from twinbook.ops.harness.scratch_venue import TIMEOUT_S, ScratchVenue
from twinbook.replication.messages.client import MAX_RECORDS
from twinbook.replication.roles.primary import FRAMES_IN_FLIGHT
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore

_CHANGES = [EventKind.ACCEPTED, EventKind.TRADE, EventKind.CANCELLED, EventKind.MODIFIED]
ROUND_TRIPS = 5000
TURNS = 5
MAX_SYNC_BYTES = FRAMES_IN_FLIGHT * MAX_RECORDS * baselines.COMMAND_BYTES  # covered by one sync

Figures = dict[str, int | float | str]
Load = Callable[[Client, Path], tuple[Figures, list[Rows]]]
"""A function that sends all the batches, given a scratch folder, and returns figures and events."""


class _Run(NamedTuple):
    commands: int
    answers: list[Rows]
    catalog: Catalog


@contextmanager
def scratch_pair(
    catalog: Catalog, batches: list[Rows], durability: str, partitions: int = 1, settings: str = ""
) -> Iterator[ScratchVenue]:
    """Run a venue in the temporary folder. The catalog's first account is `trader`."""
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
        pair.edit("", "\n".join([*entries, settings]))
        pair.start(*pair.nodes)
        pair.wait_until_paired()
        yield pair


def measure_pair(
    catalog: Catalog, batches: list[Rows], durability: str, partitions: int = 1
) -> Figures:
    """Send flat out. The baseline is two processes that only write and sync as many bytes."""

    def load(client: Client, folder: Path) -> tuple[Figures, list[Rows]]:
        baseline_s = baselines.write_and_sync_s(
            folder, sum(each.nbytes for each in batches), MAX_SYNC_BYTES
        )
        received, began = [], time.perf_counter()
        for batch in batches:
            client.send(batch)
            received.append(client.receive())
        client.wait()
        received.append(client.receive())
        seconds = time.perf_counter() - began
        return {
            "commands_per_second": round(client.last_request / seconds),
            "floor_per_second": round(client.last_request / baseline_s),
            "ratio_to_floor": round(baseline_s / seconds, 2),
            "seconds": round(seconds, 3),
        }, received

    return _measure(catalog, batches, durability, partitions, load)


def measure_at_rate(
    catalog: Catalog, batches: list[Rows], durability: str, partitions: int, rate: int
) -> Figures:
    """Offer a steady load, and time each command from when it was due."""

    def load(client: Client, _: Path) -> tuple[Figures, list[Rows]]:
        commands, began = join_commands(batches), time.perf_counter()
        histogram, received = latency.open_loop(client, commands, rate)
        achieved = round(client.last_request / (time.perf_counter() - began))
        rates: Figures = {"commands_per_second": achieved, "offered_per_second": rate}
        return rates | histogram.figures("latency", "us"), received

    return _measure(catalog, batches, durability, partitions, load)


def measure_one_by_one(
    catalog: Catalog, batches: list[Rows], durability: str, partitions: int
) -> Figures:
    """Keep one of the first commands in flight, in turns with a bare relay of the same hops."""
    commands = latency.split_commands(join_commands(batches), ROUND_TRIPS)

    def load(client: Client, folder: Path) -> tuple[Figures, list[Rows]]:
        ours, baseline, received = Histogram(), Histogram(), []
        for turn in range(TURNS):
            some = commands[turn * len(commands) // TURNS : (turn + 1) * len(commands) // TURNS]
            baselines.relay(folder, len(some), durability == "disk", baseline)
            received += latency.one_by_one(client, some, ours)
        return {
            "commands_per_second": round(SECOND / ours.percentile(50)),
            **ours.figures("latency", "us"),
            "relay_p50_us": round(baseline.percentile(50) / 1000),
            "ratio_to_relay": round(ours.percentile(50) / baseline.percentile(50), 2),
        }, received

    return _measure(catalog, commands, durability, partitions, load)


def _measure(
    catalog: Catalog, batches: list[Rows], durability: str, partitions: int, load: Load
) -> Figures:
    """Return a load's figures, having checked its events against the standbys' journals."""
    with scratch_pair(catalog, batches, durability, partitions) as pair:
        names = [each.partition for each in pair.venue.settings.partitions]
        folders = [DataFolder(pair.folder / pair.wait_until_paired(name)[1]) for name in names]
        with pair.venue.connect_as_operator(timeout_s=TIMEOUT_S) as client:
            figures, received = load(client, pair.folder)
        answers = [np.compress(events["sender"] != VENUE, events) for events in received]
        run = _Run(client.last_request, answers, client.catalog)
        if any(each.epoch != 1 or not each.in_sync for each in pair.wait_until_caught_up()):
            raise TwinbookError("a pair did not stay in sync, so the figure would mislead")
        result = (
            _reconcile_partitions(run, folders)
            if partitions > 1
            else _reconcile(run, batches, folders[0])
        )
    if not result.is_exact:
        raise TwinbookError(f"the client's events are not the journal's: {result}")
    counts: Figures = {"commands": run.commands, "events": result.events}
    return figures | counts | {"durability": durability, "partitions": partitions}


def _reconcile(run: _Run, batches: list[Rows], folder: DataFolder) -> Reconciliation:
    fingerprints, first = Fingerprints(), 1
    for batch in batches:
        fingerprints.add_commands(batch, first)
        first += count_commands(batch)
    for events in run.answers:
        fingerprints.add_events(events)
    return fingerprints.reconcile(Fingerprints.of_journal(folder))


def _reconcile_partitions(run: _Run, folders: list[DataFolder]) -> Reconciliation:
    """Check that each request has an answer, and each partition's changes are its journal's."""
    answered = np.zeros(run.commands + 1, bool)
    for events in run.answers:
        answered[events["request"]] = True
    result = Reconciliation(run.commands, 0, run.commands - int(answered[1:].sum()), 0, 0)
    for index, folder in enumerate(folders):
        seen, expected = Fingerprints(), Fingerprints()
        for events in run.answers:
            seen.add_events(_changes(np.compress(events["partition"] == index, events)))
        machine, cursor = restore(folder.journal, folder.snapshots, DEFAULT_BOOK, at_most=0)
        numbers: list[int] = []
        for frame in cursor:
            changes = _changes(machine.apply(frame))
            listed = machine.matcher.catalog.instruments[len(numbers) :]
            numbers += [run.catalog.instrument_number(each.symbol) for each in listed]
            changes["instrument"] = np.array(numbers, np.int32)[changes["instrument"]]
            expected.add_events(changes)
        result += seen.reconcile(expected)
    return result


def _changes(events: Rows) -> Rows:
    """Return the events that changed an order, less what a partitioned client numbers afresh."""
    changes = np.compress((events["sender"] != VENUE) & np.isin(events["kind"], _CHANGES), events)
    changes["sender"] = changes["request"] = changes["partition"] = 0
    return changes
