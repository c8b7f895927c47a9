"""One end of a connection, as two buffers. Logic deals in messages, and a reactor moves bytes."""

import struct
from collections import deque

import numpy as np

from twinbook.journal.disk import Bytes
from twinbook.replication.transport.codec import KINDS, Message, ProtocolError

HEADER = struct.Struct("<II")  # bytes of payload, kind
HANDSHAKE_LIMIT = 2**20  # the longest message from someone unknown
READ_AHEAD = 2**20
LONG_BYTES = 2**16  # a longer message is worth a buffer of its own


class Link:
    """One end of a connection: a buffer of bytes in, and a queue of bytes out.

    Closing is final. What arrived before the other end closed can still be received.
    """

    def __init__(self) -> None:
        self.message_limit = HANDSHAKE_LIMIT
        self.outgoing: deque[memoryview] = deque()
        self.backlog = 0  # bytes in `outgoing`
        self.closing = False  # the reactor sends what it can at once, and hangs up
        self.hung_up = False  # the other end has gone, or was never reached
        self.cause = ""
        self._long: deque[tuple[int, memoryview]] = deque()  # they came before `_incoming`
        self._gap = memoryview(b"")  # what the last of those still lacks
        self._incoming = bytearray()

    def send(self, message: Message) -> None:
        """Queue a message. Its buffers must not change afterwards."""
        if not (self.closing or self.hung_up):
            parts = message.encode()
            self.put(HEADER.pack(sum(memoryview(part).nbytes for part in parts), message.kind))
            for part in parts:
                self.put(part)

    def put(self, data: Bytes) -> None:
        """Queue bytes as they are."""
        if len(data):
            self.outgoing.append(memoryview(data).cast("B"))
            self.backlog += len(self.outgoing[-1])

    def receive(self) -> Message | None:
        """Return the next whole message, if there is one, or raise ProtocolError."""
        if not self.has_message:
            return None
        if self._long:
            kind, whole = self._long.popleft()
            return KINDS[kind].decode(whole)
        size, kind = HEADER.unpack_from(self._incoming)
        if kind not in KINDS:
            raise ProtocolError(f"there is no message of kind {kind}")
        if size > self.message_limit:
            raise ProtocolError(
                f"a message of {size} bytes is over the limit of {self.message_limit}"
            )
        end = HEADER.size + size
        payload = self._incoming[HEADER.size : end]
        del self._incoming[:end]
        return KINDS[kind].decode(memoryview(payload))

    def close(self) -> None:
        """Have done with the link."""
        self.closing = True

    @property
    def has_message(self) -> bool:
        """Whether `receive` has something to return or to raise."""
        if self._long:
            return not self.closing and (len(self._long) > 1 or not self._gap)
        if self.closing or len(self._incoming) < HEADER.size:
            return False
        size, kind = HEADER.unpack_from(self._incoming)
        is_faulty = size > self.message_limit or kind not in KINDS
        return bool(is_faulty or len(self._incoming) >= HEADER.size + size)

    @property
    def ended(self) -> bool:
        """Whether no message will ever come again."""
        return self.closing or (self.hung_up and not self.has_message)

    # The reactor's side.

    @property
    def wants_bytes(self) -> bool:
        """False while messages pile up unread, which pushes back on the sender."""
        held = len(self._incoming)
        if self._long:
            held += sum(len(payload) for _, payload in self._long) - len(self._gap)
        return held < READ_AHEAD or not self.has_message

    def feed(self, data: Bytes) -> None:
        """Take bytes that have arrived, unless there is a `gap` to put them in."""
        self._incoming += data

    def gap(self) -> memoryview:
        """Return where the next bytes belong, if they are of a long message. That spares copies."""
        if len(self._incoming) >= HEADER.size:
            size, kind = HEADER.unpack_from(self._incoming)
            arrived = len(self._incoming) - HEADER.size
            if max(arrived, LONG_BYTES) < size <= self.message_limit and kind in KINDS:
                payload = np.empty(size, np.uint8).data
                payload[:arrived] = memoryview(self._incoming)[HEADER.size :]
                self._long.append((kind, payload))
                self._gap, self._incoming = payload[arrived:], bytearray()
        return self._gap

    def mark_filled(self, count: int) -> None:
        """Note that bytes have been put at the start of the `gap`."""
        self._gap = self._gap[count:] or memoryview(b"")

    def mark_sent(self, count: int) -> None:
        """Drop bytes from the front of `outgoing`."""
        self.backlog -= count
        while count and count >= len(self.outgoing[0]):
            count -= len(self.outgoing.popleft())
        if count:
            self.outgoing[0] = self.outgoing[0][count:]

    def hang_up(self, cause: str) -> None:
        """Note that the connection has ended."""
        self.hung_up, self.cause = True, cause
        self.outgoing.clear()
        self.backlog = 0
