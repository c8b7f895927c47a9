"""The settings that the protocol logic of one node runs under."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import IO, NamedTuple

from twinbook.engine.records import FIRST_RULES, RULES_VERSION
from twinbook.journal import segments
from twinbook.snapshot import encoding

_SNAPSHOT_FORMATS = {FIRST_RULES: encoding.FIRST_FORMAT, RULES_VERSION: encoding.FORMAT_VERSION}
FORMATS = {
    rules: f"matching rules {rules}, journal format {segments.FORMAT_VERSION},"
    f" snapshot format {snapshots}"
    for rules, snapshots in _SNAPSHOT_FORMATS.items()
}
"""What a node writes under each version of the rules. Its peer must know it, to pair."""

BEATS_PER_TIMEOUT = 10
EPOCHS_PER_GENERATION = REVISIONS_PER_EPOCH = 1_000_000


class Roster(NamedTuple):
    """The one or two nodes that may lead a partition. All its others are replicas.

    Of two rosters, the greater is the newer.
    """

    generation: int  # rises when a replica is promoted
    revision: int  # rises when the primary takes another standby, or is promoted by force
    members: tuple[str, ...]  # the first leads a new venue, and wins ties

    @property
    def first_epoch(self) -> int:
        """The least epoch that its generation has."""
        return self.generation * EPOCHS_PER_GENERATION + 1

    def revised(self, epoch: int, *members: str) -> "Roster":
        """Return the next roster of a primary, which is newer than any of an earlier epoch."""
        revision = max(self.revision + 1, epoch * REVISIONS_PER_EPOCH)
        return Roster(self.generation, revision, members)


@dataclass(kw_only=True)
class Config:
    """One node's identity, timeouts and storage settings."""

    venue: bytes
    name: str
    roster: Roster  # this and the next change while the node runs
    nodes: tuple[str, ...] = ()  # all of the partition's, if it has replicas
    peer_keys: Callable[[], list[str]]  # gives the peer secret, and during a change the next one
    book: str
    sync_behind: bool  # `durability = "memory"`
    may_go_alone: bool
    timeout_s: float
    stall_timeout_s: float
    startup_wait_s: float
    max_clock_step_s: float = 5.0
    segment_bytes: int
    snapshot_every: int
    snapshots_kept: int
    segments_kept: int | None = None
    burst_s: float = 2.0  # segments that close within this of each other are a burst
    archive: bool = True
    recent_event_bytes: int = 64 * 2**20
    slice_events: int = 4096
    slices_per_turn: int = 8
    open_scratch: Callable[[], IO[bytes]] = tempfile.TemporaryFile  # for a long frame's events
    max_connections: int = 16_384
    connections_per_account: int | None = None
    always_hides_names: bool = False  # of other accounts, from clients of 0.1.0 too
    sender_lapse_s: float = 86_400.0  # how long an unnamed sender outlives its connection
    opening_rules: int = RULES_VERSION  # the version of the rules on which a new venue starts
    formats: Mapping[int, str] = field(default_factory=FORMATS.copy)

    @property
    def is_member(self) -> bool:
        """Whether this node is on the roster, and so no replica."""
        return self.name in self.roster.members

    @property
    def peer(self) -> str:
        """The pair's other node; empty for a replica, and for a node alone on the roster."""
        members = self.roster.members
        if len(members) < 2 or self.name not in members:
            return ""
        return members[members[0] == self.name]

    @property
    def first(self) -> bool:
        """Whether this node leads a new venue, and wins ties."""
        return self.roster.members[0] == self.name

    @property
    def wants_standby(self) -> bool:
        """Whether one copy is too few: it has a peer, or has taken the place of a lost pair."""
        return len(self.roster.members) > 1 or self.roster.generation > 0

    @property
    def has_others(self) -> bool:
        """Whether the partition has any other node."""
        return bool(self.nodes or self.peer)

    @property
    def known_rules(self) -> int:
        """The newest version of the matching rules that this node can run."""
        return max(self.formats)

    @property
    def beat_s(self) -> float:
        """The time between heartbeats."""
        return self.timeout_s / BEATS_PER_TIMEOUT
