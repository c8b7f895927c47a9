"""The poller of one node, over an admin connection that is made again whenever it ends."""

import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from twinbook.gateway.client.admin import AdminConnection
from twinbook.replication.messages.admin import AskVitals, Vitals
from twinbook.replication.telemetry.histogram import Histogram
from twinbook.replication.telemetry.timeline import Moment
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.environment import Environment

TIMEOUT_S = 2.0


class NodeAddress(NamedTuple):
    """A node's name, partition and address."""

    partition: str
    name: str
    address: Address
    venue: bytes
    replica: bool = False  # as the settings have it


class Rates(NamedTuple):
    """A node's rates and latencies between its last two answers."""

    released_per_second: float = 0.0
    trades_per_second: float = 0.0
    rejects_per_second: float = 0.0
    latency: Histogram = Histogram()
    syncs: Histogram = Histogram()

    @classmethod
    def between(cls, then: Vitals, now: Vitals, seconds: float) -> "Rates":
        """Compare two answers of one run."""
        latency = now.latency.since(then.latency)
        before, after = (sum(count for _, count in each.rejects) for each in (then, now))
        counts = (sum(latency.counts), now.trades - then.trades, after - before)
        released, trades, rejects = (count / seconds for count in counts)
        return cls(released, trades, rejects, latency, now.syncs.since(then.syncs))


class NodePoller:
    """The poller of one node's vitals and timeline.

    `vitals` is None while the node is down, and `error` then says why.
    """

    def __init__(self, node: NodeAddress, env: Environment, keys: Sequence[str]) -> None:
        """When the node refuses one of `keys`, as 0.1.0 does a read-only key, the next is tried."""
        self.node = node
        self.vitals: Vitals | None = None
        self.rates = Rates()
        self.error = "it has not answered yet"
        self.is_waiting = False
        self._env = env
        self._keys = deque(keys)
        self._connection: AdminConnection | None = None
        self._asked_at = self._answered_at = 0.0
        self._last_entry_number = 0
        self._new_entries: list[Moment] = []

    def ask(self) -> None:
        """Ask for the node's vitals, unless the last request is unanswered."""
        if self.is_waiting:
            return
        self.is_waiting, self._asked_at = True, time.monotonic()
        if self._connection is None:
            self._connection = AdminConnection(
                self._env, self.node.name, self.node.venue, self._keys[0]
            )
        self._connection.send(AskVitals(self._last_entry_number))

    def step(self) -> None:
        """Deal with all that has arrived."""
        if (connection := self._connection) is None:
            return
        try:
            while vitals := connection.receive(Vitals):
                self._take(vitals)
        except ProtocolError as error:
            self._keys.rotate(-1)
            self._disconnect(connection, str(error))
            return
        if connection.link.ended:
            self._disconnect(connection, connection.link.cause)
        elif self.is_waiting and time.monotonic() - self._asked_at > TIMEOUT_S:
            self._disconnect(connection, "it does not answer")

    def take_entries(self) -> list[Moment]:
        """Return the new timeline entries. After a lost connection, some come a second time."""
        entries, self._new_entries = self._new_entries, []
        return entries

    def _take(self, vitals: Vitals) -> None:
        now = time.monotonic()
        if self.vitals and now > self._answered_at:
            self.rates = Rates.between(self.vitals, vitals, now - self._answered_at)
        self.vitals, self._answered_at, self.is_waiting, self.error = vitals, now, False, ""
        if vitals.story:
            self._new_entries += vitals.story
            self._last_entry_number = vitals.story[-1].number

    def _disconnect(self, connection: AdminConnection, why: str) -> None:
        connection.link.close()
        if self.vitals:
            self._new_entries.append(Moment(0, time.time_ns(), "error", "down", f"is down: {why}"))
        self._connection, self.vitals, self.rates, self.is_waiting = None, None, Rates(), False
        self.error, self._last_entry_number = f"{self.node.address}: {why}", 0
