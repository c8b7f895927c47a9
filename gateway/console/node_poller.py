"""One node, watched over a connection of the operator's that is made again whenever it ends."""

import time
from typing import NamedTuple

from twinbook.gateway.client.admin import AdminConnection
from twinbook.replication.messages.admin import AskVitals, Vitals
from twinbook.replication.telemetry.counters import Histogram
from twinbook.replication.telemetry.timeline import Moment
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.environment import Environment

PATIENCE_S = 2.0


class NodeAddress(NamedTuple):
    """Where a node is found."""

    partition: str
    name: str
    address: Address
    venue: bytes


class Rates(NamedTuple):
    """What a node did between its last two answers."""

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
    """`vitals` is None while the node is down, and `trouble` then says why."""

    def __init__(self, post: NodeAddress, env: Environment, operator_key: str) -> None:
        self.post = post
        self.vitals: Vitals | None = None
        self.pace = Rates()
        self.trouble = "it has not answered yet"
        self.is_waiting = False
        self._env = env
        self._key = operator_key
        self._connection: AdminConnection | None = None
        self._asked_at = self._answered_at = 0.0
        self._story_length = 0
        self._news: list[Moment] = []

    def ask(self) -> None:
        """Ask for the node's vitals, unless it still owes them."""
        if self.is_waiting:
            return
        self.is_waiting, self._asked_at = True, time.monotonic()
        if self._connection is None:
            self._connection = AdminConnection(
                self._env, self.post.name, self.post.venue, self._key
            )
        self._connection.send(AskVitals(self._story_length))

    def step(self) -> None:
        """Deal with all that has arrived."""
        if (connection := self._connection) is None:
            return
        try:
            while vitals := connection.receive(Vitals):
                self._take(vitals)
        except ProtocolError as error:
            self._lose(connection, str(error))
            return
        if connection.link.ended:
            self._lose(connection, connection.link.cause)
        elif self.is_waiting and time.monotonic() - self._asked_at > PATIENCE_S:
            self._lose(connection, "it does not answer")

    def take_news(self) -> list[Moment]:
        """Return the moments that have come. After a lost connection, some come a second time."""
        news, self._news = self._news, []
        return news

    def _take(self, vitals: Vitals) -> None:
        now = time.monotonic()
        if self.vitals and now > self._answered_at:
            self.pace = Rates.between(self.vitals, vitals, now - self._answered_at)
        self.vitals, self._answered_at, self.is_waiting, self.trouble = vitals, now, False, ""
        if vitals.story:
            self._news += vitals.story
            self._story_length = vitals.story[-1].number

    def _lose(self, connection: AdminConnection, why: str) -> None:
        connection.link.close()
        if self.vitals:
            self._news.append(Moment(0, time.time_ns(), "error", "down", f"is down: {why}"))
        self._connection, self.vitals, self.pace, self.is_waiting = None, None, Rates(), False
        self.trouble, self._story_length = f"{self.post.address}: {why}", 0
