"""The standby's end of the replication link: it journals, matches and confirms."""

import logging

from twinbook.journal.frames import Position, frame_at
from twinbook.journal.segments import JournalError
from twinbook.replication.config import Config
from twinbook.replication.failover.heartbeat import PeerMonitor, call_peer
from twinbook.replication.messages.peer import (
    MESSAGE_LIMIT,
    Beacon,
    Confirm,
    Diverged,
    Divergence,
    FrameCopy,
    Join,
    SnapshotPart,
    Start,
    TakeSnapshot,
    Yielded,
)
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.codec import Message, ProtocolError
from twinbook.replication.transport.environment import Environment, Service
from twinbook.replication.transport.handshake import Refusal, Refused, unexpected

log = logging.getLogger("twinbook.replication")

MAX_UNMATCHED_BYTES = 2**23
MESSAGES_PER_TURN = 64


class Standby:
    """The role of a node that follows the primary, for the life of one connection."""

    def __init__(
        self, config: Config, env: Environment, storage: NodeData, peer: PeerMonitor
    ) -> None:
        self._config = config
        self._env = env
        self._storage = storage
        self._peer = peer
        self._handshake = call_peer(config, env, Service.REPLICATION)
        self.link = self._handshake.link
        self.following = False
        self.primary_yielded = False
        self.error = ""
        self._joined = False
        self._start: Start | None = None
        self._snapshot = bytearray()
        self._confirmed = (-1, -1)
        self._data_id = b""
        self._heard_at = env.now

    @property
    def admitted(self) -> bool:
        """Whether the handshake is complete."""
        return self._handshake.admitted

    def advance(self) -> bool:
        """Take what has come, and confirm what is safe. Return whether there is more to do at once.

        Raises Divergence.
        """
        try:
            if self.following or self._handshake.step():
                self._receive()
        except ProtocolError as error:
            self.error = f"cannot follow {self._config.peer}: {error}"
            self.link.close()
        if self.link.closing or self.link.hung_up:
            self._env.ask_for_review()
        if not self.following:
            return self.admitted and self.link.has_message
        return self._confirm() or (self.link.has_message and self._has_space())

    def review(self) -> None:
        """Hang up on a primary that has gone silent."""
        timeout = self._config.stall_timeout_s if self.admitted else 4 * self._config.timeout_s
        if self.link.has_message:
            self._heard_at = self._env.now
        elif self._env.now - self._heard_at > timeout:
            self.link.close()

    def _has_space(self) -> bool:
        return self._storage.journaled.unmatched_bytes < MAX_UNMATCHED_BYTES

    def _receive(self) -> None:
        journaled = self._storage.journaled
        # Joining may mean giving up frames, which nothing in the background may then be using.
        if not self._joined and journaled.idle:
            self._joined = True
            self.link.message_limit = MESSAGE_LIMIT
            self.link.send(Join(journaled.journal.landmarks(), self._config.formats))
        for _ in range(MESSAGES_PER_TURN):
            if not (
                self.link.has_message and self._has_space() and (message := self.link.receive())
            ):
                return
            self._heard_at = self._env.now
            self._peer.hear(self.link, message if isinstance(message, Beacon) else None)
            self._handle(message)

    def _handle(self, message: Message) -> None:
        if isinstance(message, FrameCopy) and self.following:
            self._append(message)
        elif isinstance(message, Start) and self._joined and self._start is None:
            self._start = message
            self._begin_if_ready(message)
        elif isinstance(message, SnapshotPart) and self._start and not self.following:
            self._snapshot += message.data
            self._begin_if_ready(self._start)
        elif isinstance(message, TakeSnapshot) and self.following:
            self._storage.journaled.snapshot_at(message.seq)
        elif isinstance(message, Yielded):
            self.primary_yielded = True
            self._env.ask_for_review()
        elif isinstance(message, Diverged):
            raise Divergence(message.seq)
        elif isinstance(message, Refused):
            raise Refusal(message.reason)
        elif not isinstance(message, Beacon):
            raise unexpected(message)

    def _append(self, message: FrameCopy) -> None:
        journaled = self._storage.journaled
        frame = frame_at(memoryview(message.data), 0)
        if frame is None or not frame.follows(journaled.tip):
            raise ProtocolError(
                f"the frame after command {journaled.tip.seq} is damaged or missing"
            )
        journaled.append(frame)

    def _begin_if_ready(self, start: Start) -> None:
        """Make our history end where the primary's frames begin.

        the primary begins                      we
        in an epoch that we have seen end       hang up
        at our journal's end                    go on
        before it                               set aside our tail, which was never released
        before frames of its own epoch          stop: they are of another history
        before frames that we released alone    stop: only an operator can choose
        with a snapshot                         set aside everything
        """
        if len(self._snapshot) < start.snapshot_bytes:
            return
        tip: Position = self._storage.journaled.tip
        if start.epoch < tip.epoch:
            raise ProtocolError(f"it leads epoch {start.epoch}, which has ended")
        keeps_all = start.position.seq > tip.seq if start.snapshot_bytes else start.position == tip
        is_same_epoch = start.epoch == tip.epoch and not start.snapshot_bytes
        if not keeps_all and (is_same_epoch or self._storage.identity.is_sole_copy):
            raise JournalError(
                f"this journal and {self._config.peer}'s hold different commands after"
                f" {start.position.seq}, and either's may have been released; decide which is"
                " the venue's, and move the other node's data folder away"
            )
        if start.snapshot_bytes:
            self._storage.start_from(start.position, bytes(self._snapshot))
            self._snapshot.clear()
        elif not keeps_all:
            self._storage.rewind(start.position)
        self.following = True
        self._data_id = self._storage.identity.member.data_id.encode()
        peer, seq = self._config.peer, start.position.seq
        log.info(
            "following %s from command %d",
            peer,
            seq,
            extra=log_fields("following", primary=peer, epoch=start.epoch, seq=seq),
        )

    def _confirm(self) -> bool:
        """Return whether there is more to match."""
        journaled, syncs_behind = self._storage.journaled, self._config.sync_behind
        if not syncs_behind:
            journaled.keep_syncing(True)
        more = journaled.matched < journaled.tip.seq and journaled.match_through(journaled.tip.seq)
        held = journaled.tip.seq if syncs_behind else journaled.synced
        matched = min(held, journaled.matched)
        if (held, matched) != self._confirmed and (frame := journaled.event_buffer.at(matched)):
            self._confirmed = (held, matched)
            claim = Confirm.header.pack(held, matched, frame.digest)
            self.link.send_encoded(Confirm.kind, [claim, self._data_id])
            journaled.event_buffer.trim(matched)
        return more
