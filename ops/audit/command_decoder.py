"""The commands of a frame as rows, with names and exact decimals."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from twinbook.engine import records
from twinbook.engine.model.batches import data_of, decode_legs, decode_text
from twinbook.engine.model.calendars import CalendarList
from twinbook.engine.model.catalog import Catalog, Instrument, Step, amount
from twinbook.engine.model.funds import FundsRecord, name_in
from twinbook.engine.model.legs import format_legs, parse_legs
from twinbook.engine.model.parameters import SPECS, Scope
from twinbook.engine.model.schedule import Schedule
from twinbook.engine.model.shared_field import read_shared_field
from twinbook.engine.records import (
    ABSENT,
    FIRST_CONTROL,
    TERM_FLAGS,
    TEXT_BYTES,
    UNKNOWN,
    Action,
    CalendarPart,
    Column,
    CommandFlag,
    OrderType,
    Phase,
    Side,
)
from twinbook.engine.structs import Rows, Struct
from twinbook.journal.frames import Frame
from twinbook.ops.audit.formatting import (
    Fields,
    Row,
    account_of,
    enum_name,
    fields_of,
    format_cell,
    instrument_of,
    order_terms,
)

_LAYOUTS: dict[int, type[Struct]] = {
    Action.EPOCH: records.Epoch,
    Action.LIST_INSTRUMENT: records.Listing,
    Action.SET: records.Setting,
    Action.OPEN_SENDER: records.Opening,
    Action.CLOSE_SENDER: records.Opening,
    Action.CANCEL_SENDER_ORDERS: records.Opening,
    Action.SET_PHASE: records.PhaseChange,
    Action.SET_SCHEDULE: records.Scheduling,
    Action.DELIST: records.Command,
    Action.CANCEL_ALL: records.Command,
    Action.BUST: records.Bust,
    Action.SET_CALENDAR: records.CalendarChange,
    Action.ADD_ASSET: records.AssetListing,
    Action.FUND_INSTRUMENT: records.Funding,
}
_NAME_AN_ACCOUNT = (
    Action.OPEN_ACCOUNT,
    Action.SET,
    Action.OPEN_SENDER,
    Action.CLOSE_ACCOUNT,
    Action.BUST,
    Action.DEPOSIT,
    Action.WITHDRAW,
    Action.SEND_TRANSFER,
    Action.RECEIVE_TRANSFER,
)
_UNKNOWN_INSTRUMENT = Instrument.of("?", 1)
_NOT_DETAIL = {*(records.CommandHead.dtype.names or ()), "account", "instrument", "token"}
_SPECS = {(int(spec.scope), int(spec.parameter)): spec for spec in SPECS}


def decode_commands(frame: Frame, catalog: Catalog) -> Iterator[tuple[int, Row]]:
    """Format each command, adding the instruments and accounts that they make to the catalog."""
    commands, seq = frame.commands, frame.first_seq
    texts: Row = {}
    start = 0
    for position, fields in enumerate(fields_of(commands)):
        if fields["action"] == Action.TEXT:
            texts[enum_name(Column, fields["column"]) or ""] = decode_text(commands[position])
            continue
        if "legs" in texts:
            texts["legs"] = format_legs(decode_legs(commands[start:position], catalog))
        row: Row = {
            "seq": seq,
            "time": frame.time,
            "epoch": frame.epoch,
            "sender": fields["sender"],
        }
        row |= {"request": fields["request"] or None, "action": enum_name(Action, fields["action"])}
        if fields["action"] < FIRST_CONTROL:
            if "legs" in texts:
                texts["symbol"] = texts.pop("legs")
            row |= _client_command(fields, catalog) | texts | {"sender": fields["sender"]}
        else:
            row |= _control_command(commands[start : position + 1], texts, catalog)
        yield seq, row
        seq, texts, start = seq + 1, {}, position + 1


def _client_command(fields: Fields, catalog: Catalog) -> Row:
    flags = fields["flags"]
    row = order_terms(fields, catalog, bool(flags & CommandFlag.POST_ONLY))
    if fields["action"] != Action.NEW:
        row |= {"type": None, "tif": None}
        if flags & CommandFlag.DEFAULT_SYMBOL:
            row["symbol"] = None
    if fields["action"] not in (Action.NEW, Action.MODIFY):
        row |= {"price": None, "qty": None}
    detail: Row = {"qty": "total"} if flags & CommandFlag.TOTAL_QTY else {}
    if flags & TERM_FLAGS or fields["type"] == OrderType.TRAILING_STOP:
        row["stop_price"] = None
        detail |= _shared_field(fields, instrument_of(catalog, fields["instrument"]))
    return row | {"detail": _format_detail(detail)}


def _shared_field(fields: Fields, instrument: Instrument | None) -> Row:
    """Format a command's `trail`, `min_qty` or `quote_qty`. Of terms that conflict, it kept one."""
    name, value = read_shared_field(fields, instrument or _UNKNOWN_INSTRUMENT)
    term: Row = {"trail" if name == "stop_price" else name: value if instrument else None}
    if fields["stop_price"] == ABSENT:  # a modify that leaves the trail as it is
        term = {}
    return term | {"terms": "conflicting"} if fields["flags"] & CommandFlag.CONFLICTING else term


def _format_detail(detail: Row) -> str | None:
    return " ".join(f"{name}={format_cell(value)}" for name, value in detail.items()) or None


def _control_command(with_texts: Rows, texts: Row, catalog: Catalog) -> Row:
    command = with_texts[-1:]
    action = int(command["action"][0])
    layout = _LAYOUTS.get(action)
    fields = next(fields_of(np.frombuffer(command.data, (layout or records.Command).dtype, 1)))
    _extend_catalog(action, fields, texts, catalog)
    fields["account"] = fields["account"] if action in _NAME_AN_ACCOUNT else UNKNOWN
    instrument = instrument_of(catalog, fields.get("instrument", UNKNOWN)) if layout else None
    detail = _detail(action, fields, instrument) if layout not in (None, records.Command) else {}
    if action == Action.SET_CALENDAR:
        detail = _calendar(with_texts, fields) or detail
    if action == Action.ADD_ASSET:
        detail, instrument = {"asset": name_in(fields, "name"), "places": fields["places"]}, None
    elif action == Action.FUND_INSTRUMENT:
        detail = {name: name_in(fields, name) for name in ("base", "quote")}
    elif Action.DEPOSIT <= action <= Action.RETURN_TRANSFER:
        detail = _movement(with_texts, texts)
    if "sender" in texts:
        detail["name"] = texts["sender"]
    row: Row = {
        "symbol": instrument.symbol if instrument else None,
        "account": account_of(catalog, fields["account"]),
        "id": None,
        "detail": _format_detail(detail),
    }
    return row | _bust(with_texts, fields, texts, catalog) if action == Action.BUST else row


def _bust(with_texts: Rows, fields: Fields, texts: Row, catalog: Catalog) -> Row:
    """Format the trade that a bust repeats. The row also has the maker's account and id."""
    data = data_of(with_texts, Column.ORDERS).ljust(records.BustedOrders.dtype.itemsize, b"\0")
    (orders,) = np.frombuffer(data, records.BustedOrders.dtype, 1)
    ids = {
        name: texts.get(name, str(orders[name])) if fields[account] != UNKNOWN else None
        for name, account in (("id", "account"), ("maker_id", "maker_account"))
    }
    maker = {
        "maker_account": account_of(catalog, fields["maker_account"]),
        "maker_id": ids["maker_id"],
    }
    instrument = instrument_of(catalog, fields["instrument"])
    return maker | {
        "id": ids["id"],
        "side": enum_name(Side, fields["side"]),
        "price": amount(instrument.tick if instrument else None, fields["price"]),
        "qty": amount(instrument.lot if instrument else None, fields["qty"]),
        "detail": _format_detail({"trade_id": fields["trade_id"], **maker}),
    }


def _movement(with_texts: Rows, texts: Row) -> Row:
    detail: Row = {"ref": texts.get("reference")}
    if data := data_of(with_texts, Column.FUNDS):
        funds = FundsRecord.unpack(data[:TEXT_BYTES])
        moved: Row = {"asset": funds.asset, "amount": funds.amount, "partition": funds.partition}
        detail = moved | detail
    return {name: value for name, value in detail.items() if value}


def _calendar(with_texts: Rows, fields: Fields) -> Row:
    """Format the list that a command sets; nothing if it is one that the engine refuses."""
    with suppress(ValueError, OverflowError):
        given = CalendarList.of_command(with_texts)
        return {
            CalendarPart(fields["part"]).name.lower(): "default" if given is None else str(given)
        }
    return {}


def _detail(action: int, fields: Fields, instrument: Instrument | None) -> Row:
    if action == Action.LIST_INSTRUMENT and instrument:
        steps: Row = {"tick": str(instrument.tick), "lot": str(instrument.lot)}
        return steps | {"legs": format_legs(instrument.legs)} if instrument.legs else steps
    if action == Action.SET:
        scope = Scope.of(instrument is not None, fields["account"] >= 0)
        if spec := _SPECS.get((scope, fields["parameter"])):
            return {spec.key: spec.format(fields["value"], instrument)}
    if action == Action.SET_SCHEDULE and fields["instrument"] == UNKNOWN:
        with suppress(OverflowError):  # of times that the engine refuses
            return {"schedule": str(Schedule.of_row(fields))}
    detail: Row = {name: value for name, value in fields.items() if name not in _NOT_DETAIL}
    return detail | {"phase": enum_name(Phase, fields["phase"])} if "phase" in fields else detail


def _extend_catalog(action: int, fields: Fields, texts: Row, catalog: Catalog) -> None:
    if action == Action.OPEN_ACCOUNT and fields["account"] == len(catalog.accounts):
        catalog.add_account(str(texts.get("account", "")))
    if action == Action.LIST_INSTRUMENT and fields["instrument"] == len(catalog.instruments):
        tick, lot = (
            Step(fields[f"{each}_units"], fields[f"{each}_places"]) for each in ("tick", "lot")
        )
        if min(tick.units, lot.units) > 0:
            legs = str(texts.get("legs", ""))
            symbol = str(texts.get("symbol", legs))
            catalog.add_instrument(Instrument(symbol, tick, lot, parse_legs(legs) or ()))
