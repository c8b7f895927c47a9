"""One connection's market data: the requests that wait for an answer, and its subscriptions."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from twinbook.gateway.fix.market import securities
from twinbook.gateway.fix.market.directory import CatchingUp, Directory
from twinbook.gateway.fix.market.requests import (
    SNAPSHOT,
    UNSUBSCRIBE,
    BookTerms,
    Request,
    book_terms,
)
from twinbook.gateway.fix.market.subscriptions import (
    BookSubscription,
    StatusSubscription,
    Subscription,
)
from twinbook.gateway.fix.session.codec import Message
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.state import Clock, Session, Unnumbered

MAX_SUBSCRIPTIONS = 1000  # one for each symbol of each request
MAX_TOTAL_DEPTH = 100_000
MAX_WAITING_BYTES = 2**20
WAITING_OVERHEAD_BYTES = 100  # for each request and each symbol, besides their text

_LISTINGS = (MsgType.SECURITY_LIST_REQUEST, MsgType.SECURITY_DEFINITION_REQUEST)

Answer = Iterator[Unnumbered]


class Subscriber:
    """A session's requests and subscriptions, which end with its present Logon.

    Requests are answered in their order, and take turns with the subscriptions' updates.
    """

    def __init__(
        self,
        session: Session,
        directory: Directory,
        clock: Clock,
        schedule: Callable[["Subscriber"], None],
    ) -> None:
        """`schedule` is called whenever there is something new to send."""
        self.session = session
        self._logons = session.logons
        self._directory = directory
        self._clock = clock
        self._schedule = schedule
        self._waiting: deque[tuple[Request, Callable[[], Answer]]] = deque()
        self._waiting_bytes = 0
        self._answer: Answer | None = None  # that has been begun
        self._subscriptions: dict[tuple[str, str], dict[Subscription, int]] = {}  # with depths
        self._count = self._total_depth = 0
        self._due: dict[Subscription, None] = {}

    @property
    def is_gone(self) -> bool:
        """Whether its Logon has ended."""
        return not self.session.is_logged_on or self.session.logons != self._logons

    @property
    def has_work(self) -> bool:
        """Whether a request or a subscription has something to send, now or later."""
        return bool(self._due or self._waiting or self._answer)

    def receive(self, message: Message) -> None:
        """Queue a request, or reject it at once if it is unsound or too many wait."""
        request = Request.of(message, self.session.version)
        try:
            if self._waiting_bytes + _size_of(request) > MAX_WAITING_BYTES:
                raise RequestRejected("too_many", "too many requests wait for an answer")
            self._waiting.append((request, self._plan(request, message)))
        except RequestRejected as error:
            self._reject(request, error)
        else:
            self._waiting_bytes += _size_of(request)
            self._schedule(self)

    def send_next(self) -> bool:
        """Send one update and one message of an answer. Return whether there was either."""
        has_update = bool(self._due)
        if has_update:
            del self._due[subscription := next(iter(self._due))]
            self._update(subscription)
        return self._answer_next() or has_update

    def close(self) -> None:
        """End every subscription."""
        for key in list(self._subscriptions):
            self._end(key)
        self._waiting.clear()
        self._answer = None

    def _plan(self, request: Request, message: Message) -> Callable[[], Answer]:
        if request.type in _LISTINGS:
            return partial(self._list, request, securities.asks_for_all(request, message))
        if request.action == UNSUBSCRIBE:
            return partial(self._unsubscribe, request)
        is_for_books = request.type == MsgType.MARKET_DATA_REQUEST
        return partial(self._subscribe, request, book_terms(message) if is_for_books else None)

    def _answer_next(self) -> bool:
        if self._answer is None:
            if not self._waiting:
                return False
            request, begin = self._waiting[0]
            try:
                self._answer = begin()
            except CatchingUp:
                return False
            except RequestRejected as error:
                self._reject(request, error)
            self._waiting.popleft()
            self._waiting_bytes -= _size_of(request)
        if message := next(self._answer, None) if self._answer else None:
            self.session.send_transient(*message)
        else:
            self._answer = None
        return True

    def _list(self, request: Request, is_for_all: bool) -> Answer:
        if is_for_all:
            return securities.describe(request, self._directory.listings())
        return securities.describe(request, [self._directory.listing(request.symbols[0])])

    def _unsubscribe(self, request: Request) -> Answer:
        if (request.type, request.id) not in self._subscriptions:
            raise RequestRejected("unknown_request", "no subscription has this id")
        self._end((request.type, request.id))
        return iter(())

    def _subscribe(self, request: Request, terms: BookTerms | None) -> Answer:
        """Subscribe to every Symbol or to none. A snapshot is a subscription that ends at once."""
        key, count = (request.type, request.id), len(request.symbols)
        depth = terms.depth if terms and terms.sides and request.action != SNAPSHOT else 0
        if key in self._subscriptions:
            raise RequestRejected("duplicate", "a subscription has this id")
        if not count:
            raise RequestRejected("unknown_symbol", "the request has no Symbol")
        if request.action != SNAPSHOT and self._count + count > MAX_SUBSCRIPTIONS:
            raise RequestRejected("too_many", f"the limit is {MAX_SUBSCRIPTIONS} subscriptions")
        if self._total_depth + count * depth > MAX_TOTAL_DEPTH:
            raise RequestRejected("too_many", f"depths may add up to {MAX_TOTAL_DEPTH} at most")
        books = [self._directory.find(symbol) for symbol in request.symbols]
        subscriptions = [
            BookSubscription(request, log, self._make_due, terms)
            if terms
            else StatusSubscription(request, log, self._make_due)
            for log in (self._directory.follow(*each) for each in books)
        ]
        self._subscriptions[key] = dict.fromkeys(subscriptions, depth)
        self._count += count
        self._total_depth += count * depth
        return self._snapshots(key, subscriptions)

    def _snapshots(self, key: tuple[str, str], subscriptions: Sequence[Subscription]) -> Answer:
        for each in subscriptions:
            if key not in self._subscriptions:  # an earlier book's update has ended them all
                return
            try:
                (snapshot,) = each.next_messages(self._clock.stamp)
            except RequestRejected as error:
                self._end(key)
                yield each.request.reject(error)
                return
            if each.request.action == SNAPSHOT:
                self._remove(each)
            else:
                self._make_due(each)
            yield snapshot

    def _update(self, subscription: Subscription) -> None:
        request = subscription.request
        try:
            for message in subscription.next_messages(self._clock.stamp):
                self.session.send_transient(*message)
        except RequestRejected as error:
            self._end((request.type, request.id))
            self._reject(request, error)
            return
        if subscription.has_more:
            self._due[subscription] = None
        elif subscription.log.is_delisted:
            self._end_delisted(subscription)
        else:
            subscription.wait()

    def _end_delisted(self, subscription: Subscription) -> None:
        """A MarketDataReject would end a request's other books, so a status tells of this one."""
        request, log = subscription.request, subscription.log
        self._remove(subscription)
        if request.type != MsgType.MARKET_DATA_REQUEST:
            return  # its last status has said so
        if (request.type, request.id) in self._subscriptions:
            status = log.entries.status(log.book.status, request.version, True)
            self.session.send_transient(MsgType.SECURITY_STATUS, request.route + status)
        else:
            self._reject(request, RequestRejected("delisted"))

    def _make_due(self, subscription: Subscription) -> None:
        self._due[subscription] = None
        self._schedule(self)

    def _end(self, key: tuple[str, str]) -> None:
        for each in list(self._subscriptions[key]):
            self._remove(each)

    def _remove(self, subscription: Subscription) -> None:
        key = subscription.request.type, subscription.request.id
        self._total_depth -= self._subscriptions[key].pop(subscription)
        self._count -= 1
        self._due.pop(subscription, None)
        subscription.close()
        if not self._subscriptions[key]:
            del self._subscriptions[key]

    def _reject(self, request: Request, error: RequestRejected) -> None:
        is_listing = request.type in _LISTINGS
        message = securities.reject(request, error) if is_listing else request.reject(error)
        self.session.send_transient(*message)


def _size_of(request: Request) -> int:
    texts = (request.id, request.route, *request.symbols)
    return sum(map(len, texts)) + WAITING_OVERHEAD_BYTES * (1 + len(request.symbols))
