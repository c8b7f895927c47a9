"""The filling of the tables from a copy of the journal, where the primary has pruned its own."""

import threading
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.engine.matcher import DEFAULT_BOOK
from twinbook.engine.records import Event
from twinbook.gateway.client.place import Place
from twinbook.ops.audit.folders import partition_folders
from twinbook.ops.audit.playback import END, Playback, StopPoint
from twinbook.ops.settings.venue import VenueSettings
from twinbook.ops.sink.database import Database
from twinbook.ops.sink.rows import RowMaker
from twinbook.ops.sink.writer import Writer
from twinbook.replication.messages.client import HASH_BYTES


def backfill(
    database: Database, partition: VenueSettings, path: Path, stopping: threading.Event
) -> None:
    """Write all that a backup or a data folder holds beyond the database's place."""
    folders, place = partition_folders([path]), database.place
    folder = folders.get(partition.partition) or folders.get("")
    playback = folder and Playback(folder, DEFAULT_BOOK, snapshot=place.seq)
    if not playback or playback.venue != partition.id.bytes:
        raise InputError(f"{path} holds no journal of {partition.title}")
    if playback.seq > place.seq:
        raise InputError(
            f"the database needs the commands after {place.seq}, but {path} begins only after"
            f" {playback.seq}; give an older backup first"
        )
    playback.skip(StopPoint(place.seq))
    if playback.seq < place.seq:
        return
    if place.seq and _frame_end(playback) != place:
        raise InputError(f"{path} holds another history than the database, at command {place.seq}")

    writer = Writer(database, RowMaker(partition.partition, playback.matcher.catalog), place.seq)
    while not stopping.is_set() and (events := playback.step(END)) is not None:
        _ = playback.matcher.catalog  # reading it adds the new listings and accounts
        writer.take(events.copy(), _frame_end(playback))
    writer.take(Event.zeros(0), _frame_end(playback), at_once=True)
    database.roll_back()  # any part of a frame


def _frame_end(playback: Playback) -> Place:
    return Place(playback.position.seq, playback.position.hash[:HASH_BYTES])
