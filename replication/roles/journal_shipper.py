"""The primary's end of the replication link.

Catch-up and the live stream are one cursor over the journal, so there is no change-over between
them in which a frame could be missed.
"""

import logging
from collections import deque

from twinbook.journal.cursor import Cursor
from twinbook.journal.frames import Frame
from twinbook.journal.segments import JournalDamage
from twinbook.replication.config import Config
from twinbook.replication.failover.heartbeat import PeerMonitor
from twinbook.replication.messages.peer import (
    Beacon,
    Confirm,
    Divergence,
    FrameCopy,
    Handover,
    Join,
)
from twinbook.replication.roles.catch_up import check_formats, find_catch_up
from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.codec import Message, ProtocolError
from twinbook.replication.transport.environment import Environment, Steps, Task, Worker
from twinbook.replication.transport.handshake import refuse, unexpected
from twinbook.replication.transport.link import Link
from twinbook.replication.witness.record import Member

log = logging.getLogger("twinbook.replication")

WINDOW_BYTES = 2**21
FRAMES_PER_STEP = 256  # so that catch-up over small frames does not hold up trading


class JournalShipper:
    """The sender of the journal on one connection, and what the standby has acknowledged there."""

    def __init__(
        self,
        config: Config,
        env: Environment,
        journaled: JournaledMatcher,
        peer: PeerMonitor,
        link: Link,
        epoch: int,
        forced_epoch: int,
        rules_version: int,
    ) -> None:
        self._config = config
        self._env = env
        self._journaled = journaled
        self._peer = peer
        self._epoch = epoch
        self._forced_epoch = forced_epoch
        self.rules_version = rules_version  # at the end of our journal
        self.known_rules = 0  # the newest version that it knows, once it has asked to join
        self.link = link
        self.member: Member | None = None  # known from its first confirmation
        self.held = 0  # it holds the frames through here
        self.verified = 0  # its events equal ours through here
        self.confirmed_at = env.now
        self.wants_handover = False
        self.damage: JournalDamage | None = None  # found in our own journal
        self._data_id: bytes | None = None
        self._claims: deque[Confirm] = deque()
        self._joining: Task | None = None
        self._cursor: Cursor | None = None

    def receive(self, intact_after: int) -> None:
        """Deal with its messages. Our journal is not known to be damaged after `intact_after`."""
        try:
            while message := self.link.receive():
                self._peer.hear(self.link, message if isinstance(message, Beacon) else None)
                self._handle(message, intact_after)
        except ProtocolError as error:
            log.error("dropping the standby: %s", error)
            refuse(self.link, error)

    def send_newest(self, frame: Frame) -> None:
        """Send a frame that was just journaled, from memory, if it is the next that it lacks."""
        cursor, segment_start = self._cursor, self._journaled.journal.closed_through
        if cursor and self.link.has_space(WINDOW_BYTES) and cursor.skip(frame, segment_start):
            self.link.send_encoded(FrameCopy.kind, [frame.data])
        else:
            self.send_frames()

    def send_frames(self) -> bool:
        """Send what it lacks, as far as the window allows. Return whether more could go at once."""
        for _ in range(FRAMES_PER_STEP):
            cursor = self._cursor
            if (
                not cursor
                or cursor.seq == self._journaled.tip.seq
                or not self.link.has_space(WINDOW_BYTES)
            ):
                return False
            try:
                self.link.send(FrameCopy(cursor.expect(check_link=False).data))
            except JournalDamage as damage:
                self.damage = damage
                self.close()
        return True

    @property
    def sent(self) -> int:
        """The last command sent."""
        return self._cursor.seq if self._cursor else 0

    def verify(self) -> None:
        """Compare its digests with ours as far as we have matched, or raise Divergence."""
        while self._claims and self._claims[0].matched <= self._journaled.matched:
            claim = self._claims.popleft()
            # While it is far behind we have nothing to compare with, but digests are chained.
            if ours := self._journaled.event_buffer.at(claim.matched):
                if ours.digest != claim.digest:
                    raise Divergence(claim.matched)
                self.verified = claim.matched

    def close(self) -> None:
        """Hang up."""
        self.link.close()
        self._cursor = None
        if self._joining:
            self._joining.cancel()

    def _handle(self, message: Message, intact_after: int) -> None:
        if isinstance(message, Confirm) and self._cursor:
            if not message.matched <= message.held <= self.sent or message.held < self.held:
                raise ProtocolError(f"it confirmed {message.held}, having been sent {self.sent}")
            if message.data != self._data_id:
                self._data_id = bytes(message.data)
                self.member = Member(self._config.peer, self._data_id.decode(errors="replace"))
                self._env.ask_for_review()
            self.held = message.held
            self.confirmed_at = self._env.now
            self._claims.append(message)
        elif isinstance(message, Join) and not self._joining:
            check_formats(self._config, self._config.peer, message, self.rules_version)
            self.known_rules = message.known_rules
            self._joining = self._env.start(self._join(message, intact_after))
        elif isinstance(message, Handover):
            self.wants_handover = True
            self._env.ask_for_review()
        elif not isinstance(message, Beacon):
            raise unexpected(message)

    def _join(self, join: Join, intact_after: int) -> Steps[None]:
        journaled = self._journaled
        span = range(intact_after, journaled.tip.seq + 1)
        found = yield from find_catch_up(journaled, join, span, Worker.CATCH_UP)
        if found is None:
            self.close()
            return
        peer, seq = self._config.peer, found.cursor.seq
        log.info(
            "%s joins after command %d%s, %d behind",
            peer,
            seq,
            " from a snapshot" if found.snapshot else "",
            journaled.tip.seq - seq,
            extra=log_fields(
                "standby_joined", standby=peer, seq=seq, behind=journaled.tip.seq - seq
            ),
        )
        found.announce(self.link, self._epoch, self._forced_epoch)
        self._cursor = found.cursor
