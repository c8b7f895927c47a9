"""What a standby and a replica share: joining a primary's history, and journaling its frames."""

import logging
from abc import ABC, abstractmethod
from dataclasses import replace

from twinbook.journal.cursor import Cursor
from twinbook.journal.frames import Frame, frame_at
from twinbook.replication.config import Config
from twinbook.replication.messages.peer import (
    MESSAGE_LIMIT,
    Fork,
    Join,
    SnapshotPart,
    Start,
    TakeSnapshot,
)
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.codec import Message, ProtocolError
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import ClientHandshake, Refusal, Refused, unexpected

log = logging.getLogger("twinbook.replication")

MAX_UNMATCHED_BYTES = 2**23
MESSAGES_PER_TURN = 64


class Follower(ABC):
    """The following end of a replication link, for the life of one connection."""

    def __init__(
        self,
        config: Config,
        env: Environment,
        storage: NodeData,
        primary: str,
        handshake: ClientHandshake,
        trusts_force: bool,
    ) -> None:
        """With `trusts_force`, a forced primary overrules even what this node released alone."""
        self._config = config
        self._env = env
        self._storage = storage
        self._trusts_force = trusts_force
        self._handshake = handshake
        self.primary = primary
        self.link = handshake.link
        self.following = False
        self.error = ""
        self._joined = False
        self._start: Start | None = None
        self._kept = 0  # the primary sends the frames through here again
        self._loses_released = False
        self._snapshot = bytearray()
        self._data_id = b""
        self._heard_at = env.now

    @property
    def admitted(self) -> bool:
        """Whether the handshake is complete."""
        return self._handshake.admitted

    def advance(self) -> bool:
        """Take what has come, and match it. Return whether there is more to do at once.

        Raises Divergence or Fork.
        """
        try:
            if self.following or self._handshake.step():
                self._receive()
        except ProtocolError as error:
            self.error = f"cannot follow {self.primary}: {error}"
            self.link.close()
        if self.link.closing or self.link.hung_up:
            self._env.ask_for_review()
        if not self.following:
            return self.admitted and self.link.has_message
        return self._match() or (self.link.has_message and self._has_space())

    def hang_up_if_silent(self, timeout_s: float) -> None:
        """Hang up on a primary that has sent nothing for so long."""
        if self.link.has_message:
            self._heard_at = self._env.now
        elif self._env.now - self._heard_at > timeout_s:
            self.link.close()

    @abstractmethod
    def _match(self) -> bool:
        """Do one turn's matching, and return whether more is left."""

    def _has_space(self) -> bool:
        return self._storage.journaled.unmatched_bytes < MAX_UNMATCHED_BYTES

    def _receive(self) -> None:
        journaled = self._storage.journaled
        # Joining may mean giving up frames, which nothing in the background may then be using.
        if not self._joined and journaled.idle:
            self._joined = True
            self.link.message_limit = MESSAGE_LIMIT
            released = self._storage.released_position()
            known = [released] if released.hash else []
            landmarks = sorted({*journaled.journal.landmarks(), *known}, reverse=True)
            formats = self._config.formats[journaled.rules_version]
            self.link.send(Join(landmarks, formats, released, self._config.known_rules))
        for _ in range(MESSAGES_PER_TURN):
            if not (
                self.link.has_message and self._has_space() and (message := self.link.receive())
            ):
                return
            self._heard_at = self._env.now
            self._handle(message)

    def _handle(self, message: Message) -> None:
        if isinstance(message, Start) and self._joined and self._start is None:
            self._start = start = self._latest_shared(message)
            self._check_start(start)
            self._begin_if_ready(start)
        elif isinstance(message, SnapshotPart) and self._start and not self.following:
            self._snapshot += message.data
            self._begin_if_ready(self._start)
        elif isinstance(message, TakeSnapshot) and self.following:
            self._storage.journaled.snapshot_at(message.seq)
        elif isinstance(message, Refused):
            raise Refusal(message.reason)
        else:
            raise unexpected(message)

    def _latest_shared(self, start: Start) -> Start:
        """Keep our frames up to where the histories part, so that only the rest is set aside."""
        parting, disk = start.parting, self._storage.journaled.journal.disk
        is_ours = parting.hash and Cursor(disk, parting.seq).position == parting
        self._kept = parting.seq if is_ours else 0
        return replace(start, position=parting) if is_ours else start

    def _append(self, data: memoryview, offset: int = 0) -> Frame:
        """Journal the frame that starts at an offset, unless we have kept it. Return the frame."""
        journaled, frame = self._storage.journaled, frame_at(data, offset)
        if frame and frame.last_seq <= self._kept:
            return frame
        if frame is None or not frame.follows(journaled.tip):
            raise ProtocolError(
                f"the frame after command {journaled.tip.seq} is damaged or missing"
            )
        journaled.append(frame)
        return frame

    def _check_start(self, start: Start) -> None:
        """Decide whether our history may end where the primary's frames begin.

        the primary                                 we
        leads an epoch that we have seen end        hang up
        was forced to lead after our last epoch     go on: an operator has given up what it lacks
        lacks a command that we know was released   halt: only an operator can choose
        lacks frames that we wrote while alone      the same
        lacks frames of its own epoch               the same: they are of another history
        lacks any other frames                      go on: they were never released
        """
        storage, tip = self._storage, self._storage.journaled.tip
        if start.epoch < tip.epoch:
            raise ProtocolError(f"it leads epoch {start.epoch}, which has ended")
        is_sole_copy = storage.identity.is_sole_copy
        is_same_epoch = start.epoch == tip.epoch and not start.snapshot_bytes
        self._loses_released = start.lacks_released or (
            start.position != tip and (is_sole_copy or is_same_epoch)
        )
        # With no witness, each of two nodes may have been forced without knowing of the other.
        if self._trusts_force or not is_sole_copy:
            storage.watermarks.note_forced(start.forced_epoch)
        if self._loses_released and storage.watermarks.forced_epoch <= tip.epoch:
            raise Fork(start.epoch)

    def _begin_if_ready(self, start: Start) -> None:
        """Set aside what the primary lacks, or with a snapshot everything, and begin to follow."""
        if len(self._snapshot) < start.snapshot_bytes:
            return
        storage = self._storage
        if start.snapshot_bytes:
            storage.start_from(start.position, bytes(self._snapshot))
            self._snapshot.clear()
        elif start.position != storage.journaled.tip:
            storage.rewind(start.position, "overruled" if self._loses_released else "unreleased")
        storage.identity.set_sole_copy(False)
        storage.watermarks.lower_released(start.position.seq)
        self.following = True
        self._data_id = storage.identity.member.data_id.encode()
        peer, seq = self.primary, start.position.seq
        log.info(
            "following %s from command %d",
            peer,
            seq,
            extra=log_fields("following", primary=peer, epoch=start.epoch, seq=seq),
        )
