"""A primary's server of its earliest snapshot, for a gateway whose place in the journal is gone.

The gateway asks for one item of the snapshot at a time, and a worker reads it. So the node holds a
chunk at most for each connection, and trading never waits.
"""

from contextlib import suppress

from twinbook.engine.errors import TwinbookError
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Disk
from twinbook.replication.messages.admin import EARLIEST, AskSnapshotItem, SnapshotItem
from twinbook.replication.roles.primary import Primary
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.environment import Environment, Steps, Worker, on_worker
from twinbook.replication.transport.handshake import Refusal, refuse
from twinbook.replication.transport.link import Link
from twinbook.snapshot.encoding import SnapshotDamage
from twinbook.snapshot.store import Snapshots

MAX_KEY_BYTES = 64


class SnapshotServer:
    """The handler of requests for the items of a released snapshot."""

    def __init__(self, env: Environment) -> None:
        self._env = env
        self._waiting: set[Link] = set()

    def handle(self, request: AskSnapshotItem, link: Link, primary: Primary) -> None:
        """Answer a request once a worker has read the item."""
        if link in self._waiting or link.backlog > 2**16:
            raise ProtocolError("a snapshot's items must be asked for one at a time")
        if not 0 < len(request.key) <= MAX_KEY_BYTES:
            raise ProtocolError(f"the key of a snapshot's item has 1 to {MAX_KEY_BYTES} bytes")
        self._waiting.add(link)
        self._env.start(self._answer(request, link, primary))

    def _answer(self, request: AskSnapshotItem, link: Link, primary: Primary) -> Steps[None]:
        journaled = primary.journaled
        source = (journaled.journal.disk, journaled.snapshots, primary.released)
        try:
            link.send((yield from on_worker(Worker.AUDIT, lambda: _read(request, *source))))
        except (TwinbookError, OSError, MemoryError) as error:
            refuse(link, error)
        self._waiting.remove(link)


def _read(
    request: AskSnapshotItem, disk: Disk, snapshots: Snapshots, released: int
) -> SnapshotItem:
    first = Cursor(disk).seq
    for seq in snapshots.seqs():
        if first <= seq <= released and request.seq in (seq, EARLIEST):
            with suppress(SnapshotDamage):
                return SnapshotItem(seq, snapshots.item(seq, request.key))
    which = "" if request.seq == EARLIEST else f" at command {request.seq}"
    raise Refusal(f"it has no sound snapshot{which} that its journal goes on from")
