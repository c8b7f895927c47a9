"""The settings that the protocol logic of one node runs under."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import IO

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


@dataclass(frozen=True, kw_only=True)
class Config:
    """One node's identity, timeouts and storage settings."""

    venue: bytes
    name: str
    peer: str  # empty in a venue of one node
    first: bool  # this node leads a new venue, and wins ties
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
    def known_rules(self) -> int:
        """The newest version of the matching rules that this node can run."""
        return max(self.formats)

    @property
    def beat_s(self) -> float:
        """The time between heartbeats."""
        return self.timeout_s / BEATS_PER_TIMEOUT
