"""A blocking client that a later process can go on with, so that each command still runs once.

To a node, the later process is the same client on a new connection. It has the same token and
sender, asks for the events after its place, and resends what is unanswered. The node forgets the
sender at `close`, and from then on refuses every checkpoint of it.
"""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.batches import command_bounds
from twinbook.engine.structs import Rows
from twinbook.gateway.client.base import GOODBYE_TIMEOUT_S, Nodes
from twinbook.gateway.client.blocking import Client
from twinbook.gateway.client.checkpoint import NO_REQUESTS, Checkpoint
from twinbook.gateway.client.partitioned.resumable import ResumablePartitions
from twinbook.gateway.client.place import parse_places
from twinbook.gateway.client.session import WINDOW_COMMANDS, Session
from twinbook.replication.transport.handshake import Refusal


class ResumableClient(Client):
    """A client for a stream of commands that can be read again from its start.

    Give each batch to `without_sent`, and `send` the rest. After each `send` or wait: `receive`,
    deal with the events, store `checkpoint()`, and then call `release`.
    """

    _partitioned = ResumablePartitions

    def __init__(
        self,
        nodes: Nodes,
        keys: Mapping[str, str],
        *,
        checkpoint: Checkpoint | None = None,
        **options: Any,
    ) -> None:
        """With a checkpoint, the first account must be the earlier client's."""
        self._checkpoint = checkpoint
        self._mark: object = None  # of the state in that checkpoint
        self._position = 0  # how many of the stream's commands it has been given
        self._repeat_through = 0
        self._released_to: list[int] = []
        super().__init__(nodes, keys, **options)

    @property
    def is_repeating(self) -> bool:
        """Whether `without_sent` has yet to reach the checkpoint. Until then, do not `receive`."""
        return self._position < self._repeat_through

    @property
    def is_done(self) -> bool:
        """Whether every command is answered, and every event taken. `release` may read some."""
        return not (self.unanswered or self._session.inbox)

    @property
    def last_sent(self) -> int:
        """The last request that this client or an earlier one may have sent."""
        sequenced = self._session.sequenced if isinstance(self._session, Session) else 0
        return max(self.last_request, self._repeat_through, sequenced)

    def without_sent(self, batch: Rows) -> Rows:
        """Return the rest of the stream's next batch, after what an earlier client has numbered."""
        if (count := max(self._repeat_through, self.last_request) - self._position) <= 0:
            return batch
        bounds = command_bounds(batch)
        count = min(count, len(bounds) - 1)
        if count and isinstance(self._session, ResumablePartitions):
            self._session.repeat(batch[: bounds[count]])
        self._position += count
        return batch[bounds[count] :]

    def send(self, batch: Rows) -> int:
        """Number the next commands. Across partitions, they leave at `release`."""
        before = self.last_request
        last = self._submit(batch)
        self._position += last - before
        return last

    def is_full_for(self, batch: Rows) -> bool:
        """Tell whether more must be answered before these commands are sent."""
        return self.unanswered >= WINDOW_COMMANDS or bool(self._session.too_full_for(batch))

    def receive_while_full(self, batch: Rows | None) -> Rows:
        """Wait for events, unless there is room for the batch or, with none, all is answered."""

        def awaited() -> list[Session]:
            if self._session.inbox or self._released_to != self._sender_numbers():
                return []
            if batch is None:
                return self._owing_more_than(0)
            return self._session.too_full_for(batch) or self._owing_more_than(WINDOW_COMMANDS - 1)

        self._wait_for(awaited)
        return self._take_inbox()

    def is_before(self, place: str) -> bool:
        """Tell whether events up to another client's `place` may have yet to be taken."""
        return bool(self._session.inbox or self._pairs_before(place))

    def receive_while_before(self, place: str) -> Rows:
        """Wait for events, unless all have come up to another client's `place`."""
        self._wait_for(lambda: [] if self._session.inbox else self._pairs_before(place))
        return self._take_inbox()

    def checkpoint(self) -> Checkpoint:
        """Return the state just after a `receive`: the same object, if nothing has changed."""
        session = self._session
        assert not (session.inbox or self.is_repeating)
        mark = (
            self.last_sent,
            [(each.sender, each.through, each.answered) for each in session.pairs],
        )
        if self._checkpoint is None or mark != self._mark:
            states, early = [each.state() for each in session.pairs], NO_REQUESTS
            if isinstance(session, ResumablePartitions):
                pairs = zip(states, session.pending(), strict=True)
                states = [state._replace(pending=pending) for state, pending in pairs]
                early = session.answered_early()
            unanswered = self.unanswered + self.last_sent - self.last_request
            senders = dict(zip(self.partitions, states, strict=True))
            counts = (self.last_sent, self.first_unanswered, unanswered)
            self._checkpoint, self._mark = Checkpoint(senders, *counts, early), mark
        return self._checkpoint

    def release(self) -> None:
        """Send the commands in the last checkpoint, now that it has been stored."""
        self._released_to = self._sender_numbers()
        if isinstance(self._session, ResumablePartitions):
            self._session.release()
            if self._driver.reactor.flush():
                self._read(0)

    def suspend(self) -> None:
        """Leave the sender open for a later client. Cancel-on-disconnect acts as at `close`."""
        deadline = time.monotonic() + GOODBYE_TIMEOUT_S
        try:
            waiting = [each for each in self._session.pairs if each.drop_grace_period()]
            with suppress(TwinbookError):
                while not all(each.connected for each in waiting) and time.monotonic() < deadline:
                    self._turn(GOODBYE_TIMEOUT_S)
        finally:
            self._closed = True
            self._driver.reactor.close()

    def _begin(self) -> None:
        session, checkpoint = self._session, self._checkpoint
        if isinstance(session, ResumablePartitions):
            session.begin_at(checkpoint)
        if checkpoint is None:
            super()._begin()
            return
        states = [checkpoint.senders[name] for name in self.partitions]
        for each, state in zip(session.pairs, states, strict=True):
            each.restore(state)
        is_alone = len(states) == 1
        self._repeat_through = states[0].answered if is_alone else checkpoint.last_request
        super()._begin()
        try:
            self._wait_for(lambda: [each for each in session.pairs if not each.connected])
            for name, each, state in zip(self.partitions, session.pairs, states, strict=True):
                if each.sequenced < state.answered:
                    raise Refusal(f"{name} has lost requests that it answered; was it restored?")
                if not is_alone and each.sequenced > state.answered + len(state.pending):
                    raise Refusal(f"{name} has run more than was recorded; is the record a copy?")
        except BaseException:
            self._driver.reactor.close()
            raise

    def _turn(self, timeout_s: float, spin_s: float = 0.0) -> None:
        """One pair may answer requests that only an earlier client has sent."""
        super()._turn(timeout_s, spin_s)
        if isinstance(session := self._session, Session):
            session.last_request = max(session.last_request, session.answered)

    def _pairs_before(self, place: str) -> list[Session]:
        wanted = zip(self._session.pairs, parse_places(place, b"", self.partitions), strict=True)
        return [each for each, (seq, _) in wanted if each.through < seq]

    def _sender_numbers(self) -> list[int]:
        return [each.sender for each in self._session.pairs]
