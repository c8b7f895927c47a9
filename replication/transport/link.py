"""One end of a connection, as two buffers. Logic deals in messages, and a reactor moves bytes."""

import struct
from collections import deque
from collections.abc import Callable

import numpy as np

from twinbook.journal.disk import Bytes
from twinbook.replication.transport.codec import KINDS, Message, ProtocolError

HEADER = struct.Struct("<II")  # bytes of payload, kind
HANDSHAKE_LIMIT = 2**20  # the longest message from someone unknown
READ_AHEAD = 2**18
LONG_BYTES = 2**16  # a longer message is worth a buffer of its own
SHORT_BYTES = 2**14  # a link may hold this much without a place in its pool
SCARCE_READ_BYTES = 2**12

_NO_GAP = memoryview(b"")


def _ignore() -> None:
    pass


class Link:
    """One end of a connection: a buffer of bytes in, and a queue of bytes out.

    Closing is final. What arrived before the other end closed can still be received. The logic and
    the reactor each set a callback, so that neither has to look at a link that has no news.
    """

    def __init__(self) -> None:
        self.message_limit = HANDSHAKE_LIMIT
        self.outgoing: deque[bytes | memoryview] = deque()
        self.backlog = 0  # bytes in `outgoing`
        self.closing = False  # the reactor sends what it can at once, and hangs up
        self.hung_up = False  # the other end has gone, or was never reached
        self.cause = ""
        self.is_to_peer = False  # it joins the two nodes of a pair
        self.has_message = False  # `receive` has something to return or to raise
        self.wake_logic: Callable[[], None] = _ignore  # for a message, free space, or the end
        self.wake_reactor: Callable[[], None] = _ignore  # to send, to close, or to read again
        self.is_paused = False  # the reactor has stopped reading
        self._long: deque[tuple[int, memoryview]] = deque()  # they came before `_incoming`
        self._long_bytes = 0
        self._gap = _NO_GAP  # what the last of those still lacks
        self._incoming = bytearray()
        self._awaited_backlog = -1
        self._pool: BufferPool | None = None
        self._is_pooled = False  # it has a place in the pool, or waits for one

    def send(self, message: Message) -> None:
        """Queue a message. Its buffers must not change afterwards."""
        self.send_encoded(message.kind, message.encode())

    def send_encoded(self, kind: int, parts: list[Bytes]) -> None:
        """Queue a message, given as the parts of its payload."""
        if self.closing or self.hung_up:
            return
        size = 0
        for part in parts:
            size += part.nbytes if isinstance(part, memoryview) else len(part)
        if size < SHORT_BYTES:
            self.outgoing.append(b"".join([HEADER.pack(size, kind), *parts]))
            self.backlog += HEADER.size + size
        else:
            for part in (HEADER.pack(size, kind), *parts):
                self.put(part)
        self.wake_reactor()

    def put(self, data: Bytes) -> None:
        """Queue bytes as they are."""
        if len(data):
            self.outgoing.append(memoryview(data).cast("B"))
            self.backlog += len(self.outgoing[-1])

    def has_space(self, window: int) -> bool:
        """Tell whether the backlog is within a window. If not, the logic is woken once it is."""
        if self.backlog <= window:
            return True
        self._awaited_backlog = window
        return False

    def receive(self) -> Message | None:
        """Return the next whole message, if there is one, or raise ProtocolError."""
        if not self.has_message:
            return None
        if self._long:
            kind, payload = self._long.popleft()
            self._long_bytes -= len(payload)
        else:
            size, kind = HEADER.unpack_from(self._incoming)
            if kind not in KINDS:
                raise ProtocolError(f"there is no message of kind {kind}")
            if size > self.message_limit:
                raise ProtocolError(
                    f"a message of {size} bytes is over the limit of {self.message_limit}"
                )
            end = HEADER.size + size
            if len(self._incoming) < end:  # it was over a limit that has since been raised
                self._note_input()
                return None
            payload = memoryview(self._incoming[HEADER.size : end])
            del self._incoming[:end]
        self._note_input()
        return KINDS[kind].decode(payload)

    @property
    def next_kind(self) -> int:
        """The kind of the message that `receive` would return, or 0."""
        if not self.has_message:
            return 0
        return self._long[0][0] if self._long else int(HEADER.unpack_from(self._incoming)[1])

    def close(self) -> None:
        """Have done with the link."""
        if not self.closing:
            self.closing, self.has_message = True, False
            self._long, self._long_bytes = deque(), 0
            self._incoming, self._gap = bytearray(), _NO_GAP
            self.use_pool(None)
            self.wake_reactor()
            self.wake_logic()

    def forget_logic(self) -> None:
        """Stop waking the logic, which may then be freed at once."""
        self.wake_logic = _ignore

    @property
    def ended(self) -> bool:
        """Whether no message will ever come again."""
        return self.closing or (self.hung_up and not self.has_message)

    def use_pool(self, pool: "BufferPool | None") -> None:
        """From now on, hold more than a little input only with a place in this pool."""
        if self._pool and self._is_pooled:
            self._pool.leave(self)
        self._pool, self._is_pooled = pool, False
        self._note_input()

    # The reactor's side.

    @property
    def read_limit(self) -> int:
        """How many bytes to read next; none while input piles up, which pushes back."""
        if self._gap:
            return len(self._gap)
        held, pool = len(self._incoming) + self._long_bytes, self._pool
        if pool is None or not pool.waiting:
            return LONG_BYTES if held < READ_AHEAD or not self.has_message else 0
        # It only finishes a message, so that its place goes to the next link.
        finishes = self in pool.holders and not self.has_message
        return SCARCE_READ_BYTES if held <= SHORT_BYTES or finishes else 0

    def feed(self, data: Bytes) -> None:
        """Take bytes that have arrived, unless there is a `gap` to put them in."""
        self._incoming += data
        self._note_input()
        if self.has_message:
            self.wake_logic()

    def gap(self) -> memoryview:
        """Return where the next bytes belong, if they are of a long message. That spares copies."""
        if len(self._incoming) >= HEADER.size and (not self._pool or self in self._pool.holders):
            size, kind = HEADER.unpack_from(self._incoming)
            arrived = len(self._incoming) - HEADER.size
            if max(arrived, LONG_BYTES) < size <= self.message_limit and kind in KINDS:
                payload = np.empty(size, np.uint8).data
                payload[:arrived] = memoryview(self._incoming)[HEADER.size :]
                self._long.append((kind, payload))
                self._long_bytes += size
                self._gap, self._incoming = payload[arrived:], bytearray()
        return self._gap

    def mark_filled(self, count: int) -> None:
        """Note that bytes have been put at the start of the `gap`."""
        self._gap = self._gap[count:] or _NO_GAP
        self.feed(b"")

    def mark_sent(self, count: int) -> bool:
        """Drop bytes from the front of `outgoing`. Return whether the logic waited for that."""
        self.backlog -= count
        outgoing = self.outgoing
        if not self.backlog:
            outgoing.clear()
        else:
            while count >= len(outgoing[0]):
                count -= len(outgoing.popleft())
            outgoing[0] = memoryview(outgoing[0])[count:]
        if self.backlog > self._awaited_backlog:
            return False
        self._awaited_backlog = -1
        self.wake_logic()
        return True

    def hang_up(self, cause: str) -> None:
        """Note that the connection has ended."""
        self.hung_up, self.cause = True, cause
        self.outgoing.clear()
        self.backlog, self.wake_reactor = 0, _ignore
        self.wake_logic()

    def _note_input(self) -> None:
        incoming = self._incoming
        if self._long:
            self.has_message = not self.closing and (len(self._long) > 1 or not self._gap)
        elif self.closing or len(incoming) < HEADER.size:
            self.has_message = False
        else:
            size, kind = HEADER.unpack_from(incoming)
            is_whole = len(incoming) >= HEADER.size + size
            self.has_message = is_whole or size > self.message_limit or kind not in KINDS
        if self._pool and self._is_pooled != (len(incoming) + self._long_bytes > SHORT_BYTES):
            self._is_pooled = not self._is_pooled
            (self._pool.join if self._is_pooled else self._pool.leave)(self)
        if self.is_paused:
            self.wake_reactor()


class BufferPool:
    """The places of a group of links for holding long input, which bound the group's memory."""

    def __init__(self, places: int) -> None:
        self._places = places
        self.holders: set[Link] = set()
        self.waiting: dict[Link, None] = {}

    def join(self, link: Link) -> None:
        """Give a link a place, or queue it for one."""
        if len(self.holders) < self._places:
            self.holders.add(link)
        else:
            self.waiting[link] = None

    def leave(self, link: Link) -> None:
        """Take a link out of its place, or out of the queue."""
        self.holders.discard(link)
        self.waiting.pop(link, None)
        if self.waiting and len(self.holders) < self._places:
            following = next(iter(self.waiting))
            del self.waiting[following]
            self.holders.add(following)
            following.wake_reactor()
