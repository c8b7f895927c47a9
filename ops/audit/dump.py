"""A journal's commands and frames as tables. A matcher runs only to learn the combinations."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from twinbook.engine import records
from twinbook.engine.matcher import DEFAULT_BOOK
from twinbook.engine.model.batches import decode_legs, decode_text
from twinbook.engine.model.catalog import Catalog, Instrument, Step
from twinbook.engine.model.legs import format_legs, parse_legs
from twinbook.engine.model.parameters import SPECS, Scope
from twinbook.engine.records import (
    BY_LEGS,
    FIRST_CONTROL,
    UNKNOWN,
    Action,
    Column,
    CommandFlag,
    Phase,
)
from twinbook.engine.structs import Rows, Struct
from twinbook.journal.cursor import Cursor
from twinbook.journal.frames import Frame
from twinbook.ops.audit.formatting import (
    TERMS,
    Fields,
    Row,
    account_of,
    enum_name,
    fields_of,
    instrument_of,
    order_terms,
)
from twinbook.ops.audit.frame_reader import check_end, frames_of, known_matched
from twinbook.ops.audit.playback import Playback, StopPoint
from twinbook.ops.audit.selection import Selection
from twinbook.ops.audit.state import StateView
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.encoding import SnapshotDamage

log = logging.getLogger("twinbook.audit")

COMMAND_COLUMNS = (
    "seq", "time", "epoch", "sender", "request", "action",
    "symbol", "account", "id", "side", "price", "qty", *TERMS, "detail",
)  # fmt: skip
FRAME_COLUMNS = ("first_seq", "last_seq", "time", "epoch", "segment", "offset", "bytes", "hash")

_LAYOUTS: dict[int, type[Struct]] = {
    Action.EPOCH: records.Epoch,
    Action.LIST_INSTRUMENT: records.Listing,
    Action.SET: records.Setting,
    Action.OPEN_SENDER: records.Opening,
    Action.CLOSE_SENDER: records.Opening,
    Action.CANCEL_SENDER_ORDERS: records.Opening,
    Action.SET_PHASE: records.PhaseChange,
    Action.SET_SCHEDULE: records.Scheduling,
}
_NAME_AN_ACCOUNT = (Action.OPEN_ACCOUNT, Action.SET, Action.OPEN_SENDER)
_NOT_DETAIL = {*(records.CommandHead.dtype.names or ()), "account", "instrument", "token"}
_SPECS = {(int(spec.scope), int(spec.parameter)): spec for spec in SPECS}


def frame_rows(folder: DataFolder, first: int, until: StopPoint) -> Iterator[list[Row]]:
    """Yield a row for each frame that holds any command of a range."""
    cursor, matched = _cursor_at(folder, first - 1), known_matched(folder)
    for frame in cursor:
        if frame.first_seq > until.seq or frame.time > until.time:
            return
        size = len(frame.data)
        location = (cursor.segment.name, cursor.offset - size, size, frame.end.hash.hex())
        cells = (frame.first_seq, frame.last_seq, frame.time, frame.epoch, *location)
        yield [dict(zip(FRAME_COLUMNS, cells, strict=True))]
    check_end(cursor, matched)


def command_rows(
    folder: DataFolder, first: int, until: StopPoint, selection: Selection, follow: bool = False
) -> Iterator[list[Row]]:
    """Yield the rows of each frame in a range."""
    catalog, known_through = _newest_catalog(folder)
    cursor = _cursor_at(folder, min(first - 1, known_through))
    if cursor.seq > known_through:
        log.warning(
            "no good snapshot names the market of this journal, so its symbols, accounts, prices"
            " and quantities are left empty"
        )
    playback = None
    for frame in chain.from_iterable(frames_of(folder, cursor, follow)):
        if frame.time > until.time:
            break
        if frame.last_seq > known_through and (frame.commands["instrument"] == BY_LEGS).any():
            playback = playback or Playback(folder, DEFAULT_BOOK, known_through, follow)
            playback.skip(StopPoint(frame.last_seq))
            for instrument in playback.matcher.catalog.instruments[len(catalog.instruments) :]:
                catalog.add_instrument(instrument)
        if frame.last_seq >= first or (frame.commands["action"] >= FIRST_CONTROL).any():
            rows = _decode(frame, catalog)
            yield [row for seq, row in rows if first <= seq <= until.seq and selection.admits(row)]
        if frame.last_seq >= until.seq:
            break
    selection.require_names(catalog)


def _cursor_at(folder: DataFolder, seq: int) -> Cursor:
    cursor = Cursor(folder.journal, seq)
    if cursor.seq > seq:
        log.info("the journal is shortened: it starts at command %d", cursor.seq + 1)
    return cursor


def _newest_catalog(folder: DataFolder) -> tuple[Catalog, int]:
    """Return the newest good snapshot's catalog, which also names what earlier commands use."""
    for seq in reversed(folder.snapshots.seqs()):
        with suppress(SnapshotDamage):
            snapshot = folder.snapshots.read(seq)
            if Cursor(folder.journal, seq).position == snapshot.header.position:
                return StateView(snapshot.image).catalog, seq
    return Catalog(), 0


def _decode(frame: Frame, catalog: Catalog) -> Iterator[tuple[int, Row]]:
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
            row |= _control_command(commands[position : position + 1], texts, catalog)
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
    return row | {"detail": "qty=total" if flags & CommandFlag.TOTAL_QTY else None}


def _control_command(command: Rows, texts: Row, catalog: Catalog) -> Row:
    action = int(command["action"][0])
    layout = _LAYOUTS.get(action)
    fields = next(fields_of(np.frombuffer(command.data, (layout or records.Command).dtype, 1)))
    _extend_catalog(action, fields, texts, catalog)
    fields["account"] = fields["account"] if action in _NAME_AN_ACCOUNT else UNKNOWN
    instrument = instrument_of(catalog, fields.get("instrument", UNKNOWN)) if layout else None
    detail = _detail(action, fields, instrument) if layout else {}
    if "sender" in texts:
        detail["name"] = texts["sender"]
    return {
        "symbol": instrument.symbol if instrument else None,
        "account": account_of(catalog, fields["account"]),
        "id": None,
        "detail": " ".join(f"{name}={value}" for name, value in detail.items()) or None,
    }


def _detail(action: int, fields: Fields, instrument: Instrument | None) -> Row:
    if action == Action.LIST_INSTRUMENT and instrument:
        steps: Row = {"tick": str(instrument.tick), "lot": str(instrument.lot)}
        return steps | {"legs": format_legs(instrument.legs)} if instrument.legs else steps
    if action == Action.SET:
        scope = Scope.of(instrument is not None, fields["account"] >= 0)
        if spec := _SPECS.get((scope, fields["parameter"])):
            return {spec.key: spec.format(fields["value"], instrument)}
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
