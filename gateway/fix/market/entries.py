"""One book's levels, trades and status as FIX fields."""

from collections.abc import Iterable

from twinbook.engine.records import ABSENT, Phase, Reason
from twinbook.gateway.feed.books import BUY, SELL, Book, LevelChange, Status, Totals, Trade
from twinbook.gateway.feed.changes import TradeCondition
from twinbook.gateway.fix.market.requests import ENTRY_TYPES, TRADE
from twinbook.gateway.fix.session.codec import SOH, field, prefix, then, timestamp, to_wire
from twinbook.gateway.fix.session.dictionary import Version
from twinbook.gateway.fix.session.tags import Tag

_NEW, _CHANGE, _DELETE = (field(Tag.MD_UPDATE_ACTION, action) for action in range(3))
_TYPES = {side: field(Tag.MD_ENTRY_TYPE, each) for side, each in ENTRY_TYPES.items()}
_TRADE = field(Tag.MD_ENTRY_TYPE, TRADE)
_PRICE = prefix(Tag.MD_ENTRY_PX)
_THEN_SIZE, _THEN_ORDERS = then(Tag.MD_ENTRY_SIZE), then(Tag.NUMBER_OF_ORDERS)
_TAKERS = {BUY: "buy", SELL: "sell"}
_CONDITIONS = {TradeCondition.IMPLIED.value: " implied", TradeCondition.LEG.value: " leg"}

_TRADING_STATUSES = {  # SecurityTradingStatus
    Phase.CONTINUOUS: 17,
    Phase.LIMIT_STATE: 17,
    Phase.AUCTION: 21,
    Phase.HALTED: 2,
    Phase.CLOSED: 18,
}
_PRICE_INDICATION = 5  # for an auction in FIX 4.2, which lacks pre-open


class Entries:
    """A formatter of one book's market data entries and status."""

    def __init__(self, book: Book, id_prefix: str) -> None:
        """`id_prefix` goes before a trade's id, as it does in an ExecutionReport."""
        self.symbol = field(Tag.SYMBOL, to_wire(book.instrument.symbol))
        self._price, self._qty = book.instrument.tick.format, book.instrument.lot.format
        self._id_prefix = id_prefix

    def levels(self, side: int, levels: dict[int, Totals]) -> list[str]:
        """Return a snapshot's entries for one side."""
        return [_TYPES[side] + self._level(*each) for each in levels.items()]

    def level_changes(self, changes: Iterable[LevelChange]) -> list[str]:
        """Return an increment's entries. Deletions lead, so a book never exceeds its depth."""
        deletions, others = [], []
        for side, price, (_, old_orders), totals in changes:
            subject = _TYPES[side] + self.symbol
            if totals[1]:
                action = _CHANGE if old_orders else _NEW
                others.append(action + subject + self._level(price, totals))
            else:
                deletions.append(f"{_DELETE}{subject}{_PRICE}{self._price(price)}{SOH}")
        return deletions + others

    def last_trade(self, trade: Trade) -> str:
        """Return a snapshot's entry for a trade."""
        return _TRADE + self._trade(trade)

    def trade_change(self, trade: Trade, is_bust: bool) -> str:
        """Return an increment's entry for a new trade, or for a bust."""
        trade_id = field(Tag.MD_ENTRY_ID, f"{self._id_prefix}{trade.trade_id}")
        return f"{_DELETE if is_bust else _NEW}{_TRADE}{trade_id}{self.symbol}{self._trade(trade)}"

    def status(self, status: Status, version: Version, is_update: bool) -> str:
        """Return the fields of a SecurityStatus that follow the request's id."""
        phase = Phase(status.phase)
        lacks_code = phase is Phase.AUCTION and version is Version.FIX_42
        code = _PRICE_INDICATION if lacks_code else _TRADING_STATUSES[phase]
        fields = [
            self.symbol,
            field(Tag.UNSOLICITED_INDICATOR, "Y" if is_update else "N"),
            field(Tag.SECURITY_TRADING_STATUS, code),
        ]
        high, low = status.upper_band, status.lower_band
        if phase is Phase.AUCTION:
            high = low = status.auction_price
        if status.auction_qty != ABSENT:
            for side, tag in ((BUY, Tag.BUY_VOLUME), (SELL, Tag.SELL_VOLUME)):
                surplus = status.imbalance if status.imbalance_side == side else 0
                fields.append(field(tag, self._qty(status.auction_qty + surplus)))
        for tag, price in ((Tag.HIGH_PX, high), (Tag.LOW_PX, low)):
            if price != ABSENT:
                fields.append(field(tag, self._price(price)))
        if version is not Version.FIX_42:
            reason = f": {Reason(status.reason).name}" if status.reason else ""
            fields.append(field(Tag.TEXT, (phase.name + reason).lower()))
        return "".join(fields)

    def _level(self, price: int, totals: Totals) -> str:
        qty, orders = totals
        return (
            f"{_PRICE}{self._price(price)}{_THEN_SIZE}{self._qty(qty)}{_THEN_ORDERS}{orders}{SOH}"
        )

    def _trade(self, trade: Trade) -> str:
        date, _, time = timestamp(trade.time).partition("-")
        words = _TAKERS.get(trade.side, "auction")
        words += "".join(word for flag, word in _CONDITIONS.items() if trade.conditions & flag)
        return (
            f"{_PRICE}{self._price(trade.price)}{_THEN_SIZE}{self._qty(trade.qty)}{SOH}"
            f"{field(Tag.MD_ENTRY_DATE, date)}{field(Tag.MD_ENTRY_TIME, time)}"
            f"{field(Tag.TEXT, words)}"
        )


def group_of(entries: list[str]) -> str:
    """Return the repeating group of a snapshot or an increment."""
    return field(Tag.NO_MD_ENTRIES, len(entries)) + "".join(entries)
