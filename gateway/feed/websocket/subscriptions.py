"""Subscriptions to channels, whatever carries them: a snapshot, and then numbered updates.

An update is formatted once for all its subscribers. Each adds only its own number and checksum.
"""

import asyncio
import time
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog
from twinbook.gateway.feed.books import Book
from twinbook.gateway.feed.pipeline import Pipeline, Update
from twinbook.gateway.feed.source import BookSource
from twinbook.gateway.feed.websocket.channels import CHANNELS, Body, Channel, Quotes
from twinbook.gateway.feed.websocket.encoder import CHECKSUM_MODULUS
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.partitions import Partitions, require_book
from twinbook.gateway.http.responses import to_json

MAX_SUBSCRIPTIONS = 1000  # of one subscriber
MAX_BACKLOG_BYTES = 4 * 2**20
ENTRY_BYTES = 100  # what a waiting message costs besides its text
IMPLIED_BURST_S = 0.002
IMPLIED_PAUSE_FACTOR = (
    3  # times as long as the work, so implied prices take a quarter of the time at most
)


class Topic(NamedTuple):
    channel: str
    symbol: str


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
        fields = {"type": kind, **self.topic._asdict(), "seq": seq, **body.fields, **extra}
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


def not_current(label: str | None) -> ApiError:
    """Say that a partition's books cannot be shown yet."""
    of = f" of {label}" if label else ""
    return ApiError(Code.UNAVAILABLE, f"the market data{of} has not yet caught up")


class Hub(BookSource):
    """The distributor of one partition's updates to its listeners and its WebSocket subscribers."""

    def __init__(self, label: str | None = None) -> None:
        super().__init__(label)
        self.epoch = 0
        self.subscribers: set[Subscriber] = set()
        self._streams: dict[int, dict[str, Stream]] = {}
        self._stale: dict[int, None] = {}  # books whose implied prices are due, the oldest first
        self._has_stale = asyncio.Event()

    def is_watched(self) -> bool:
        """Tell whether anyone is sent the books' updates."""
        return bool(self._streams or self.listeners)

    def lists_changes_of(self, instruments: Collection[int]) -> bool:
        """Tell whether someone reads a row for each change, or each trade, of any of some books."""
        if not self.listeners.keys().isdisjoint(instruments):
            return True
        streams = (each for n in instruments for each in self._streams.get(n, {}).values())
        return any(each.channel.lists_changes and each.has_readers for each in streams)

    def book(self, symbol: str) -> Book:
        """Return a symbol's book, or raise InputError."""
        if not self.pipeline:
            raise not_current(self.label)
        return self.pipeline.books[require_book(self.pipeline.catalog, symbol)]

    def open(self, pipeline: Pipeline, epoch: int) -> None:
        """Begin to serve a pipeline that is up to date."""
        self.pipeline, pipeline.is_watched = pipeline, self.is_watched
        self.opened.set()
        self.note_epoch(epoch)

    def close(self) -> None:
        """Drop a pipeline whose history the venue has lost, and end its subscribers."""
        error = ApiError(Code.HISTORY_CHANGED, "the venue's history has changed; subscribe again")
        super().close()
        streams = [stream for each in self._streams.values() for stream in each.values()]
        for subscriber in {each.subscriber for stream in streams for each in stream.subscriptions}:
            subscriber.end(error)
            subscriber.close()  # or the next pipeline would inherit its streams

    def note_epoch(self, epoch: int) -> None:
        """Tell everyone if there is a new primary."""
        if epoch != self.epoch:
            self.epoch = epoch
            for subscriber in self.subscribers:
                self.announce_primary(subscriber)

    def announce_primary(self, subscriber: "Subscriber") -> None:
        """Tell a subscriber the epoch, if that is known."""
        if self.epoch:
            partition = {"partition": self.label} if self.label else {}
            subscriber.notify(type="primary", epoch=self.epoch, **partition)

    def publish(self, update: Update) -> None:
        """Queue each stream's messages for an update."""
        if not update.book_updates:
            return
        super().publish(update)
        for number in update.book_updates.keys() & self._streams.keys():
            book_update = update.book_updates[number]
            for stream in self._streams[number].values():
                if stream.has_readers or not stream.channel.lists_changes:
                    self._queue(stream, stream.channel.updates(book_update, update.changes))
            if book_update.is_delisted:
                self._end_streams(number)
        if self.pipeline and self._streams:
            for number in (
                self.pipeline.implied.moved_by(update.book_updates) & self._streams.keys()
            ):
                self._stale[number] = None
                self._has_stale.set()

    async def follow_implied(self) -> None:
        """Publish implied prices. They are slow to work out, so nothing else waits for them."""
        worked_s = 0.0
        while await self._has_stale.wait():
            began = time.thread_time()
            if not self.publish_implied():
                self._has_stale.clear()
            worked_s += time.thread_time() - began
            if worked_s > IMPLIED_BURST_S:
                await asyncio.sleep(IMPLIED_PAUSE_FACTOR * worked_s)
                worked_s = 0.0

    def publish_implied(self) -> bool:
        """Bring one book's implied prices up to date. Return False if all of them were."""
        if not (self.pipeline and self._stale):
            self._stale.clear()
            return False
        del self._stale[number := next(iter(self._stale))]
        implied = None
        for stream in self._streams[number].values():
            if isinstance(stream.channel, Quotes):
                implied = implied or self.pipeline.implied.of(number)
                self._queue(stream, stream.channel.implied_updates(implied))
        return True

    def join(self, subscriber: "Subscriber", topic: Topic) -> tuple[Subscription, Iterator[Piece]]:
        """Return a new subscription, and the snapshot that its updates follow."""
        book = self.book(topic.symbol)
        assert self.pipeline
        streams = self._streams.setdefault(book.number, {})
        if topic.channel not in streams:
            channel = CHANNELS[topic.channel](self.pipeline, book)
            streams[topic.channel] = Stream(topic, channel)
        stream, seq = streams[topic.channel], self.seq
        subscription = Subscription(subscriber, self, book.number, stream)
        stream.subscriptions.add(subscription)
        parts = pairwise(chain(stream.channel.snapshot(), [None]))
        return subscription, (
            stream.piece("snapshot", seq, body, more=following is not None)
            for body, following in parts
            if body
        )

    def leave(self, subscription: Subscription) -> None:
        """End a subscription."""
        stream = subscription.stream
        stream.subscriptions.remove(subscription)
        if not stream.subscriptions and subscription.instrument in self._streams:
            del self._streams[subscription.instrument][stream.topic.channel]
            if not self._streams[subscription.instrument]:
                del self._streams[subscription.instrument]
                self._stale.pop(subscription.instrument, None)

    def _end_streams(self, number: int) -> None:
        """Tell a delisted book's subscribers. Each subscription lasts until its reader is told."""
        self._stale.pop(number, None)
        for stream in self._streams.pop(number).values():
            piece = stream.piece("delisted", self.seq, Body({}))._replace(is_last=True)
            for subscription in stream.subscriptions:
                subscription.subscriber.queue(subscription, piece)

    def _queue(self, stream: Stream, bodies: Iterator[Body]) -> None:
        for body in bodies:
            piece = stream.piece("update", self.seq, body)
            for subscription in stream.subscriptions:
                subscription.subscriber.queue(subscription, piece)


class Subscriber:
    """One connection's subscriptions, and the messages that it has yet to be sent."""

    def __init__(self, *hubs: Hub) -> None:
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


CATCH_UP_S = 2.0  # how long a request waits for a gateway that has just started

_NOTHING = Catalog()


class Hubs:
    """The hubs of all partitions, found by symbol."""

    def __init__(self, partitions: Partitions, hubs: Sequence[Hub]) -> None:
        self._partitions = partitions
        self.all = hubs

    async def until_any_open(self) -> None:
        """Wait a little for market data, of whichever partition."""
        if not any(hub.pipeline for hub in self.all):
            await _until_open(self.all, None)

    async def partition_of(self, symbol: str) -> int:
        """Return the index of the open hub that has a symbol, if any has."""
        catalogs = [hub.pipeline.catalog if hub.pipeline else _NOTHING for hub in self.all]
        hub = self.all[index := self._partitions.find(symbol, catalogs) or 0]
        if not hub.pipeline:
            await _until_open([hub], hub.label)
        return index


async def _until_open(hubs: Sequence[Hub], label: str | None) -> None:
    waits = [asyncio.create_task(hub.opened.wait()) for hub in hubs]
    try:
        done, _ = await asyncio.wait(waits, timeout=CATCH_UP_S, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for each in waits:
            each.cancel()
    if not done:
        raise not_current(label)
