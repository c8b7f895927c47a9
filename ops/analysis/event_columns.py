"""Event records as columns. Each has what the field of that name in an `Event` has."""

import numpy as np

from twinbook.engine.model.funds import FEE_ACCOUNT_NAME
from twinbook.engine.model.words import words_of
from twinbook.engine.records import (
    ABSENT,
    FEE_ACCOUNT,
    UNKNOWN,
    Column,
    EventFlag,
    EventKind,
    Reason,
    Side,
)
from twinbook.engine.structs import Rows
from twinbook.ops.analysis.columns import (
    Amounts,
    Columns,
    Ids,
    Names,
    Numbers,
    Sparse,
    TextRecords,
    Words,
)

_KINDS, _SIDES, _REASONS = map(words_of, (EventKind, Side, Reason))


def event_columns(records: Rows) -> Columns:
    """Return the columns of some events, which share no memory with the records."""
    texts = TextRecords(records, records["kind"] == EventKind.TEXT.value)
    events = texts.others
    kind, flags, instruments = (events[name].copy() for name in ("kind", "flags", "instrument"))

    def is_kind(*kinds: EventKind) -> Rows:
        marks: Rows = np.logical_or.reduce([kind == each.value for each in kinds])
        return marks

    def has(flag: EventFlag) -> Rows:
        marks: Rows = flags & flag.value != 0
        return marks

    def unless_zero(name: str) -> Numbers:
        numbers = events[name].copy()
        return Numbers(numbers, numbers != 0)

    def lots(name: str, valid: Rows) -> Amounts:
        return Amounts("lot", np.where(valid, events[name], ABSENT), instruments)

    is_trade, is_bust = is_kind(EventKind.TRADE), is_kind(EventKind.BUSTED)
    is_rejection = is_kind(EventKind.REJECTED, EventKind.CANCEL_REJECTED, EventKind.MODIFY_REJECTED)
    has_order = ((kind < EventKind.MASS_CANCELLED.value) | is_bust) & ~has(EventFlag.TAKER_HIDDEN)
    is_live = has_order & ~is_rejection & ~is_bust
    has_maker = (is_trade | is_bust) & ~has(EventFlag.MAKER_HIDDEN)
    of_fee_account = np.flatnonzero(events["account"] == FEE_ACCOUNT).tolist()
    accounts = dict.fromkeys(of_fee_account, FEE_ACCOUNT_NAME) | texts.names(Column.ACCOUNT)
    is_movement = is_kind(EventKind.DEPOSITED, EventKind.WITHDRAWN, EventKind.FUNDS_REJECTED)
    return {
        "seq": Numbers(events["seq"].copy()),
        "time": Numbers(events["time"].copy(), is_time=True),
        "request": unless_zero("request"),
        "event": Words(kind, _KINDS),
        "symbol": Names("symbol", instruments, texts.names(Column.SYMBOL)),
        "account": Names("account", events["account"].copy(), accounts),
        "id": Ids(events["id"].copy(), has_order, *texts.of(Column.ID)),
        "side": Words(events["side"].copy(), _SIDES),
        "price": Amounts("tick", events["price"].copy(), instruments, texts.amounts(Column.PRICE)),
        "qty": Amounts("lot", events["qty"].copy(), instruments, texts.amounts(Column.QTY)),
        "leaves": lots("leaves", is_live | is_kind(EventKind.IMBALANCE)),
        "maker_id": Ids(events["maker_id"].copy(), has_maker, *texts.of(Column.MAKER_ID)),
        "trade_id": unless_zero("trade_id"),
        "reason": Words(events["reason"].copy(), _REASONS),
        "maker_account": Names("account", np.where(has_maker, events["maker_account"], UNKNOWN)),
        "maker_leaves": lots("maker_leaves", has_maker & is_trade),
        "shown": lots("shown", is_live),
        "implied": Numbers(has(EventFlag.IMPLIED)),
        "leg": Numbers(has(EventFlag.TAKER_LEG)),
        "maker_leg": Numbers(has(EventFlag.MAKER_LEG)),
        **_fund_columns(texts, is_trade | is_bust, is_movement),
    }


def _fund_columns(texts: TextRecords, has_fees: Rows, is_movement: Rows) -> Columns:
    funds = {
        "fee": texts.funds(Column.FEE, has_fees),
        "maker_fee": texts.funds(Column.MAKER_FEE, has_fees),
        "amount": texts.funds(Column.FUNDS, is_movement),
    }
    fee, maker_fee, amount = (
        Sparse("amount", len(has_fees), {row: each.amount for row, each in by_row.items()})
        for by_row in funds.values()
    )
    assets = {row: each.asset for by_row in funds.values() for row, each in by_row.items()}
    refs = {row: ref for row, ref in texts.names(Column.REFERENCE).items() if is_movement[row]}
    return {
        "fee": fee,
        "maker_fee": maker_fee,
        "asset": Sparse("asset", len(has_fees), assets),
        "amount": amount,
        "ref": Sparse("text", len(has_fees), refs),
    }
