"""The messages between the nodes of a partition."""

import struct
from dataclasses import dataclass
from enum import StrEnum

from twinbook.engine.records import FIRST_RULES
from twinbook.journal.disk import Bytes
from twinbook.journal.frames import Position
from twinbook.replication.config import Roster
from twinbook.replication.transport.codec import Bulk, Control

MESSAGE_LIMIT = 2**30
NO_DIGEST = bytes(16)
NOWHERE = Position(0, 0, b"")


class Role(StrEnum):
    PRIMARY = "primary"
    STANDBY = "standby"  # healthy and not leading, whether or not there is a primary to follow
    REPLICA = "replica"  # not on the roster
    DAMAGED = "damaged"  # its journal needs repair from the primary
    HALTED = "halted"  # the nodes' events differed, or each may have released what the other lacks


@dataclass
class Beacon(Control, kind=16):
    """A heartbeat, which also says where its sender stands."""

    role: Role
    epoch: int
    seq: int  # the end of its journal
    data_id: str
    in_sync_id: str  # a primary's: the data of the standby that may promote
    alone: bool  # a primary's: it releases events without a standby
    formats: str
    run: bytes  # beacons travel on two links, so these two put them in order
    count: int
    short_of_room: bool = False  # its disk is nearly full
    released: int = 0  # these four are its watermarks
    record: bytes = b""
    forced_epoch: int = 0
    forked_epoch: int = 0  # 0 once an operator has chosen
    time: int = 0  # the venue's, as it would journal it
    wall_time: int = 0
    clock_is_set: bool = False
    takes_revocations: bool = True  # release 0.1.0 does not
    known_rules: int = FIRST_RULES  # the newest version of the matching rules that it knows

    def supersedes(self, heard: "Beacon | None") -> bool:
        """Tell whether this is no older than one already heard, perhaps on another connection."""
        return heard is None or self.run != heard.run or self.count >= heard.count

    def is_urgent_after(self, earlier: "Beacon") -> bool:
        """Tell whether this should go out at once, and not wait for the next beat."""
        return (
            self.role != earlier.role
            or self.in_sync_id != earlier.in_sync_id
            or self.short_of_room != earlier.short_of_room
            or self.record != earlier.record
            or self.formats != earlier.formats
        )


@dataclass
class Join(Control, kind=17):
    """The standby offers points of its history, newest first."""

    landmarks: list[Position]
    formats: str
    released: Position  # the last point that it knows to have been released; from 0.1.0, seq 0
    known_rules: int = FIRST_RULES


@dataclass
class Start(Control, kind=18):
    """Frames will follow from here, after a snapshot if `snapshot_bytes` is not 0."""

    position: Position
    epoch: int
    snapshot_bytes: int
    lacks_released: bool = False  # the primary's history does not have the standby's `released`
    forced_epoch: int = 0
    parting: Position = NOWHERE  # for a replica: a later point, where the histories may part


@dataclass
class SnapshotPart(Bulk, kind=19):
    header = struct.Struct("")
    data: Bytes


@dataclass
class FrameCopy(Bulk, kind=20):
    header = struct.Struct("")
    data: Bytes


@dataclass
class Confirm(Bulk, kind=21):
    """The standby's acknowledgement, which opens both gates.

    The standby holds the frames through `held`, and its events through `matched` have this digest.
    """

    header = struct.Struct("<qq16s")
    held: int
    matched: int
    digest: bytes
    data: Bytes  # the identity of the data that holds them


@dataclass
class TakeSnapshot(Control, kind=22):
    seq: int


@dataclass
class Diverged(Control, kind=23):
    seq: int


@dataclass
class Handover(Control, kind=24):
    """The standby asks to become the primary."""


@dataclass
class Yielded(Control, kind=25):
    """The primary has released all that it sequenced, and has stepped down."""


@dataclass
class Report(Control, kind=26):
    """Where a node stands, as it tells every other in a partition with replicas."""

    roster: Roster
    beacon: Beacon


@dataclass
class ReleasedFrames(Bulk, kind=27):
    """Some frames for a replica, or none, and the digest of the events through the last of them."""

    header = struct.Struct("<q16s8x")
    released: int  # how far the primary has got
    digest: bytes  # NO_DIGEST if the primary no longer has it
    data: Bytes


class Divergence(Exception):
    """The error raised when the two nodes made different events from the same commands."""

    def __init__(self, seq: int) -> None:
        super().__init__(f"the nodes' events differ at or before command {seq}")
        self.seq = seq


class Fork(Exception):
    """The error raised when the primary lacks commands that the other node has released."""

    def __init__(self, epoch: int) -> None:
        super().__init__(f"the nodes' histories differ in epoch {epoch}")
        self.epoch = epoch  # the later of the two nodes'
