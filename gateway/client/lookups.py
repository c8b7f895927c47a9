"""A client's look-up of orders, balances and the like: whom it asks, and the results."""

import operator
from typing import Self

import numpy as np

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.depth import Depth, decode_depth
from twinbook.engine.model.funds import (
    FEE_ACCOUNT_NAME,
    Balance,
    Movement,
    list_balances,
    list_movements,
    require_asset,
)
from twinbook.engine.model.orders import Order, Position, open_orders, open_positions
from twinbook.engine.records import ABSENT, UNKNOWN, OrderType, Side, Text
from twinbook.engine.state.fund_rows import BalanceFacts, MovementFacts
from twinbook.engine.state.rows import HoldingFacts, OrderFacts, QueueKind, TrailFacts
from twinbook.engine.structs import Rows, Struct
from twinbook.gateway.client.partitioned.catalog import MergedCatalog
from twinbook.gateway.client.session import Session
from twinbook.replication.messages.queries import MAX_LEVELS, LevelRecord, Page, Query, Subject


class Lookup:
    """One call's queries, to each partition that may hold what it asks for.

    Enter it, wait until `owing` is empty, and then take the result.
    """

    def __init__(
        self,
        catalog: Catalog,
        sessions: dict[str, Session],
        subject: Subject,
        symbol: str | None,
        account: str | None = None,
        levels: int = 0,
        reference: str = "",
    ) -> None:
        if subject is Subject.DEPTH and symbol is None:
            if not catalog.instruments:
                raise ValueError("there is no instrument yet")
            symbol = catalog.instruments[0].symbol
        if (levels := operator.index(min(levels, MAX_LEVELS + 1))) < 0:
            raise ValueError("`levels` may not be negative")
        self._catalog, self._symbol, self._account = catalog, symbol, account
        number = UNKNOWN if symbol is None else catalog.instrument_number(symbol)
        asked = list(sessions.values())
        if isinstance(catalog, MergedCatalog) and number != UNKNOWN:
            asked = [sessions[catalog.partitions[number]]]
        query = Query(subject, symbol or "", account or "", levels, reference=reference)
        self._partitions = list(sessions)
        self._inquiries = {session: session.ask(query) for session in asked}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for session, inquiry in self._inquiries.items():
            session.inquiries.abandon(inquiry)

    def owing(self) -> list[Session]:
        """Return the partitions that have yet to answer."""
        return [session for session, each in self._inquiries.items() if not each.is_over]

    def orders(self) -> list[Order]:
        """Return the open orders."""
        found = [
            order for own, pages in self._answers() for order in open_orders(_tables(pages), own)
        ]
        if len(self._inquiries) > 1:
            found.sort(key=lambda each: self._catalog.instrument_number(each.symbol))
        return found

    def positions(self) -> list[Position]:
        """Return the positions that are not flat."""
        catalog = self._catalog
        found = [
            position
            for own, pages in self._answers()
            for position in open_positions(_rows(pages, HoldingFacts), own)
            if self._symbol in (None, position.symbol)
        ]
        if len(self._inquiries) > 1:
            found.sort(key=lambda each: catalog.instrument_number(each.symbol))
            found.sort(key=lambda each: catalog.account_number(each.account))
        return found

    def balances(self, asset: str | None) -> list[Balance]:
        """Return the balances that are not zero, partition by partition."""
        answers = self._answers()
        if asset is not None:
            require_asset(self._catalog, asset)
        names = self._partitions if len(answers) > 1 else [None]
        return [
            balance
            for name, (own, pages) in zip(names, answers, strict=True)
            for balance in list_balances(_rows(pages, BalanceFacts), own, partition=name)
            if asset in (None, balance.asset)
        ]

    def movements(self) -> list[Movement]:
        """Return the movements of funds, partition by partition."""
        found = (list_movements(_rows(pages, MovementFacts), own) for own, pages in self._answers())
        return [movement for movements in found for movement in movements]

    def depth(self) -> Depth:
        """Return the shown book."""
        symbol = self._symbol or ""
        own, pages = max(self._answers(), key=lambda each: each[0].instrument_number(symbol))
        rows = _rows(pages, LevelRecord)
        bids, asks = (
            rows[rows["side"] == side][["price", "qty", "orders"]].tolist()
            for side in (Side.BUY, Side.SELL)
        )
        if max(len(bids), len(asks)) > MAX_LEVELS:
            raise InputError(
                f"a side of {symbol} has more than the {MAX_LEVELS:,} levels that a node gives;"
                " ask for fewer, or read the whole book from the market data"
            )
        return decode_depth(own.instruments[own.require_instrument(symbol)], bids, asks)

    def _answers(self) -> list[tuple[Catalog, list[Page]]]:
        """Return each partition's catalog and pages. Check names, now that those are current."""
        if any(each.is_unsupported for each in self._inquiries.values()):
            raise InputError(
                "the primary runs release 0.1.0, which cannot list orders, positions or the like;"
                " its operator must install a later release on the nodes"
            )
        symbol, account = self._symbol, self._account
        is_unlisted = symbol is not None and self._catalog.instrument_number(symbol) == UNKNOWN
        if is_unlisted and all(each.symbol != symbol for each in self._catalog.instruments):
            raise InputError(f"there is no instrument {symbol!r}")
        if (
            account not in (None, FEE_ACCOUNT_NAME)
            and self._catalog.account_number(account or "") == UNKNOWN
        ):
            raise InputError(f"there is no account {account!r} that this client's keys may see")
        return [(session.catalog, each.pages) for session, each in self._inquiries.items()]


def _rows(pages: list[Page], record: type[Struct], part: str = "rows") -> Rows:
    return np.frombuffer(bytearray().join(getattr(page, part) for page in pages), record.dtype)


def _tables(pages: list[Page]) -> dict[str, Rows]:
    """Join pages of orders into the tables of an image, by book side, price and entry."""
    rows, texts = _rows(pages, OrderFacts), _rows(pages, Text, "texts")
    rows["name"] *= np.cumsum(rows["name"])
    is_trailing = rows["type"] == OrderType.TRAILING_STOP.value
    places = np.lexsort(
        (rows["number"], _ranks(rows), rows["side"], rows["lane"], rows["instrument"])
    )
    if len(pages) > 1:
        places = places[_is_latest(rows, texts)[places]]
    trails = (np.cumsum(is_trailing) - 1)[places[is_trailing[places]]]
    return {
        "orders": rows.take(places),
        "texts": texts,
        "trails": _rows(pages, TrailFacts, "trails").take(trails),
    }


def _ranks(rows: Rows) -> Rows:
    """Rank orders within a book side, the best or the first to trigger lowest."""
    sign = np.where(rows["side"] == Side.BUY.value, -1, 1)
    by_price = np.where(rows["price"] == ABSENT, np.iinfo(np.int64).min, sign * rows["price"])
    return np.where(rows["lane"] == QueueKind.STOP.value, -sign * rows["stop_price"], by_price)


def _is_latest(rows: Rows, texts: Rows) -> Rows:
    """Mark all but the orders that ended between two pages, and whose id a later page has again."""
    ids = np.zeros((len(rows), 2 + Text.dtype.itemsize // 8), np.uint64)
    is_named = rows["name"] != 0
    ids[:, 0], ids[:, 1] = rows["account"], np.where(is_named, 0, rows["id"])
    ids[is_named, 2:] = texts.view(np.uint64).reshape(len(texts), ids.shape[1] - 2)
    _, from_the_end = np.unique(ids[::-1].copy().view(f"V{8 * ids.shape[1]}"), return_index=True)
    is_latest = np.zeros(len(rows), np.bool_)
    is_latest[len(rows) - 1 - from_the_end] = True
    return is_latest
