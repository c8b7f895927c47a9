"""The gateway's service that learns from the nodes which keys are revoked."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

from twinbook.gateway.client.admin import AdminConnection
from twinbook.ops.settings.security import dialling_context
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.access.key_file import KeyFile
from twinbook.replication.access.revocations import Revoked
from twinbook.replication.messages.keys import AskKeys, KnownKeys
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.driver import Driver

INTERVAL_S = 0.5
TIMEOUT_S = 2.0
AFTER_REFUSAL_S = 10.0  # a node of release 0.1.0 refuses the request


@dataclass
class _Node:
    name: str
    venue: bytes
    connection: AdminConnection | None = None
    revoked_count: int = 0
    due_at: float = 0.0


class RevocationPoller:
    """The poller of every node's revocations, so that an old `keys.json` here lets nobody in."""

    def __init__(self, settings: VenueSettings, operator_key: str, keys: KeyFile) -> None:
        addresses = {node.name: node.clients for node in settings.nodes}
        self._driver = Driver(addresses, dialling_context(settings))
        self._nodes = [_Node(name, settings.partition_of_node(name).id.bytes) for name in addresses]
        self._operator_key = operator_key
        self._keys = keys

    def poll(self) -> None:
        """Ask the nodes once, on this thread, as a gateway does before it listens."""
        self._keys.learn(self._ask_all())

    async def run(self) -> None:
        """Poll until cancelled."""
        loop = asyncio.get_running_loop()
        with closing(self._driver.reactor), ThreadPoolExecutor(1, "revocations") as thread:
            while True:
                await asyncio.sleep(INTERVAL_S)
                self._keys.refresh()
                self._keys.learn(await loop.run_in_executor(thread, self._ask_all))

    def _ask_all(self) -> Revoked:
        """Return the ids from each node that has more than at its last answer."""
        began, found = time.monotonic(), set[str]()
        waiting = [node for node in self._nodes if node.due_at <= began]
        for node in waiting:
            if node.connection is None:
                env, key = self._driver.env, self._operator_key
                node.connection, node.revoked_count = (
                    AdminConnection(env, node.name, node.venue, key),
                    0,
                )
            node.connection.send(AskKeys(node.revoked_count))
        while waiting and time.monotonic() - began < TIMEOUT_S:
            self._driver.turn()
            waiting = [node for node in waiting if not self._receive(node, found)]
        for node in waiting:
            self._disconnect(node)
        return frozenset(found)

    def _receive(self, node: _Node, found: set[str]) -> bool:
        """Add a node's answer to `found`, and return whether the wait for it is over."""
        assert node.connection
        try:
            if answer := node.connection.receive(KnownKeys):
                found |= (ids := answer.revocations.ids)
                node.revoked_count = len(ids) or node.revoked_count
                return True
            if not node.connection.link.ended:
                return False
        except ProtocolError:
            node.due_at = time.monotonic() + AFTER_REFUSAL_S
        self._disconnect(node)
        return True

    def _disconnect(self, node: _Node) -> None:
        if node.connection:
            node.connection.link.close()
            node.connection = None
