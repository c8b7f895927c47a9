"""Subscriptions to channels, whatever carries them: a snapshot, and then numbered updates.

An update is formatted once for all its subscribers. Each adds only its own number and checksum.
"""

import asyncio
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from twinbook.engine.errors import InputError
from twinbook.gateway.feed.candles.candle import IntervalName
from twinbook.gateway.feed.websocket.channels import (
    Body,
    Channel,
)
from twinbook.gateway.feed.websocket.encoder import CHECKSUM_MODULUS
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.responses import to_json

if TYPE_CHECKING:
    from twinbook.gateway.feed.websocket.hub import Hub

MAX_SUBSCRIPTIONS = 1000  # of one subscriber
MAX_BACKLOG_BYTES = 4 * 2**20
ENTRY_BYTES = 100  # what a waiting message costs besides its text


class Topic(NamedTuple):
    """What a subscription is to."""

    channel: str
    symbol: str
    interval: IntervalName | None = None  # of candles

    @property
    def fields(self) -> dict[str, str]:
        """The fields by which a message names it."""
        fields = {"channel": self.channel, "symbol": self.symbol}
        return fields | {"interval": self.interval} if self.interval else fields


class Piece(NamedTuple):
    """A message that lacks its last fields and its closing brace."""

    text: str
    checksum_change: int
    is_last: bool = False  # of its subscription


class Stream:
    """One channel of one book, for as long as anyone subscribes to it."""

    def __init__(self, topic: Topic, channel: Channel) -> None:
        self.topic = topic
        self.channel = channel
        self.subscriptions: set[Subscription] = set()

    @property
    def has_readers(self) -> bool:
        """Whether any of its subscribers has not been ended."""
        return any(not each.subscriber.error for each in self.subscriptions)

    def piece(self, kind: str, seq: int, body: Body, **extra: Any) -> Piece:
        """Format a message."""
        fields = {"type": kind, **self.topic.fields, "seq": seq, **body.fields, **extra}
        return Piece(to_json(fields)[:-1], body.checksum_change)


class Subscription:
    """One subscriber's subscription to a stream, with its message number and checksum."""

    def __init__(
        self, subscriber: "Subscriber", hub: "Hub", instrument: int, stream: Stream
    ) -> None:
        self.hub = hub
        self.subscriber = subscriber
        self.instrument = instrument
        self.stream = stream
        self._number = 0
        self._checksum = 0

    def finish(self, piece: Piece) -> str:
        """Number the next message."""
        self._number += 1
        if not self.stream.channel.is_whole_book:
            return f'{piece.text},"number":{self._number}}}'
        self._checksum = (self._checksum + piece.checksum_change) % CHECKSUM_MODULUS
        return f'{piece.text},"number":{self._number},"checksum":{self._checksum}}}'


class Subscriber:
    """One connection's subscriptions, and the messages that it has yet to be sent."""

    def __init__(self, *hubs: "Hub") -> None:
        self._hubs = hubs
        self._subscriptions: dict[Topic, Subscription] = {}
        self._backlog: deque[tuple[Subscription | None, Piece]] = deque()
        self._backlog_bytes = 0
        self._has_messages = asyncio.Event()
        self.ended = asyncio.Event()
        self.error: ApiError | None = None
        for hub in hubs:
            hub.subscribers.add(self)
            hub.announce_primary(self)

    def subscribe(self, topic: Topic, partition: int = 0) -> Iterator[str]:
        """Subscribe, or start again. Send the snapshot returned before any more of `take`."""
        self.unsubscribe(topic)
        if len(self._subscriptions) >= MAX_SUBSCRIPTIONS:
            raise InputError(f"a connection may have {MAX_SUBSCRIPTIONS} subscriptions at most")
        subscription, parts = self._hubs[partition].join(self, topic)
        self._subscriptions[topic] = subscription
        return map(subscription.finish, parts)

    def unsubscribe(self, topic: Topic) -> None:
        """End a subscription, if there is one."""
        if subscription := self._subscriptions.pop(topic, None):
            subscription.hub.leave(subscription)

    def close(self) -> None:
        """End all subscriptions."""
        for topic in list(self._subscriptions):
            self.unsubscribe(topic)
        for hub in self._hubs:
            hub.subscribers.discard(self)

    def end(self, error: ApiError) -> None:
        """Send nothing more, and have the connection closed."""
        self.error = self.error or error
        self._backlog.clear()
        self.ended.set()

    def notify(self, **fields: Any) -> None:
        """Queue a message that belongs to no subscription."""
        self.queue(None, Piece(to_json(fields), 0))

    def queue(self, subscription: Subscription | None, piece: Piece) -> None:
        """Queue a message, or end the subscriber if too many are waiting."""
        self._backlog_bytes += len(piece.text) + ENTRY_BYTES
        if self._backlog_bytes > MAX_BACKLOG_BYTES:
            self.end(ApiError(Code.TOO_SLOW, "the connection fell behind; subscribe again"))
        elif not self.error:
            self._backlog.append((subscription, piece))
            self._has_messages.set()

    def take(self) -> str | None:
        """Return the next message that is waiting."""
        while self._backlog:
            subscription, piece = self._backlog.popleft()
            self._backlog_bytes -= len(piece.text) + ENTRY_BYTES
            if subscription is None:
                return piece.text
            if subscription in subscription.stream.subscriptions:
                if piece.is_last:
                    self.unsubscribe(subscription.stream.topic)
                return subscription.finish(piece)
        self._has_messages.clear()
        return None

    async def wait(self) -> None:
        """Return once `take` may have something."""
        await self._has_messages.wait()
