"""The poller of all a venue's nodes, which keeps the last few minutes of each pair."""

import ssl
import time
from collections.abc import Sequence
from typing import NamedTuple

from twinbook.gateway.console.node_poller import NodeAddress, NodePoller
from twinbook.gateway.console.views import MomentView, PairView, Past, pair_view
from twinbook.replication.transport.driver import Driver

ROUND_S = 0.5
POINTS_KEPT = 600
ENTRIES_KEPT = 200


class Sample(NamedTuple):
    """An immutable sample of one pair's status and history, which any thread may read."""

    pair: PairView
    past: Past


class VenuePoller:
    """The poller of every node. `samples` has each partition's latest sample.

    Call `poll` repeatedly, from one thread.
    """

    def __init__(
        self, nodes: Sequence[NodeAddress], tls: ssl.SSLContext | None, keys: Sequence[str]
    ) -> None:
        self._driver = Driver({node.name: node.address for node in nodes}, tls)
        self._pollers = [NodePoller(node, self._driver.env, keys) for node in nodes]
        self._pairs: dict[str, list[NodePoller]] = {}
        for poller in self._pollers:
            self._pairs.setdefault(poller.node.partition, []).append(poller)
        self._due_at = 0.0
        self.samples = {
            name: Sample(pair_view(pollers, 0), Past(points=[], timeline=[]))
            for name, pollers in self._pairs.items()
        }

    def poll(self) -> None:
        """Wait for the next round, ask every node, and sample the answers that come in time."""
        time.sleep(max(0.0, self._due_at - time.monotonic()))
        self._due_at = time.monotonic() + ROUND_S
        for poller in self._pollers:
            poller.ask()
        deadline = self._due_at - ROUND_S / 2
        while any(poller.is_waiting for poller in self._pollers) and time.monotonic() < deadline:
            self._driver.turn()
            for poller in self._pollers:
                poller.step()
        self.samples = {name: self._sample(name) for name in self._pairs}

    def close(self) -> None:
        """Close every connection."""
        self._driver.reactor.close()

    def _sample(self, partition: str) -> Sample:
        pollers, past = self._pairs[partition], self.samples[partition].past
        pair = pair_view(pollers, time.time_ns() // 10**6)
        points = [*past["points"], pair["now"]][-POINTS_KEPT:]
        return Sample(pair, Past(points=points, timeline=_extended(past["timeline"], pollers)))


def _extended(timeline: list[MomentView], pollers: list[NodePoller]) -> list[MomentView]:
    entries = [
        MomentView(
            time_ms=entry.time // 10**6,
            node=poller.node.name,
            level=entry.level,
            event=entry.event,
            text=entry.text,
        )
        for poller in pollers
        for entry in poller.take_entries()
    ]
    merged = timeline + [each for each in entries if each not in timeline]
    return sorted(merged, key=lambda each: each["time_ms"])[-ENTRIES_KEPT:]
