"""The earliest state that a shortened journal goes on from, as a gateway fetches it."""

import logging
import time

from twinbook.engine.errors import TwinbookError, Unavailable
from twinbook.engine.matcher import Matcher
from twinbook.gateway.client.admin import HANDSHAKE_TIMEOUT_S, AdminConnection
from twinbook.gateway.client.session import MESSAGE_LIMIT
from twinbook.journal.segments import list_segments
from twinbook.ops.audit.playback import Playback
from twinbook.ops.settings.security import dialling_context
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.messages.admin import EARLIEST, AskSnapshotItem, SnapshotItem
from twinbook.replication.transport.driver import Driver
from twinbook.snapshot import encoding
from twinbook.snapshot.data_folder import DataFolder

log = logging.getLogger("twinbook.gateway")

ITEM_TIMEOUT_S = 120.0  # before the first item, the node reads the whole snapshot to check it


def book_of(settings: VenueSettings) -> str:
    """Return the book for a partition's state: `pin` only if all its nodes have chosen that."""
    return "pin" if all(node.book == "pin" for node in settings.nodes) else "ladder"


def earliest_state(settings: VenueSettings, operator_key: str) -> Matcher | None:
    """Return the state of one partition, from its primary or else from a node's folder here."""
    failures = []
    for node in settings.nodes:
        driver = Driver({node.name: node.clients}, dialling_context(settings))
        try:
            connection = AdminConnection(driver.env, node.name, settings.id.bytes, operator_key)
            return encoding.load(_RemoteSnapshot(driver, connection).get, book_of(settings))[1]
        except TwinbookError as error:
            failures.append(f"{node.name}: {error}")
        finally:
            driver.reactor.close()
    log.warning("no node sends a snapshot (%s)", "; ".join(failures))
    return _local_state(settings)


class _RemoteSnapshot:
    """A node's earliest snapshot, whose items are fetched as they are looked up."""

    def __init__(self, driver: Driver, connection: AdminConnection) -> None:
        self._driver = driver
        self._connection = connection
        self._seq = EARLIEST

    def get(self, key: bytes) -> bytes | None:
        """Return an item, if the snapshot has it."""
        connection, link, began = self._connection, self._connection.link, time.monotonic()
        connection.send(AskSnapshotItem(self._seq, key))
        while not (item := connection.receive(SnapshotItem)):
            if link.ended:
                raise Unavailable(link.cause)
            limit_s = ITEM_TIMEOUT_S if connection.admitted else HANDSHAKE_TIMEOUT_S
            if time.monotonic() - began > limit_s:
                raise Unavailable("it does not answer")
            if connection.admitted:
                link.message_limit = MESSAGE_LIMIT
            self._driver.turn()
        self._seq = item.seq
        return bytes(item.data) or None


def _local_state(settings: VenueSettings) -> Matcher | None:
    """A node of release 0.1.0 sends no snapshot, but its folder may be on this host."""
    folders = [DataFolder(node.data) for node in settings.nodes]
    starts = {folder: min(list_segments(folder.journal), default=0) for folder in folders}
    shortest = max(folders, key=starts.__getitem__)
    try:
        return Playback(shortest, book_of(settings)).matcher if starts[shortest] else None
    except TwinbookError as error:
        log.warning("no node's folder here has a snapshot (%s)", error)
        return None
