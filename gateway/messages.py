"""What a client, or the operator, and a node say to each other after the handshake."""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from twinbook.engine.model.catalog import Instrument
from twinbook.engine.structs import Record, Rows
from twinbook.journal.disk import Bytes
from twinbook.replication.telemetry.counters import Histogram
from twinbook.replication.telemetry.timeline import Moment
from twinbook.replication.transport.codec import Bulk, Control, ProtocolError

MOST_RECORDS = 8192  # in one message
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


@dataclass
class Welcome(Control, kind=35):
    sender: int
    last_request: int  # the highest sequenced
    after: int


@dataclass
class Listed(Control, kind=36):
    """The whole catalog before `Welcome`; later, its additions, before any event needs them."""

    instruments: list[Instrument]
    accounts: list[str]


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


@dataclass
class AskStatus(Control, kind=48):
    in_full: bool  # with the state hash and the disagreements, which cost a copy of the state


@dataclass
class Status(Control, kind=49):
    """`docs/operations.md` explains the fields."""

    name: str
    role: str
    epoch: int = 0
    seq: int = 0
    in_sync: bool = False
    alone: bool = False
    journal_seq: int = 0
    synced_seq: int = 0
    released_seq: int = 0
    snapshot_seq: int = 0
    resting_orders: int = 0
    state_hash: str = ""
    note: str = ""
    disagreements: list[str] = field(default_factory=list)
    taking_orders: bool = False
    version: str = ""


@dataclass
class AskSnapshot(Control, kind=50):
    pass


@dataclass
class Promote(Control, kind=51):
    force: bool


@dataclass
class Done(Control, kind=52):
    seq: int


@dataclass
class AskVitals(Control, kind=53):
    story_after: int  # the number of the last moment that the asker has


class Rejects(NamedTuple):
    reason: str
    count: int  # type: ignore[assignment]


@dataclass
class Vitals(Control, kind=54):
    """All that monitoring shows of a node. `docs/monitoring.md` explains the figures."""

    status: Status
    time: int = 0  # by the node's clock, in nanoseconds since 1970
    venue_time: int = 0  # of the last command matched
    hears_peer: bool = False
    witness_down: bool = False
    standby_held_seq: int = 0  # on the primary: what its standby has confirmed
    standby_verified_seq: int = 0
    oldest_wait_s: float = 0.0
    free_bytes: int = 0
    min_free_bytes: int = 0
    short_of_room: bool = False
    connections: int = 0
    frames: int = 0
    commands: int = 0
    trades: int = 0
    rejects: list[Rejects] = field(default_factory=list)
    syncs: Histogram = field(default_factory=Histogram)
    latency: Histogram = field(default_factory=Histogram)
    story: list[Moment] = field(default_factory=list)

    @property
    def input_gate_lag(self) -> int:
        """How many commands are journaled, and not yet matched."""
        return self.status.journal_seq - self.status.seq

    @property
    def output_gate_lag(self) -> int:
        """How many commands a primary has matched, and not yet released."""
        return self.status.seq - self.status.released_seq if self.status.role == "primary" else 0


def records_in(data: Bytes, record: type[Record]) -> Rows:
    """See a bulk message's data as records."""
    count, rest = divmod(len(data), record.dtype.itemsize)
    if rest or count > MOST_RECORDS:
        raise ProtocolError(f"a message must hold at most {MOST_RECORDS} whole records")
    return np.frombuffer(data, record.dtype)
