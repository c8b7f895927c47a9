"""The messages between a client and a node, after the handshake."""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import FIRST_RULES
from twinbook.engine.structs import Rows, Struct
from twinbook.journal.disk import Bytes
from twinbook.replication.transport.codec import Bulk, Control, ProtocolError

MAX_RECORDS = 8192  # in one message
FROM_NOW = -1
NEVER = -1
HASH_BYTES = 16


@dataclass
class Waiting(Control, kind=32):
    """The node is not serving, or trading is halted. It will say when that changes."""

    reason: str


@dataclass
class Ready(Control, kind=33):
    """The node is the primary."""

    epoch: int


@dataclass
class Resume(Control, kind=34):
    """The client takes up its sender, and asks for the events after a command."""

    token: int  # random, and the same for the client's whole life
    name: str
    sender: int  # 0 until the first `Welcome`
    after: int
    after_hash: bytes  # from the last `Events`, to prove that the history is the same
    cancel_after_ms: int
    takes_blank_names: bool = False  # a name that is blank in `Listed` may be filled in later
    known_rules: int = FIRST_RULES  # the newest version of the matching rules that it knows


@dataclass
class Welcome(Control, kind=35):
    sender: int
    last_request: int  # the highest sequenced
    after: int
    answers_queries: bool = False


@dataclass
class Listed(Control, kind=36):
    """The whole catalog before `Welcome`; later, its additions, before any event needs them.

    The name of an account for which the client has no key may be blank, or left off the end.
    """

    instruments: list[Instrument]
    accounts: list[str]


class Asset(NamedTuple):
    name: str
    places: int


class Funded(NamedTuple):
    instrument: int
    base: str
    quote: str


@dataclass
class Amended(Control, kind=40):
    """The catalog's changes other than additions. They take effect with the `Listed` that follows.

    It is not sent under version 1 of the rules, nor to a client that knows no later version.
    """

    rules_version: int
    delisted: list[int]  # the instruments of which this connection has not yet been told so
    assets: list[Asset] = field(default_factory=list)  # likewise, in the order of their rows
    funded: list[Funded] = field(default_factory=list)


@dataclass
class Commands(Bulk, kind=37):
    header = struct.Struct("<q")
    first_request: int
    data: Bytes


@dataclass
class Events(Bulk, kind=38):
    """With these, the client has all its events through a command; 0 means that more follow."""

    header = struct.Struct(f"<q{HASH_BYTES}s")
    through: int
    hash: bytes
    data: Bytes


@dataclass
class Goodbye(Control, kind=39):
    """The client will not be back."""


def count_records(data: Bytes, record: type[Struct]) -> int:
    """Return how many records a bulk message's data holds, or raise ProtocolError."""
    count, rest = divmod(len(data), record.dtype.itemsize)
    if rest or count > MAX_RECORDS:
        raise ProtocolError(f"a message must hold at most {MAX_RECORDS} whole records")
    return count


def records_in(data: Bytes, record: type[Struct]) -> Rows:
    """See a bulk message's data as records."""
    count_records(data, record)
    return np.frombuffer(data, record.dtype)
