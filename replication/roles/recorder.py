"""What a node writes down, before it matters, so that its next run knows what this one did."""

from twinbook.replication.config import Config
from twinbook.replication.messages.peer import Beacon, Fork, Role
from twinbook.replication.roles.primary import Primary
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.witness.record import WitnessRecord


class Recorder:
    """The keeper of a node's durability flags and watermarks."""

    def __init__(self, config: Config, storage: NodeData, has_witness: bool) -> None:
        self._config = config
        self._storage = storage
        self._marks = storage.watermarks
        self._has_witness = has_witness
        self._heard_record = b""

    def note_role(self, primary: Primary | None) -> None:
        """Write down whether the node trades alone, and whether it releases what is unsynced."""
        identity, has_peer = self._storage.identity, self._config.wants_standby
        alone = primary is not None and not primary.gated and has_peer
        all_synced = (
            primary and alone and primary.serving and primary.journaled.synced >= primary.released
        )
        identity.set_unsynced(self._config.sync_behind and not all_synced)
        if primary is None:
            return
        self.note_record(primary.membership.record)
        if alone or not has_peer:  # a peer that was taken out of the settings may be put back
            identity.set_sole_copy(True)
        elif identity.is_sole_copy and primary.membership.may_promote:
            self._marks.sync()
            identity.set_sole_copy(False)

    def note_record(self, record: WitnessRecord | None) -> None:
        """Remember a record that the witness has held."""
        if self._has_witness:
            self._marks.note_record(record)

    def note_promotion(self, record: WitnessRecord, is_forced: bool) -> None:
        """Remember the record under which the node is about to lead."""
        self.note_record(record)
        if is_forced:
            self._marks.note_forced(record.epoch)
            self._marks.lower_released(self._storage.journaled.tip.seq)

    def note_beacon(self, peer: Beacon, is_following: bool) -> None:
        """Raise the watermarks to the peer's. Raise Fork if the peer has found one."""
        marks = self._marks
        if peer.record and peer.record != self._heard_record:
            self._heard_record = peer.record
            self.note_record(WitnessRecord.from_bytes(peer.record))
        if peer.role is Role.PRIMARY and is_following:
            marks.raise_released(min(peer.released, self._storage.journaled.tip.seq))
        if peer.forked_epoch > marks.forked_epoch and peer.forked_epoch >= marks.forced_epoch:
            raise Fork(peer.forked_epoch)
        if marks.is_forked and peer.role is Role.PRIMARY and peer.forced_epoch > marks.forked_epoch:
            marks.note_forced(peer.forced_epoch)
