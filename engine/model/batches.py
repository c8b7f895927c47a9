"""Helpers for batches: arrays of command records, in which texts come before their command."""

import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twinbook.engine.model.catalog import Catalog, Leg
from twinbook.engine.records import (
    FIRST_CONTROL,
    TEXT_BYTES,
    Action,
    Column,
    Command,
    Event,
    EventKind,
)
from twinbook.engine.structs import Rows, Struct, join_rows

LEG_TERM = struct.Struct("<ii")  # an instrument and its ratio
_TEXT = struct.Struct(f"<b2xb12x{TEXT_BYTES}s")  # action, column and text
_TEXT_ACTION = Action.TEXT.value


def pack_texts(texts: Mapping[Column, str]) -> bytes:
    """Return the bytes of a text record for each column."""
    data = b""
    for column, text in texts.items():
        data += _TEXT.pack(_TEXT_ACTION, column, text.encode("utf-8", "replace"))
    return data


def data_records(column: Column, data: bytes) -> Rows:
    """Return as many text records as it takes to carry some bytes that are not text."""
    starts = range(0, len(data), TEXT_BYTES)
    records = (_TEXT.pack(_TEXT_ACTION, column, data[at : at + TEXT_BYTES]) for at in starts)
    return np.frombuffer(bytearray().join(records), Command.dtype)


def data_of(records: Rows, column: Column) -> bytes:
    """Return the bytes that one command's text records carry for a column, with their padding."""
    own = records[(records["action"] == _TEXT_ACTION) & (records["column"] == column)]
    return b"".join(record.tobytes()[-TEXT_BYTES:] for record in own)


def build_command(
    action: Action, view: type[Struct], texts: Mapping[Column, str], **fields: Any
) -> Rows:
    """Return a command with the fields of one of its views, after its text records."""
    size = Command.dtype.itemsize
    data = bytearray(pack_texts(texts) + bytes(size))
    command = np.frombuffer(data, view.dtype, 1, size * len(texts))[0]
    command["action"] = action
    for name, value in fields.items():
        command[name] = value
    return np.frombuffer(data, Command.dtype)


def join_commands(parts: list[Rows]) -> Rows:
    """Make one batch of several."""
    return join_rows(parts, Command)


def join_events(parts: Sequence[Any]) -> Rows:
    """Make one array of several contiguous ones. A single one is returned as it is."""
    return parts[0] if len(parts) == 1 else np.frombuffer(bytearray().join(parts), Event.dtype)


def next_event_boundary(events: Rows, position: int) -> int:
    """Return the first cut, at or after a position, that keeps an event with its text records."""
    end, kinds = min(position, len(events)), events["kind"]
    while end < len(events) and kinds[end - 1] == EventKind.TEXT.value:
        end += 1
    return end


def count_commands(records: Rows) -> int:
    """Return the number of commands, which text records are not."""
    return int(np.count_nonzero(records["action"] != Action.TEXT.value))


def command_bounds(records: Rows) -> Rows:
    """Return where each command's records begin, text records included, and where the last end."""
    return np.concatenate([[0], np.flatnonzero(records["action"] != Action.TEXT.value) + 1])


def is_request(records: Rows) -> Rows:
    """Mark the clients' commands: neither text records nor control commands."""
    action = records["action"].copy()
    mask: Rows = (action < FIRST_CONTROL) & (action != Action.TEXT.value)
    return mask


def number_requests(records: Rows, first: int) -> int:
    """Number a batch's commands from `first`, each with its texts, and return how many it has."""
    is_command = records["action"] != Action.TEXT.value
    if len(records) and not is_command[-1]:
        raise ValueError("a batch ends with a text record, which must come before its command")
    count = int(np.count_nonzero(is_command))
    before = np.arange(count) if count == len(records) else np.cumsum(is_command) - is_command
    records["request"] = first + before
    return count


def decode_text(record: np.void) -> str:
    """Return the text that ends a record."""
    return record.tobytes()[-TEXT_BYTES:].rstrip(b"\0").decode(errors="replace")


def decode_legs(records: Rows, catalog: Catalog) -> tuple[Leg, ...]:
    """Return the legs that the text records of one command give."""
    legs = []
    for number, ratio in LEG_TERM.iter_unpack(data_of(records, Column.LEGS)):
        known = 0 <= number < len(catalog.instruments)
        legs.append(Leg(catalog.instruments[number].symbol if known else "?", ratio))
    return tuple(leg for leg in legs if leg.ratio)
