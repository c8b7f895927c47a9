"""The answers to queries of the history, over all partitions."""

import heapq
import itertools
import time
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

import numpy as np

from twinbook.engine.errors import InputError
from twinbook.engine.model.times import time_of
from twinbook.engine.records import EVERYONE, UNKNOWN, Side
from twinbook.gateway.http.budget import WorkBudget
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.partitions import StreamPosition, require_book
from twinbook.gateway.http.requests import MAX_LISTED, Target, read
from twinbook.gateway.web.history.follower import HistoryFollower
from twinbook.gateway.web.history.records import LAST, Entry, Fill, OrderRecord, Place, place_of
from twinbook.gateway.web.history.search import Search
from twinbook.gateway.web.history.views import (
    REASONS,
    EndedOrderDetail,
    EndedOrderList,
    FillList,
    FillQuery,
    FillView,
    HistoryPage,
    HistoryQuery,
    OrderChoice,
    OrderQuery,
    PositionList,
    PositionView,
    ended_order_view,
    fill_view,
)
from twinbook.gateway.web.router import OrderRouter
from twinbook.gateway.web.venue_link import LAG_S, VenueLink

Item = TypeVar("Item")

VIEWS_AT_ONCE = 100


class Reader(NamedTuple):
    """The account that a query is about, and the links that can answer it."""

    account: str
    links: Sequence[VenueLink]


class Found(NamedTuple):
    """An entry, and the partition's history that has it."""

    history: HistoryFollower
    entry: np.void


class HistoryQueries:
    """The searches of all partitions' histories, which take turns by account in short steps."""

    def __init__(
        self, router: OrderRouter, histories: Sequence[HistoryFollower], timeout_s: float
    ) -> None:
        self._router = router
        self._histories = histories
        self._timeout_s = timeout_s
        self._budget = WorkBudget()  # of the histories' threads

    async def order(self, reader: Reader, choice: OrderChoice, id: str) -> EndedOrderDetail:
        """Return the order that last ended with an id, and its fills."""
        query = read(OrderQuery, {**dict(choice), "id": id, "sort": "newest", "limit": 1})
        page, found = await self._page(reader, OrderRecord, query)
        if missing := page.get("missing"):
            raise ApiError(Code.UNAVAILABLE, f"the order may be in {missing[0]}, which is down")
        if not found:
            raise _no_such_order(reader, id, page["since"])
        history, entry = found[0]
        number, last = int(entry["order"]), int(entry["seq"])
        search = Search(Fill, int(entry["account"]), Place(number, 0), MAX_LISTED + 1, id=id)
        search.seqs, search.allowed = (number, last), {"order": [number]}
        await self._finish(reader, history, search, time.monotonic() + self._timeout_s)
        own = (each for each in search.found if each["instrument"] == entry["instrument"])
        is_whole = sum(int(each["qty"]) for each in own) == entry["filled"]
        fills = [Found(history, each) for each in search.found[:MAX_LISTED]]
        return EndedOrderDetail(
            **ended_order_view(entry, history.link.catalog, history.link.label),
            fills=await self._fill_views(reader, fills),
            complete=bool(is_whole) and len(search.found) <= MAX_LISTED,
        )

    async def orders(self, reader: Reader, query: OrderQuery) -> EndedOrderList:
        """Return a page of ended orders."""
        allowed = {"reason": REASONS[query.status]} if query.status else {}
        page, found = await self._page(reader, OrderRecord, query, allowed)
        views = []
        for some in _batches(found):
            async with self._router.budget.turn(reader.account):
                views += [ended_order_view(e, h.link.catalog, h.link.label) for h, e in some]
        return EndedOrderList(**page, orders=views)

    async def fills(self, reader: Reader, query: FillQuery) -> FillList:
        """Return a page of fills."""
        allowed = {"trade_id": [query.trade_id]} if query.trade_id else {}
        page, found = await self._page(reader, Fill, query, allowed, query.busted)
        return FillList(**page, fills=await self._fill_views(reader, found))

    async def positions(self, reader: Reader, target: Target) -> PositionList:
        """Return the positions that are not flat. A spread has none of its own."""
        listings, missing = await self._choose(reader, target.symbol)
        views, seqs, is_complete = [], {}, not missing
        for history, numbers in listings.items():
            catalog, label = history.link.catalog, history.link.label
            account = catalog.account_number(reader.account)
            seqs[history], lots, uncertain = await history.call(_positions_of, history, account)
            is_complete &= not uncertain.intersection([EVERYONE, *(numbers or uncertain)])
            wanted = [n for n in sorted(lots) if numbers is None or n in numbers]
            for some in _batches([n for n in wanted if not catalog.instruments[n].legs]):
                async with self._router.budget.turn(reader.account):
                    for number in some:
                        instrument = catalog.instruments[number]
                        size = instrument.lot.format(lots[number])
                        views.append(view := PositionView(symbol=instrument.symbol, position=size))
                        if number in catalog.delisted:
                            view["delisted"] = True
                        if label:
                            view["partition"] = label
        listed = PositionList(seq=self._position(seqs), positions=views, complete=is_complete)
        if missing:
            listed["missing"] = missing
        return listed

    async def _choose(
        self, reader: Reader, symbol: str | None
    ) -> tuple[dict[HistoryFollower, list[int] | None], list[str]]:
        """Return the histories to search, each with any symbol's listings, and those missing."""
        chosen: dict[HistoryFollower, list[int] | None] = {}
        for history in self._histories:
            listed = enumerate(history.link.catalog.instruments)
            numbers = [n for n, each in listed if each.symbol == symbol] if symbol else None
            if history.link in reader.links and numbers != []:
                chosen[history] = numbers
        if symbol and not chosen:
            try:
                require_book(self._router.link_of(symbol).catalog, symbol)
            except InputError as error:
                raise ApiError(Code.NOT_FOUND, str(error)) from None
        for history in chosen:
            await history.until_current()
        is_placed = symbol and chosen and self._is_listed_in(chosen, symbol)
        return chosen, [] if is_placed else self._router.missing(reader.links)

    @staticmethod
    async def _narrow_to(places: dict[HistoryFollower, Place], reader: Reader) -> Reader:
        """Keep the links that reach a page's places, which a quicker gateway may have given."""
        deadline = time.monotonic() + LAG_S
        links = [
            history.link
            for history, (seq, _) in places.items()
            if history.link in reader.links
            and (seq == LAST or await history.link.reaches(seq, deadline))
        ]
        return reader._replace(links=links)

    @staticmethod
    def _is_listed_in(histories: Collection[HistoryFollower], symbol: str) -> bool:
        return any(each.link.catalog.instrument_number(symbol) != UNKNOWN for each in histories)

    async def _page(
        self,
        reader: Reader,
        kind: type[Entry],
        query: HistoryQuery,
        allowed: dict[str, Any] | None = None,
        is_busted: bool | None = None,
    ) -> tuple[HistoryPage, list[Found]]:
        is_newest_first = query.sort == "newest"
        places = self._parse_places(query.after, Place(LAST if is_newest_first else 0))
        reader = await self._narrow_to(places, reader)
        listings, missing = await self._choose(reader, query.symbol)
        given = {"side": query.side and Side[query.side.upper()].value, "order": query.order}
        allowed = {name: [value] for name, value in given.items() if value} | (allowed or {})
        times = _nanoseconds(query.start, 0), _nanoseconds(query.end, LAST) - 1
        searches, deadline = {}, time.monotonic() + self._timeout_s
        for history, numbers in listings.items():
            searches[history] = search = Search(
                kind,
                history.link.catalog.account_number(reader.account),
                places[history],
                query.limit + 1,
                is_newest_first,
                seqs=(query.order or 0, history.mark.seq),
                times=times,
                id=query.id,
                allowed=allowed | ({"instrument": numbers} if numbers else {}),
                is_busted=is_busted,
            )
            await self._finish(reader, history, search, deadline)
        runs = ([Found(history, each) for each in s.found] for history, s in searches.items())
        found = [*heapq.merge(*runs, key=lambda it: it.entry["time"], reverse=is_newest_first)]
        # A poll goes on from here, so a partition that was not searched stays where it was.
        reached = dict.fromkeys(places, Place(0)) if is_newest_first else dict(places)
        for history, search in searches.items():
            reached[history] = Place(search.seqs[1])
            places[history] = (
                Place(0) if is_newest_first else max(places[history], reached[history])
            )
        for history, entry in reversed(found[query.limit :]):  # each goes on with its first
            seq, rank = place_of(entry)
            places[history] = Place(seq, rank + 1 if is_newest_first else rank - 1)
        since = max((history.keeper.since for history in searches), default=0)
        page = HistoryPage(
            seq=self._format_places(reached),
            next=str(self._format_places(places)) if len(found) > query.limit else None,
            since=str(since) if since else None,
            complete=since <= times[0] and not missing,
        )
        if missing:
            page["missing"] = missing
        return page, found[: query.limit]

    async def _finish(
        self, reader: Reader, history: HistoryFollower, search: Search, deadline: float
    ) -> None:
        while not search.is_done:
            if time.monotonic() > deadline:
                raise ApiError(
                    Code.UNAVAILABLE,
                    f"the search took over {self._timeout_s:g} s; narrow it with from and to",
                )
            async with self._budget.turn(reader.account, time.monotonic):
                await history.call(history.keeper.advance, search)

    async def _fill_views(self, reader: Reader, found: list[Found]) -> list[FillView]:
        views = []
        for some in _batches(found):
            async with self._router.budget.turn(reader.account):
                views += [
                    fill_view(e, h.link.catalog, h.link.label, h.keeper.busts) for h, e in some
                ]
        return views

    def _position(self, seqs: dict[HistoryFollower, int]) -> StreamPosition:
        """A partition that was not read is at its start, so that going on skips nothing."""
        return self._router.partitions.position([seqs.get(each, 0) for each in self._histories])

    def _parse_places(self, after: str | None, start: Place) -> dict[HistoryFollower, Place]:
        if after is None:
            return dict.fromkeys(self._histories, start)
        places = self._router.partitions.parse_places(after)
        return {each: Place(*place) for each, place in zip(self._histories, places, strict=True)}

    def _format_places(self, places: dict[HistoryFollower, Place]) -> StreamPosition:
        parts = [seq if rank == LAST else f"{seq}.{rank}" for seq, rank in places.values()]
        return self._router.partitions.position(parts)


def _positions_of(history: HistoryFollower, account: int) -> tuple[int, dict[int, int], set[int]]:
    """Return the last command, an account's lots, and the instruments that are uncertain."""
    positions = history.keeper.positions
    lots = {} if account == UNKNOWN else positions.of(account)
    return history.keeper.seq, lots, set(positions.of(UNKNOWN))


def _batches(items: list[Item]) -> Iterator[list[Item]]:
    remaining = iter(items)
    while batch := list(itertools.islice(remaining, VIEWS_AT_ONCE)):
        yield batch


def _nanoseconds(moment: datetime | int | None, default: int) -> int:
    if moment is None:
        return default
    return min(max(0, time_of(moment) if isinstance(moment, datetime) else moment), LAST)


def _no_such_order(reader: Reader, id: str, since: str | None) -> ApiError:
    message = f"no order {id[:64]!r} of the account has ended"
    if since:
        message += f" since {since}, and the history from before is not complete"
    if any(id in link.orders_of(reader.account) for link in reader.links):
        message += "; /v1/orders has a live one with that id"
    return ApiError(Code.NOT_FOUND, message)
