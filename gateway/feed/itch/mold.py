"""MoldUDP64 with no I/O: packets, the publisher's recent messages, and a receiver's ordering."""

import struct
from array import array
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from twinbook.engine.errors import TwinbookError
from twinbook.engine.structs import Rows
from twinbook.gateway.feed.itch.decoder import split

HEADER = struct.Struct(">10sQH")  # of a packet, and the whole of a request
SESSION_BYTES = 10
PACKET_BYTES = 1400
END_OF_SESSION = 0xFFFF
MAX_COUNT = END_OF_SESSION - 1
MAX_HELD = 200_000  # messages that a receiver keeps beyond a gap


class FeedLost(TwinbookError):
    """A receiver cannot get the messages that it needs next."""


class Packet(NamedTuple):
    """A MoldUDP64 packet. One with no messages gives the number of the next message."""

    session: bytes
    first: int
    messages: list[bytes]
    ends_session: bool

    @classmethod
    def parse(cls, datagram: bytes) -> "Packet | None":
        """Return None for a datagram that is not a whole packet."""
        try:
            session, first, count = HEADER.unpack_from(datagram)
            messages = list(split(datagram[HEADER.size :]))
        except (struct.error, ValueError):
            return None
        ends = count == END_OF_SESSION
        is_whole = first > 0 and len(messages) == (0 if ends else count)
        return cls(session, first, messages, ends) if is_whole else None


class RetransmitBuffer:
    """The latest messages of a stream, up to a size, and their numbers."""

    def __init__(self, max_bytes: int, first: int = 1) -> None:
        self._max_bytes = max_bytes
        self.first = first
        self._blocks = bytearray()
        self._bounds = array("q", [0])  # offsets in the stream; the first is that of `_blocks`

    @property
    def next(self) -> int:
        """The number that the next message will have."""
        return self.first + len(self._bounds) - 1

    def append(self, blocks: bytes, ends: Rows) -> None:
        """Add messages. Old ones go first, so the new ones can always be sent."""
        if len(self._blocks) + len(blocks) > self._max_bytes:
            # An eighth at a time, since dropping the start of an array moves all the rest.
            keep_from = self._bounds[-1] + len(blocks) - self._max_bytes * 7 // 8
            count = min(bisect_right(self._bounds, keep_from), len(self._bounds) - 1)
            del self._blocks[: self._bounds[count] - self._bounds[0]]
            del self._bounds[:count]
            self.first += count
        self._bounds.frombytes((ends + self._bounds[-1]).tobytes())
        self._blocks += blocks

    def packet(self, session: bytes, first: int, count: int = MAX_COUNT) -> tuple[bytes, int]:
        """Return a packet of up to `count` messages that it holds, and how many did fit."""
        bounds, start = self._bounds, first - self.first
        max_end = bounds[start] + PACKET_BYTES - HEADER.size
        end = bisect_right(bounds, max_end, start, min(len(bounds), start + count + 1)) - 1
        blocks = self._blocks[bounds[start] - bounds[0] : bounds[end] - bounds[0]]
        return HEADER.pack(session, first, end - start) + blocks, end - start

    def answer(self, session: bytes, request: bytes) -> bytes | None:
        """Return the one packet that answers a request, if the request is a sound one.

        Messages that are gone get an empty packet with the number of the oldest still held.
        """
        if len(request) != HEADER.size:
            return None
        named, first, count = HEADER.unpack(request)
        if named != session or not 0 < first < self.next or count == 0:
            return None
        if first < self.first:
            return HEADER.pack(session, self.first, 0)
        return self.packet(session, first, count)[0]

    def contents(self) -> tuple[bytes, Rows]:
        """Copy the messages, as `append` takes them."""
        return bytes(self._blocks), np.array(self._bounds)[1:] - self._bounds[0]


class Reassembly:
    """A receiver's buffer, which returns a session's messages in order and knows the gaps."""

    def __init__(self, first: int = 1, session: bytes | None = None) -> None:
        self.session = session
        self.next = first
        self._known_end = first  # every message before it has been sent
        self._has_last = False
        self._held: dict[int, bytes] = {}

    @property
    def ended(self) -> bool:
        """Whether the session is over, and all its messages have been returned."""
        return self._has_last and self.next >= self._known_end

    def take(self, packet: Packet) -> list[bytes]:
        """Return the messages that a packet makes next. The first packet decides the session."""
        self.session = self.session or packet.session
        if packet.session != self.session:
            raise FeedLost(f"the session {self.session!r} has given way to {packet.session!r}")
        self._known_end = max(self._known_end, packet.first + len(packet.messages))
        self._has_last |= packet.ends_session
        for number, message in enumerate(packet.messages, packet.first):
            if self.next <= number < self.next + MAX_HELD:
                self._held[number] = message
        ready = []
        while self.next in self._held:
            ready.append(self._held.pop(self.next))
            self.next += 1
        return ready

    def request(self) -> bytes | None:
        """Return the request for the first gap, if there is one."""
        if self.next >= self._known_end:
            return None
        # One packet answers, so there is no use in looking further than one can hold.
        end = min(self._known_end, self.next + PACKET_BYTES // 2)
        held = (number for number in range(self.next, end) if number in self._held)
        return HEADER.pack(self.session, self.next, next(held, end) - self.next)
