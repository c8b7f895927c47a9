"""A node's stored data, and the ways in which some of it is set aside. Nothing is deleted.

Each way first renews the data's identity, and then goes from snapshots to journal, so that a crash
at any point leaves data that is unlisted, and either sound or plainly damaged.
"""

import logging
from datetime import UTC, datetime

from twinbook.engine.model.times import SECOND
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Disk, DiskError, SyncError
from twinbook.journal.frames import Position
from twinbook.journal.segments import JournalDamage, JournalError, list_segments
from twinbook.journal.writer import begin_journal, cut_at_damage, cut_journal, set_aside_segments
from twinbook.replication.config import Config, Roster
from twinbook.replication.storage.disk_space import DiskSpace
from twinbook.replication.storage.identity import Identity
from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.storage.roster_file import read_roster, write_roster
from twinbook.replication.storage.watermarks import Watermarks
from twinbook.replication.telemetry.counters import Counters
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.environment import Environment
from twinbook.snapshot.store import Snapshots

log = logging.getLogger("twinbook.replication")


class NodeData:
    """A node's journal, snapshots and identity.

    `journaled` exists once `open` has succeeded, and must be idle when anything is given up.
    """

    journaled: JournaledMatcher

    def __init__(
        self, config: Config, env: Environment, root: Disk, journal: Disk, snapshots: Snapshots
    ) -> None:
        self._config = config
        self._env = env
        self._journal = journal
        self._snapshots = snapshots
        self.identity = Identity(root, config, env)
        self.watermarks = Watermarks(root)
        self.root = root
        self.disk_space = DiskSpace()
        self.counters = Counters()

    def open(self, boot: str, salvage: bool) -> None:
        """Recover after a start. Damage raises JournalDamage, unless we are to salvage the rest."""
        self._recall_roster()
        if self._config.has_others:
            self.watermarks.open(is_kept=not self.identity.is_new)
        if not list_segments(self._journal):
            self.identity.renew()
        self.identity.begin_run(boot)
        try:
            self._recover(self._label("recovery"))
        except JournalDamage:
            if not salvage:
                raise
            self._salvage()

    def close(self) -> None:
        """Make the journal durable before a planned stop."""
        self.journaled.record_events()
        self.journaled.journal.syncer()()
        self.identity.set_unsynced(False)
        if self._config.has_others:
            self.watermarks.sync()

    def set_roster(self, roster: Roster) -> None:
        """Go by a newer roster from now on. A node that leaves the pair can lead no more."""
        if self._config.is_member and self._config.name not in roster.members:
            self.identity.renew()
        write_roster(self.root, roster)
        self._config.roster = roster

    def released_position(self) -> Position:
        """Return the last point of the journal whose events clients may have.

        If the journal has been pruned past that point, its hash is empty.
        """
        tip, released = self.journaled.tip, self.watermarks.released
        if self.identity.is_sole_copy or released >= tip.seq:
            return tip
        position = Cursor(self._journal, released).position
        return position if position.seq <= released else Position(released, 0, b"")

    def fail(self, error: DiskError) -> None:
        """Note a fatal error of the disk. Frames that were confirmed unsynced may be gone."""
        if self._config.sync_behind and isinstance(error, SyncError):
            self.identity.renew("a sync failed")

    def rewind(self, position: Position, why: str) -> None:
        """Give up the frames after a point."""
        label = self._give_up_snapshots(why, after=position.seq)
        cut_journal(Cursor(self._journal, position.seq), label)
        self._recover(label)

    def start_over(self, why: str) -> None:
        """Give up everything."""
        label = self._give_up_snapshots(why)
        set_aside_segments(self._journal, label)
        self._recover(label)

    def start_from(self, position: Position, snapshot: bytes) -> None:
        """Give up everything for the primary's snapshot."""
        label = self._give_up_snapshots("replaced")
        set_aside_segments(self._journal, label)
        self._snapshots.install(position.seq, snapshot)
        begin_journal(self._journal, self._config.venue, position, self._config.segment_bytes)
        self._recover(label)

    def _recall_roster(self) -> None:
        """The settings name the pair until it is first changed, and whenever it has no replicas."""
        config, stored = self._config, read_roster(self.root)
        if stored is None:
            return
        config.roster = stored if config.nodes else stored._replace(members=config.roster.members)
        if config.nodes and config.peer not in ("", *config.nodes):
            raise JournalError(
                f"the pair is {' and '.join(stored.members)}, but venue.toml has no node"
                f" {config.peer}; put it back until another node has taken its place"
            )

    def _salvage(self) -> None:
        """Give up the first damage and all after it, for want of a peer to repair it from."""
        self.identity.renew("its journal is being cut at the damage")
        label = self._label("salvage")
        self._set_aside_snapshots(label, after=cut_at_damage(self._journal, label))
        self._recover(label)

    def _give_up_snapshots(self, why: str, after: int = -1) -> str:
        label = self._label(why)
        log.warning(
            "setting aside all after command %d, under set-aside/%s",
            max(after, 0),
            label,
            extra=log_fields("set_aside", seq=max(after, 0), label=label),
        )
        self.identity.renew()
        self.identity.set_sole_copy(False)
        self.watermarks.lower_released(max(after, 0))
        self._set_aside_snapshots(label, after)
        return label

    def _set_aside_snapshots(self, label: str, after: int) -> None:
        for seq in self._snapshots.seqs():
            if seq > after:
                self._snapshots.set_aside(seq, label)

    def _recover(self, label: str) -> None:
        self.journaled = JournaledMatcher(
            self._config,
            self._env,
            self._journal,
            self._snapshots,
            self.counters,
            self.disk_space,
            label,
        )

    def _label(self, why: str) -> str:
        moment = datetime.fromtimestamp(self._env.wall_time / SECOND, UTC)
        return f"{moment:%Y%m%dT%H%M%SZ}-{why}"
