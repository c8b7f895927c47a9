"""The hubs, which turn each partition's updates into messages for those who subscribe."""

import asyncio
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain, pairwise

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.times import MINUTE, SECOND
from twinbook.gateway.feed.books import Book
from twinbook.gateway.feed.candles.candle import INTERVALS
from twinbook.gateway.feed.candles.history import CandleHistory
from twinbook.gateway.feed.pipeline import Pipeline, Update
from twinbook.gateway.feed.source import BookSource
from twinbook.gateway.feed.websocket.channels import (
    CHANNELS,
    Body,
    Candles,
    Channel,
    Quotes,
    Ticker,
)
from twinbook.gateway.feed.websocket.subscriptions import (
    Piece,
    Stream,
    Subscriber,
    Subscription,
    Topic,
)
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.partitions import Partitions, require_book

CATCH_UP_S = 2.0  # how long a request waits for a gateway that has just started
IMPLIED_BURST_S = 0.002
IMPLIED_PAUSE_FACTOR = 3  # times as long as the work, which so takes a quarter of the time at most

_NOTHING = Catalog()


def not_current(label: str | None) -> ApiError:
    """Say that a partition's books cannot be shown yet."""
    of = f" of {label}" if label else ""
    return ApiError(Code.UNAVAILABLE, f"the market data{of} has not yet caught up")


class Hub(BookSource):
    """The distributor of one partition's updates to its listeners and its WebSocket subscribers."""

    def __init__(self, label: str | None = None) -> None:
        super().__init__(label)
        self.epoch = 0
        self._candles: CandleHistory | None = None
        self._has_candles = asyncio.Event()
        self.subscribers: set[Subscriber] = set()
        self._streams: dict[int, dict[Topic, Stream]] = {}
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

    def require_candles(self) -> CandleHistory:
        """Return the candles, or raise ApiError. They are as current as the last call of `book`."""
        if not self._candles:
            of = f" of {self.label}" if self.label else ""
            raise ApiError(Code.UNAVAILABLE, f"the candles{of} have not yet caught up")
        return self._candles

    async def wait_for_candles(self) -> None:
        """Wait a little for candles that are catching up."""
        if not self._candles:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_candles.wait(), CATCH_UP_S)

    def open_candles(self, candles: CandleHistory) -> None:
        """Begin to serve candles that follow the pipeline."""
        self._candles = candles
        self._has_candles.set()

    def open(self, pipeline: Pipeline, epoch: int) -> None:
        """Begin to serve a pipeline that is up to date."""
        self.pipeline, pipeline.is_watched = pipeline, self.is_watched
        self.opened.set()
        self.note_epoch(epoch)

    def close(self) -> None:
        """Drop a pipeline whose history the venue has lost, and end its subscribers."""
        error = ApiError(Code.HISTORY_CHANGED, "the venue's history has changed; subscribe again")
        super().close()
        self._candles = None
        self._has_candles.clear()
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

    def announce_primary(self, subscriber: Subscriber) -> None:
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

    async def follow_clock(self) -> None:
        """Publish the tickers whenever their 24 hours move on by a minute."""
        while True:
            await asyncio.sleep((MINUTE - time.time_ns() % MINUTE) / SECOND)
            for number in list(self._streams):
                self.publish_ticker(number)
                await asyncio.sleep(0)

    def publish_ticker(self, number: int) -> None:
        """Bring one book's ticker up to date, if anyone subscribes to it."""
        for stream in self._streams.get(number, {}).values():
            if isinstance(stream.channel, Ticker):
                self._queue(stream, stream.channel.refresh())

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

    def join(self, subscriber: Subscriber, topic: Topic) -> tuple[Subscription, Iterator[Piece]]:
        """Return a new subscription, and the snapshot that its updates follow."""
        book = self.book(topic.symbol)
        stream = self._streams.get(book.number, {}).get(topic)
        if stream is None:
            stream = Stream(topic, self._channel(topic, book))
            self._streams.setdefault(book.number, {})[topic] = stream
        seq = self.seq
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
            del self._streams[subscription.instrument][stream.topic]
            if not self._streams[subscription.instrument]:
                del self._streams[subscription.instrument]
                self._stale.pop(subscription.instrument, None)

    def _channel(self, topic: Topic, book: Book) -> Channel:
        assert self.pipeline
        if topic.channel in CHANNELS:
            return CHANNELS[topic.channel](self.pipeline, book)
        if topic.interval:
            return Candles(self.pipeline, book, self.require_candles(), INTERVALS[topic.interval])
        return Ticker(self.pipeline, book, self.require_candles())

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
