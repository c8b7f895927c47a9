"""The messages between the operator and a node: status, snapshots, promotion and monitoring."""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple

from twinbook.journal.disk import Bytes
from twinbook.replication.telemetry.histogram import Histogram
from twinbook.replication.telemetry.timeline import Moment
from twinbook.replication.transport.codec import Bulk, Control

EARLIEST = -1


@dataclass
class AskStatus(Control, kind=48):
    in_full: bool  # with the state hash and the disagreements, which cost a copy of the state


@dataclass
class Status(Control, kind=49):
    """A node's status. `docs/operations.md` explains the fields."""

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
    can_take_over: bool = False
    takeover_faults: list[str] = field(default_factory=list)
    rules_version: int = 0  # that it matches under; 0 while it has no journal to go by
    known_rules: int = 0  # the newest version that its release knows
    pair: list[str] = field(default_factory=list)  # the nodes that may lead; 0.1.0 names none
    lag_commands: int = 0  # these three are a replica's
    lag_s: float = 0.0
    following: bool = False


@dataclass
class AskSnapshot(Control, kind=50):
    pass


@dataclass
class AskSnapshotItem(Control, kind=62):
    seq: int  # of the snapshot, or EARLIEST
    key: bytes


@dataclass
class SnapshotItem(Bulk, kind=63):
    """A value of a snapshot as it is stored. It is empty if the snapshot has no such key."""

    header = struct.Struct("<q")
    seq: int
    data: Bytes


@dataclass
class Promote(Control, kind=51):
    force: bool


@dataclass
class Done(Control, kind=52):
    seq: int


@dataclass
class AskVitals(Control, kind=53):
    story_after: int  # the number of the last moment that the asker has


@dataclass
class AcceptClock(Control, kind=55):
    """The operator's word that the primary's wall clock is right."""


@dataclass
class SetStandby(Control, kind=64):
    """The operator's request that a replica take the standby's place."""

    name: str


@dataclass
class Upgrade(Control, kind=56):
    """The operator's request for the newest matching rules."""

    alone: bool  # even if the primary trades without its standby


@dataclass
class AskSenders(Control, kind=57):
    after: int  # the number of the last sender that the asker has


class SenderInfo(NamedTuple):
    """A sender, as the primary sees it."""

    number: int
    token: int
    account: str  # empty for the operator's
    name: str
    last_request: int
    cancel_after_ms: int
    connected: bool
    away_s: float  # since its connection ended, or since this node began to lead


@dataclass
class SenderList(Control, kind=58):
    """The next senders by number. It is empty after the last."""

    senders: list[SenderInfo]


@dataclass
class DropSenders(Control, kind=59):
    """Senders to free, as listed. One that has changed hands or connected since is left alone."""

    senders: list[SenderInfo]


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
    clock_error_s: float = 0.0  # its clock's lead over the venue's time, if it is not believed
    clock_skew_s: float = 0.0  # its clock's lead over its peer's
    certificate_expiry: int = 0  # the earliest, in seconds since 1970

    @property
    def input_gate_lag(self) -> int:
        """How many commands are journaled, and not yet matched."""
        return self.status.journal_seq - self.status.seq

    @property
    def output_gate_lag(self) -> int:
        """How many commands a primary has matched, and not yet released."""
        return self.status.seq - self.status.released_seq if self.status.role == "primary" else 0
