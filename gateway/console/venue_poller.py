"""Watches every node of a venue, and remembers the last few minutes of each pair."""

import ssl
import time
from collections.abc import Sequence
from typing import NamedTuple

from twinbook.gateway.console.node_poller import NodeAddress, NodePoller
from twinbook.gateway.console.views import MomentView, PairView, Past, pair_view
from twinbook.replication.transport.driver import Driver

ROUND_S = 0.5
POINTS_KEPT = 600
MOMENTS_KEPT = 200


class Sample(NamedTuple):
    """It never changes, so any thread may read it."""

    pair: PairView
    past: Past


class VenuePoller:
    """`sightings` has each partition's latest. Call `look` again and again, from one thread."""

    def __init__(
        self, posts: Sequence[NodeAddress], tls: ssl.SSLContext | None, operator_key: str
    ) -> None:
        self._line = Driver({post.name: post.address for post in posts}, tls)
        self._watches = [NodePoller(post, self._line.env, operator_key) for post in posts]
        self._pairs: dict[str, list[NodePoller]] = {}
        for watch in self._watches:
            self._pairs.setdefault(watch.post.partition, []).append(watch)
        self._due_at = 0.0
        self.samples = {
            name: Sample(pair_view(watches, 0), Past(points=[], timeline=[]))
            for name, watches in self._pairs.items()
        }

    def look(self) -> None:
        """Wait for the next round, ask every node, and note what those that are quick say."""
        time.sleep(max(0.0, self._due_at - time.monotonic()))
        self._due_at = time.monotonic() + ROUND_S
        for watch in self._watches:
            watch.ask()
        deadline = self._due_at - ROUND_S / 2
        while any(watch.is_waiting for watch in self._watches) and time.monotonic() < deadline:
            self._line.turn()
            for watch in self._watches:
                watch.step()
        self.samples = {name: self._sight(name) for name in self._pairs}

    def close(self) -> None:
        """Hang up."""
        self._line.reactor.close()

    def _sight(self, partition: str) -> Sample:
        watches, past = self._pairs[partition], self.samples[partition].past
        pair = pair_view(watches, time.time_ns() // 10**6)
        points = [*past["points"], pair["now"]][-POINTS_KEPT:]
        return Sample(pair, Past(points=points, timeline=_extended(past["timeline"], watches)))


def _extended(timeline: list[MomentView], watches: list[NodePoller]) -> list[MomentView]:
    told = [
        MomentView(
            time_ms=moment.time // 10**6,
            node=watch.post.name,
            level=moment.level,
            event=moment.event,
            text=moment.text,
        )
        for watch in watches
        for moment in watch.take_news()
    ]
    merged = timeline + [each for each in told if each not in timeline]
    return sorted(merged, key=lambda each: each["time_ms"])[-MOMENTS_KEPT:]
