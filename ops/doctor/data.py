"""The check that the data folders are this venue's, and in a format that this release reads."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from types import ModuleType
from uuid import UUID

from twinbook.gateway.fix import store as fix_store
from twinbook.gateway.upstream import file_of
from twinbook.gateway.web import store as web_store
from twinbook.gateway.web.history import store as history_store
from twinbook.journal.disk import Folder
from twinbook.journal.segments import JournalError
from twinbook.ops.doctor.target import Finding, Target, fail, ok
from twinbook.replication.storage.identity import NewerNodeFile, read_node_file

MOVE = "move that away, or correct `data` or `id` in venue.toml"
UPGRADE = "install the release that wrote it"


def check_data(target: Target) -> Iterator[Finding]:
    """Read each folder's identity and format version, and change nothing."""
    yield from [*_of_nodes(target), *_of_gateways(target)] or [
        ok("no data here is another venue's, or a newer release's")
    ]


def _of_nodes(target: Target) -> Iterator[Finding]:
    for node in target.local_nodes:
        try:
            read_node_file(Folder(node.data), target.settings.partition_of_node(node.name).id)
        except NewerNodeFile as error:
            yield fail(str(error), UPGRADE)
        except JournalError as error:
            yield fail(str(error), MOVE)


def _of_gateways(target: Target) -> Iterator[Finding]:
    settings = target.settings
    for gateway in target.local_gateways:
        yield from _of_store(fix_store, gateway.data / fix_store.FILE_NAME, settings.id)
        for pair in settings.partitions:
            for kind in (web_store, history_store):
                path = file_of(pair.partition, gateway.data / kind.FILE_NAME)
                yield from _of_store(kind, path, pair.id)


def _of_store(kind: ModuleType, path: Path, venue: UUID) -> Iterator[Finding]:
    """Check a gateway's store.

    `immutable` takes no lock and reads no log, so a store that is new or busy may go unchecked.
    """
    address = f"{path.absolute().as_uri()}?mode=ro&immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > kind.FORMAT_VERSION:
            yield fail(f"{path} is from a newer twinbook", UPGRADE)
        elif database.execute(kind.VENUE_QUERY).fetchone() not in (None, (venue.bytes,)):
            yield fail(f"{path} belongs to another venue", MOVE)
