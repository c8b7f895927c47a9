"""Enters runs of new orders with far less work than `Entry`, to exactly the same effect.

Most of a client's orders differ from an earlier one only in ClOrdID, OrderQty and Price. All else
is judged once, by the general code, which leaves a form with three blanks. The first order of a run
that is in any way unusual ends the shortcut, and it and the rest go to `Entry`.
"""

import struct
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

from twinbook.engine.records import TEXT_BYTES, Command
from twinbook.gateway.fix.orders import commands
from twinbook.gateway.fix.orders.instruments import FixInstrument
from twinbook.gateway.fix.orders.order_cache import OrderCache, Request
from twinbook.gateway.fix.orders.requests import account_at, check_account
from twinbook.gateway.fix.orders.router import OrderRouter
from twinbook.gateway.fix.session.codec import SOH, Run, then
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.replication.access.rate_limits import RateLimits

REMEMBERED_FORMS = 4096

_BLANKS = (Tag.CL_ORD_ID, Tag.ORDER_QTY, Tag.PRICE)
_JUDGED = (commands.READ | {Tag.ACCOUNT}) - set(_BLANKS)
_THEN_ORDER_QTY, _THEN_PRICE = then(Tag.ORDER_QTY), then(Tag.PRICE)
_BLANK_TERMS = f"{_THEN_ORDER_QTY}1{_THEN_PRICE}1{SOH}"
_ID_PRICE_QTY = struct.Struct("<Qqq")
_ID_AT = Command.offset_of("id")

_request = partial(tuple.__new__, Request)  # `_make`, with no Python in it


class OrderTemplate(NamedTuple):
    blotter: OrderCache
    account: int
    listing: FixInstrument
    command_start: bytes
    command_end: bytes
    terms_start: str  # up to the value of OrderQty
    terms_end: str  # after the value of Price


class FastPath:
    def __init__(self, floor: OrderRouter, limits: RateLimits, clock: Clock) -> None:
        self._floor = floor
        self._limits = limits or None
        self._clock = clock
        self._form = lru_cache(REMEMBERED_FORMS)(self._draw_up)

    def receive(self, session: Session, owner: str, run: Run) -> int:
        """Enter the first orders of a run, and return how many."""
        if not _is_plain(run):
            return 0
        tags = tuple(tag for tag in run.columns if tag in _JUDGED)
        judged = zip(*(run.columns[tag] for tag in tags), strict=True)
        forms = map(partial(self._form, session, owner, tags), judged)
        names, qtys, prices = (run.columns[tag] for tag in _BLANKS)
        floor, limits, number, count = self._floor, self._limits, session.number, 0
        use_of, identify, pack = floor.names.use_of, commands.identify, _ID_PRICE_QTY.pack
        with suppress(RequestRejected):
            for form, name, qty, price in zip(forms, names, qtys, prices, strict=True):
                blotter, account, listing, start, end, terms_start, terms_end = form
                if not (floor.is_ready and blotter.has_room) or use_of(number, name):
                    break
                if limits and not limits.allow(owner, self._clock.now):
                    break
                lots = listing.lot.count(qty)
                text, order_id = identify(name)
                command = text + start + pack(order_id, listing.tick.count(price), lots) + end
                spelled = f"{terms_start}{qty}{_THEN_PRICE}{price}{terms_end}"
                request = (
                    MsgType.NEW_ORDER, number, blotter.next_key, name, "", spelled,
                    account, listing.number, lots if lots > 0 else 0,
                )  # fmt: skip
                floor.request(blotter, _request(request), command)
                count += 1
        return count

    def _draw_up(
        self, session: Session, owner: str, tags: tuple[str, ...], values: tuple[str, ...]
    ) -> OrderTemplate:
        """What it judges never changes: a listing's terms, and an account's number."""
        fields = dict(zip(tags, values, strict=True)) | dict.fromkeys(_BLANKS, "1")
        check_account(fields, session)
        blotter, listing = self._floor.find(fields[Tag.SYMBOL])
        if listing.leg_records:
            raise RequestRejected("unsupported", "a combination may get a number at any time")
        account = account_at(blotter, owner)
        command = commands.new_order(fields, account, listing)
        ends = command[:_ID_AT], command[_ID_AT + _ID_PRICE_QTY.size :]
        before, _, after = commands.of_order(fields, listing).partition(_BLANK_TERMS)
        return OrderTemplate(
            blotter, account, listing, *ends, before + _THEN_ORDER_QTY, SOH + after
        )


def _is_plain(run: Run) -> bool:
    columns = run.columns
    if run.type != MsgType.NEW_ORDER or Tag.NO_LEGS in columns:
        return False
    if not columns.keys() >= {Tag.SYMBOL, *_BLANKS}:
        return False
    names = "".join(columns[Tag.CL_ORD_ID])
    longest = max(map(len, columns[Tag.CL_ORD_ID]))
    return names.isascii() and names.isprintable() and longest <= TEXT_BYTES
