"""Command records as columns, and their selection by symbol, account, order and action."""

import copy
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from twinbook.engine.model.batches import command_bounds, decode_legs, join_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.commands import canonical_id
from twinbook.engine.model.legs import format_legs
from twinbook.engine.model.shared_field import read_shared_field
from twinbook.engine.model.words import words_of
from twinbook.engine.records import (
    ABSENT,
    BY_LEGS,
    FIRST_CONTROL,
    UNKNOWN,
    Action,
    Column,
    Command,
    CommandFlag,
    OrderType,
    Side,
    Stp,
    TimeInForce,
)
from twinbook.engine.structs import Rows
from twinbook.journal.frames import Frame, Position, sequence
from twinbook.ops.analysis.columns import (
    Amounts,
    Columns,
    Given,
    Ids,
    Names,
    Numbers,
    Objects,
    TextRecords,
    Words,
)
from twinbook.ops.audit.command_decoder import decode_commands
from twinbook.ops.audit.formatting import Row, instrument_of
from twinbook.ops.audit.selection import Selection

ACTIONS = {code: word for code, word in words_of(Action).items() if code != Action.TEXT.value}

_SIDES, _TYPES, _TIFS, _STPS = map(words_of, (Side, OrderType, TimeInForce, Stp))
_NO_WORD = -1
_ADDITIONS = (Action.LIST_INSTRUMENT.value, Action.OPEN_ACCOUNT.value)


class CommandBatch(NamedTuple):
    """Some command records, and what its frame says of each command, which a text is not."""

    records: Rows
    stamps: Rows | None = None  # a row of seq, time and epoch; None if they were never journaled

    @classmethod
    def of_frames(cls, frames: Sequence[Frame]) -> "CommandBatch":
        """Copy the commands of some frames that follow one another."""
        facts = np.array([(0, frame.time, frame.epoch) for frame in frames])
        stamps = facts.repeat([frame.count for frame in frames], axis=0)
        stamps[:, 0] = np.arange(frames[0].first_seq, frames[-1].last_seq + 1)
        return cls(join_commands([frame.commands for frame in frames]), stamps)

    def parts(self, size: int) -> Iterator["CommandBatch"]:
        """Yield the commands in order, at most `size` at a time."""
        bounds = command_bounds(self.records)
        for start in range(0, len(bounds) - 1, size):
            stop = min(start + size, len(bounds) - 1)
            stamps = None if self.stamps is None else self.stamps[start:stop]
            yield CommandBatch(self.records[bounds[start] : bounds[stop]], stamps)

    def only(self, wanted: Rows) -> "CommandBatch":
        """Return the marked commands, with their text records."""
        if wanted.all():
            return self
        bounds = command_bounds(self.records)
        records = np.compress(wanted.repeat(np.diff(bounds)), self.records[: bounds[-1]])
        return CommandBatch(records, None if self.stamps is None else self.stamps[wanted])


class CommandDecoder:
    """The decoder of one batch: with arrays for clients' commands, and singly for the venue's."""

    def __init__(self, batch: CommandBatch, catalog: Catalog) -> None:
        self._batch, self._catalog = batch, catalog
        self._texts = TextRecords(batch.records, batch.records["action"] == Action.TEXT.value)
        self._commands = commands = self._texts.others
        self._action = action = commands["action"].copy()
        self._is_new, self._is_modify = action == Action.NEW.value, action == Action.MODIFY.value
        self._is_request, self._has_terms = action < FIRST_CONTROL, self._is_new | self._is_modify
        self._instruments = commands["instrument"].copy()
        self._controls = self._decode_controls()

    def wanted(self, selection: Selection, actions: Collection[int]) -> Rows:
        """Mark the commands that a selection admits. A bust is wanted for either of its parties."""
        marks = np.ones(len(self._commands), np.bool_)
        if selection.symbols:
            marks &= self._symbols().among(selection.symbols, self._catalog)
        if selection.accounts:
            marks &= self._accounts().among(selection.accounts, self._catalog)
        if selection.orders:
            marks &= self._ids().among([canonical_id(each) for each in selection.orders])
        for row, control in self._controls.items():
            if "maker_id" in control:
                maker = {"account": control["maker_account"], "id": control["maker_id"]}
                marks[row] |= selection.admits(control | maker)
        return marks & np.isin(self._action, list(actions)) if actions else marks

    def columns(self) -> Columns:
        """Return the columns, which share no memory with the records."""
        commands, is_new, has_terms = self._commands, self._is_new, self._has_terms
        is_total = self._is_modify & self._has(CommandFlag.TOTAL_QTY)
        has_side = self._is_request | (self._action == Action.BUST.value)
        quantities = self._texts.amounts(Column.QTY) | self._of_controls("qty")
        totals = {row: quantities.pop(row) for row in list(quantities) if is_total[row]}
        prices = self._texts.amounts(Column.PRICE) | self._of_controls("price")
        details: list[object] = [None] * len(commands)
        for row, detail in self._of_controls("detail").items():
            details[row] = detail
        shared = self._shared_field()
        return self._stamps() | {
            "sender": Numbers(commands["sender"].astype(np.int64)),
            "request": Numbers(commands["request"].copy(), commands["request"] != 0),
            "action": Words(self._action, ACTIONS),
            "symbol": self._symbols(),
            "account": self._accounts(),
            "id": self._ids(),
            "side": Words(np.where(has_side, commands["side"], _NO_WORD), _SIDES),
            "price": Amounts("tick", self._counts("price", has_terms), self._instruments, prices),
            "qty": self._lots("qty", has_terms & ~is_total, quantities),
            "type": Words(np.where(is_new, commands["type"], _NO_WORD), _TYPES),
            "tif": Words(np.where(is_new, commands["tif"], _NO_WORD), _TIFS),
            "stop_price": shared["stop_price"],
            "display_qty": self._lots(
                "display_qty", has_terms & (commands["display_qty"] != 0), {}
            ),
            "post_only": Numbers(is_new & self._has(CommandFlag.POST_ONLY)),
            "stp": Words(np.where(is_new, commands["stp"], _NO_WORD), _STPS),
            "expires": Numbers(
                commands["expires"].copy(), has_terms & (commands["expires"] > 0), is_time=True
            ),
            **shared,
            "total_qty": self._lots("qty", is_total, totals),
            "detail": Objects("text", details),
        }

    def _stamps(self) -> Columns:
        stamps, count = self._batch.stamps, len(self._commands)
        valid = np.zeros(count, np.bool_) if stamps is None else None
        seq, time, epoch = np.zeros((3, count), np.int64) if stamps is None else stamps.T.copy()
        return {
            "seq": Numbers(seq, valid),
            "time": Numbers(time, valid, is_time=True),
            "epoch": Numbers(epoch, valid),
        }

    def _symbols(self) -> Names:
        is_named = self._is_new | (self._is_request & ~self._has(CommandFlag.DEFAULT_SYMBOL))
        given = self._texts.names(Column.SYMBOL) | self._of_controls("symbol")
        if by_legs := np.flatnonzero(self._is_request & (self._instruments == BY_LEGS)).tolist():
            bounds = command_bounds(self._batch.records)
            for row in by_legs:
                legs = decode_legs(
                    self._batch.records[bounds[row] : bounds[row + 1]], self._catalog
                )
                given.setdefault(row, format_legs(legs))
        return Names("symbol", np.where(is_named, self._instruments, UNKNOWN), given)

    def _accounts(self) -> Names:
        numbers = np.where(self._is_request, self._commands["account"], UNKNOWN)
        given = self._texts.names(Column.ACCOUNT) | self._of_controls("account")
        return Names("account", numbers, given)

    def _ids(self) -> Ids:
        numbers = self._commands["id"].copy()
        valid = self._has_terms | (self._action == Action.CANCEL.value)
        text_rows, texts = self._texts.of(Column.ID)
        for row, id in self._of_controls("id").items():
            valid[row], numbers[row] = True, 0 if row in text_rows else int(id)
        return Ids(numbers, valid, text_rows, texts)

    def _shared_field(self) -> Columns:
        """Return the four terms that travel in a command's `stop_price`."""
        commands, instruments = self._commands, self._instruments
        is_quote = self._is_new & self._has(CommandFlag.QUOTE_QTY)
        is_minimum = self._is_new & self._has(CommandFlag.MIN_QTY) & ~is_quote
        is_price = self._has_terms & ~is_quote & ~is_minimum
        is_trail = is_price & (commands["type"] == OrderType.TRAILING_STOP.value)
        is_stop = np.isin(commands["type"], (OrderType.STOP.value, OrderType.STOP_LIMIT.value))
        is_stop = is_price & ~is_trail & (is_stop | (commands["stop_price"] != 0))
        quotes = {
            row: read_shared_field(commands[row], instrument)[1]
            for row in np.flatnonzero(is_quote).tolist()
            if (instrument := instrument_of(self._catalog, instruments[row]))
        }
        return {
            "stop_price": Amounts("tick", self._counts("stop_price", is_stop), instruments),
            "trail": Amounts("tick", self._counts("stop_price", is_trail), instruments),
            "min_qty": self._lots("stop_price", is_minimum, {}),
            "quote_qty": Amounts("tick", np.full(len(commands), ABSENT), instruments, quotes),
        }

    def _decode_controls(self) -> dict[int, Row]:
        """Format each control command but the ticks, which say nothing."""
        is_control = ~self._is_request & (self._action != Action.TICK.value)
        if not is_control.any():
            return {}
        records = np.ascontiguousarray(self._batch.only(is_control).records)
        frame = sequence(Position.origin(b""), 0, 0, [records])
        adds = np.isin(self._action, _ADDITIONS).any()  # also a refused one, to the catalog
        rows = decode_commands(frame, copy.deepcopy(self._catalog) if adds else self._catalog)
        return dict(zip(np.flatnonzero(is_control).tolist(), (row for _, row in rows), strict=True))

    def _of_controls(self, name: str) -> Given:
        cells = ((row, control.get(name)) for row, control in self._controls.items())
        return {row: cell for row, cell in cells if cell is not None}

    def _has(self, flag: CommandFlag) -> Rows:
        marks: Rows = self._commands["flags"] & flag.value != 0
        return marks

    def _counts(self, name: str, valid: Rows) -> Rows:
        return np.where(valid, self._commands[name], ABSENT)

    def _lots(self, name: str, valid: Rows, given: Given) -> Amounts:
        return Amounts("lot", self._counts(name, valid), self._instruments, given)


NO_COMMANDS = CommandBatch(Command.zeros(0))
