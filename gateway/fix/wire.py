"""Bytes to messages and back.

Inside the acceptor a message is text with one character for each byte (Latin-1), so that lengths
are right and whatever a client wrote goes back to it unchanged.
"""

import re
from datetime import UTC, datetime
from functools import lru_cache

from twinbook.gateway.fix.dictionary import BEGIN_STRING, DATA_AFTER, Tag, is_count

SOH = "\x01"
MOST_BODY_BYTES = 8192

_START = b"8=FIX"
_HEAD = re.compile(rb"8=FIX[^\x01]{0,8}\x019=([0-9]{1,18})\x01")
_MOST_HEAD_BYTES = 35
_TRAILER = re.compile(rb"\x0110=([^\x01]{0,8})\x01")
_CHECKSUMS = [b"%03d" % total for total in range(256)]
_NOT_SEPARATORS = bytes(set(range(256)) - set(b"=\x01"))
_LENGTH_TAGS = frozenset(DATA_AFTER)


class Garbled(Exception):
    """Some bytes were no message, and have been skipped."""


class Oversized(Exception):
    """A message is longer than the limit. Nothing more can be read."""


class Message:
    """The fields of a message in their order, up to its checksum."""

    __slots__ = ("fields", "tags", "type", "values")

    def __init__(self, tags: list[str], values: list[str]) -> None:
        self.tags = tuple(tags)
        self.values = values
        self.fields = dict(zip(tags, values, strict=True))
        self.type = values[2]


class Reader:
    """Cuts a stream into messages."""

    def __init__(self) -> None:
        self._data = b""
        self._position = 0

    def __len__(self) -> int:
        return len(self._data) - self._position

    def feed(self, data: bytes) -> None:
        """Take more of the stream."""
        self._data = self._data[self._position :] + data
        self._position = 0

    def read(self) -> Message | None:
        """Return the next message if all of it has come, or raise Garbled or Oversized."""
        data, start = self._data, self._position
        head = _HEAD.match(data, start)
        if head is None:
            self._skip_to_start()
            return None
        length = int(head[1])
        if length > MOST_BODY_BYTES:
            raise Oversized
        end = head.end() + length
        trailer = _TRAILER.search(data, end - 1, end + MOST_BODY_BYTES)
        if trailer is None:
            if len(data) >= end + MOST_BODY_BYTES:
                raise Oversized
            return None
        self._position = trailer.end()
        if trailer.start() != end - 1:
            raise Garbled("its BodyLength is wrong")
        frame = data[start:end]
        if trailer[1] != _CHECKSUMS[sum(frame) & 255]:
            raise Garbled("its CheckSum is wrong")
        return _parse(frame)

    def _skip_to_start(self) -> None:
        """Drop what cannot become the head of a message, however the stream goes on."""
        data, position = self._data, self._position
        rest = data[position : position + _MOST_HEAD_BYTES]
        if len(rest) < _MOST_HEAD_BYTES and _START.startswith(rest[: len(_START)]):
            return
        head = _HEAD.search(data, position)
        self._position = head.start() if head else max(position + 1, len(data) - _MOST_HEAD_BYTES)
        raise Garbled("it does not begin with BeginString and BodyLength")


def _parse(frame: bytes) -> Message:
    text = frame.decode("latin-1")
    parts = text.replace(SOH, "=").split("=")
    tags, values = parts[:-1:2], parts[1::2]
    separators_alternate = frame.translate(None, _NOT_SEPARATORS) == b"=\x01" * len(values)
    if not (separators_alternate and _LENGTH_TAGS.isdisjoint(tags)):
        tags, values = _split_with_care(text)
    if len(tags) < 3 or tags[2] != Tag.MSG_TYPE:
        raise Garbled("its third field is not MsgType")
    return Message(tags, values)


def _split_with_care(text: str) -> tuple[list[str], list[str]]:
    """Split a message whose values may hold separators."""
    tags: list[str] = []
    values: list[str] = []
    position = 0
    while position < len(text):
        end = text.find(SOH, position)
        equals = text.find("=", position, end)
        if equals < 0:
            raise Garbled("a field has no tag")
        tag = text[position:equals]
        if tags and DATA_AFTER.get(tags[-1]) == tag and is_count(values[-1]):
            end = equals + 1 + int(values[-1])
            if text[end : end + 1] != SOH:
                raise Garbled("a data field is not as long as it says")
        tags.append(tag)
        values.append(text[equals + 1 : end])
        position = end + 1
    return tags, values


def seal(fields: str) -> bytes:
    """Make a message of the fields from MsgType on."""
    frame = f"8={BEGIN_STRING}\x019={len(fields)}\x01{fields}".encode("latin-1")
    return b"%b10=%b\x01" % (frame, _CHECKSUMS[sum(frame) & 255])


def unseal(messages: bytes) -> list[str]:
    """Undo `seal` for a run of our own messages."""
    found, position = [], 0
    while head := _HEAD.match(messages, position):
        end = head.end() + int(head[1])
        found.append(messages[head.end() : end].decode("latin-1"))
        position = end + len("10=000\x01")
    return found


def to_wire(text: str) -> str:
    """Spell any text as one field's value, in UTF-8."""
    printable = "".join(each if each.isprintable() else "?" for each in text)
    return printable.encode().decode("latin-1")


def from_wire(value: str) -> str:
    """Read a value as UTF-8. What is not UTF-8 becomes unprintable."""
    return value if value.isascii() else value.encode("latin-1").decode(errors="surrogateescape")


@lru_cache(maxsize=64)
def timestamp(nanoseconds: int) -> str:
    """Spell a time since 1970 as a UTCTimestamp, to the millisecond."""
    seconds, rest = divmod(nanoseconds, 10**9)
    return f"{datetime.fromtimestamp(seconds, UTC):%Y%m%d-%H:%M:%S}.{rest // 10**6:03}"


@lru_cache(maxsize=1024)
def nanoseconds_of(stamp: str) -> int:
    """Read a well-formed UTCTimestamp. A day that does not exist is long past."""
    try:
        day = datetime(int(stamp[:4]), int(stamp[4:6]), int(stamp[6:8]), tzinfo=UTC)
    except ValueError:
        return -1
    seconds = int(stamp[9:11]) * 3600 + int(stamp[12:14]) * 60 + int(stamp[15:17])
    return (int(day.timestamp()) + seconds) * 10**9 + int(stamp[18:27].ljust(9, "0"))
