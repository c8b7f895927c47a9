"""A load generator for many trading connections, which must leave the cores to the nodes.

Its messages are packed beforehand, and it reads only the last event of each answer.
"""

import select
import struct
import time
from collections import deque
from collections.abc import Sequence

from twinbook.engine.errors import TwinbookError
from twinbook.engine.records import Event
from twinbook.engine.structs import Rows
from twinbook.ops.harness.raw_connection import RawConnection, packed
from twinbook.ops.harness.scratch_venue import TIMEOUT_S
from twinbook.replication.messages.client import Commands, Events
from twinbook.replication.transport.link import HEADER

MESSAGE_COMMANDS = 256
EVENT_BYTES = Event.dtype.itemsize
EVENTS_AT = HEADER.size + Events.header.size
REQUEST_AND_SENDER = struct.Struct(f"<{Event.dtype.fields['request'][1]}xqi")
BUFFER_BYTES = 2**22  # more than the longest message


class Trader:
    """One account's connection, which keeps one message in flight."""

    def __init__(self, connection: RawConnection, account: int) -> None:
        self.socket = connection.socket
        self._sender = connection.sender
        self._account = account
        self._unread = bytes(connection.unread)
        self._unsent: deque[tuple[int, bytes]] = deque()  # each with its last request
        self._queued = self._sent = self.answered = 0

    def queue(self, commands: Rows) -> None:
        """Pack a message for later."""
        own = commands.copy()
        own["account"] = self._account
        message = packed(Commands(self._queued + 1, own.data))
        self._queued += len(own)
        self._unsent.append((self._queued, message))

    def send_next(self) -> None:
        """Send a message if the one before has been answered."""
        if self.answered == self._sent and self._unsent:
            self._sent, message = self._unsent.popleft()
            self.socket.sendall(message)

    def read(self, buffer: memoryview) -> int:
        """Read what has come, and return how many more commands it answers."""
        start, before, filled = 0, self.answered, len(self._unread)
        buffer[:filled] = self._unread
        if not (count := self.socket.recv_into(buffer[filled:])):
            raise TwinbookError("the node closed a trading connection")
        filled += count
        while start + HEADER.size <= filled:
            size, kind = HEADER.unpack_from(buffer, start)
            if (end := start + HEADER.size + size) > filled:
                break
            if kind == Events.kind:
                self._note_answer(buffer, start + EVENTS_AT, end)
            start = end
        self._unread = bytes(buffer[start:filled])
        return self.answered - before

    def _note_answer(self, buffer: memoryview, start: int, end: int) -> None:
        """Find the last event of our own. Any after it are fills of our resting orders."""
        for at in range(end - EVENT_BYTES, start - 1, -EVENT_BYTES):
            request, sender = REQUEST_AND_SENDER.unpack_from(buffer, at)
            if sender == self._sender:
                self.answered = request
                return


def flat_out(traders: Sequence[Trader], flow: Rows) -> float:
    """Deal a flow out to the traders a message at a time, and return the commands a second."""
    for number, first in enumerate(range(0, len(flow), MESSAGE_COMMANDS)):
        traders[number % len(traders)].queue(flow[first : first + MESSAGE_COMMANDS])
    by_descriptor = {each.socket.fileno(): each for each in traders}
    buffer, answered = memoryview(bytearray(BUFFER_BYTES)), 0
    with select.epoll() as poll:
        for descriptor in by_descriptor:
            poll.register(descriptor, select.EPOLLIN)
        began = time.perf_counter()
        for trader in traders:
            trader.send_next()
        while answered < len(flow):
            if not (ready := poll.poll(TIMEOUT_S)):
                raise TwinbookError(f"only {answered:,} of {len(flow):,} commands were answered")
            for descriptor, _ in ready:
                trader = by_descriptor[descriptor]
                answered += trader.read(buffer)
                trader.send_next()
        return answered / (time.perf_counter() - began)
