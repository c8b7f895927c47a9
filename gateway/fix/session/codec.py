"""The FIX tag=value encoding: framing, parsing, and the formats of text and times.

Inside the acceptor a message is text with one character for each byte (Latin-1), so that lengths
are right and whatever a client wrote goes back to it unchanged.
"""

import re
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from twinbook.engine.model.times import SECOND
from twinbook.gateway.fix.session.dictionary import DATA_AFTER, Version, is_count
from twinbook.gateway.fix.session.tags import Tag

SOH = "\x01"
MAX_BODY_BYTES = 8192
MAX_TEMPLATES = 8
SHORTEST_RUN, LONGEST_RUN = 4, 256

Unnumbered = tuple[str, str]  # a message's type, and its fields after the standard header


def field(tag: str, value: object) -> str:
    """Return one whole field, with its separator."""
    return f"{tag}={value}{SOH}"


def prefix(tag: str) -> str:
    """Return what comes before a field's value.

    Code that runs for each order makes its prefixes at import and joins them in one f-string,
    which takes half the time of `%` or `str.format`.
    """
    return f"{tag}="


def then(tag: str) -> str:
    """Return the separator that ends one field, and then the prefix of the next."""
    return SOH + prefix(tag)


_START = f"{prefix(Tag.BEGIN_STRING)}FIX"
FRAME_STARTS = {
    each: field(Tag.BEGIN_STRING, each.value) + prefix(Tag.BODY_LENGTH) for each in Version
}
_HEAD = re.compile(f"{_START}[^{SOH}]{{0,8}}{then(Tag.BODY_LENGTH)}([0-9]{{1,18}}){SOH}")
_MAX_HEAD_BYTES = 35
_TRAILER = re.compile(f"{then(Tag.CHECK_SUM)}([^{SOH}]{{0,8}}){SOH}")
_TRAILERS = [field(Tag.CHECK_SUM, f"{total:03}") for total in range(256)]
_TRAILER_BYTES = len(_TRAILERS[0])
_ADLER_ASCII_BYTES = 515  # whose sum stays below Adler-32's modulus
_NOT_SEPARATORS = bytes(set(range(256)) - set(b"=\x01"))
_LENGTH_TAGS = frozenset(DATA_AFTER)


class Garbled(Exception):
    """The error for bytes that were no message, and have been skipped."""


class Oversized(Exception):
    """The error for a message over the length limit, after which nothing more can be read."""


class Message:
    """The fields of a message in their order, up to its checksum."""

    __slots__ = ("fields", "is_checked", "tags", "type", "values")

    def __init__(self, tags: tuple[str, ...], values: Sequence[str], is_checked: bool) -> None:
        self.tags = tags
        self.values = values
        self.is_checked = is_checked  # it fits a template, so it has no fault
        self.fields = dict(zip(tags, values))  # noqa: B905 (a keyword would slow every message)
        self.type = values[2]


class Template(NamedTuple):
    """A pattern that matches and splits the valid messages of one type and sequence of tags."""

    match: Callable[[str, int], re.Match[str] | None]
    tags: tuple[str, ...]


class Run:
    """Valid messages in a row that have one type and one sequence of tags."""

    def __init__(self, tags: tuple[str, ...], rows: list[Sequence[str]]) -> None:
        self.tags = tags
        self.rows = rows
        self.columns: dict[str, Sequence[str]] = dict(
            zip(tags, zip(*rows, strict=True), strict=True)
        )
        self.type = rows[0][2]


class Reader:
    """A parser that cuts a byte stream into messages."""

    def __init__(self) -> None:
        self._text = ""
        self._position = 0
        self._templates: list[Template] = []
        self._ahead: deque[Sequence[str]] = deque()  # cut by a template, and not yet taken
        self._ahead_tags: tuple[str, ...] = ()
        self._shows_again = False

    def __len__(self) -> int:
        return len(self._text) - self._position

    def feed(self, data: bytes) -> None:
        """Take more of the stream."""
        self._text = self._text[self._position :] + data.decode("latin-1")
        self._position = 0

    def learn(self, template: Template) -> None:
        """Read messages of one more shape in a single pass."""
        if template not in self._templates:
            self._templates = [*self._templates, template][-MAX_TEMPLATES:]

    def read(self) -> Message | None:
        """Return the next message if all of it has come, or raise Garbled or Oversized."""
        if self._ahead or self._cut_run():
            return Message(self._ahead_tags, self._ahead.popleft(), True)
        return self._read_any()

    def peek_run(self) -> Run | None:
        """Return the next messages if they make a run. Each run is shown only once."""
        shows_again, self._shows_again = self._shows_again, False
        if self._ahead and not (shows_again and len(self._ahead) >= SHORTEST_RUN):
            return None
        if not self._ahead and self._cut_run() < SHORTEST_RUN:
            return None
        return Run(self._ahead_tags, list(self._ahead))

    def show_again(self) -> None:
        """Have `peek_run` show what is left of the last run, which has only had to wait."""
        self._shows_again = True

    def skip(self, count: int) -> None:
        """Pass over the first messages of the run last shown."""
        self._ahead = deque(islice(self._ahead, count, None))

    def _cut_run(self) -> int:
        text, start, ahead = self._text, self._position, self._ahead
        if start == len(text):
            return 0
        for match, tags in self._templates:
            for _ in range(LONGEST_RUN):
                if (found := match(text, start)) is None:
                    break
                end, values = found.end(), found.groups()
                is_whole = end - found.end(2) - 1 == int(values[1]) <= MAX_BODY_BYTES
                if not (is_whole and text.startswith(_trailer_of(text[start:end]), end)):
                    break
                ahead.append(values)
                start = end + _TRAILER_BYTES
            if ahead:
                self._position, self._ahead_tags = start, tags
                break
        return len(ahead)

    def _read_any(self) -> Message | None:
        text, start = self._text, self._position
        head = _HEAD.match(text, start)
        if head is None:
            self._skip_to_start()
            return None
        length = int(head[1])
        if length > MAX_BODY_BYTES:
            raise Oversized
        end = head.end() + length
        trailer = _TRAILER.search(text, end - 1, end + MAX_BODY_BYTES)
        if trailer is None:
            if len(text) >= end + MAX_BODY_BYTES:
                raise Oversized
            return None
        self._position = trailer.end()
        if trailer.start() != end - 1:
            raise Garbled("its BodyLength is wrong")
        if not text.startswith(_trailer_of(text[start:end]), end):
            raise Garbled("its CheckSum is wrong")
        return _parse(text[start:end])

    def _skip_to_start(self) -> None:
        """Drop what cannot become the head of a message, however the stream goes on."""
        text, position = self._text, self._position
        rest = text[position : position + _MAX_HEAD_BYTES]
        if len(rest) < _MAX_HEAD_BYTES and _START.startswith(rest[: len(_START)]):
            return
        head = _HEAD.search(text, position)
        self._position = head.start() if head else max(position + 1, len(text) - _MAX_HEAD_BYTES)
        raise Garbled("it does not begin with BeginString and BodyLength")


def _trailer_of(frame: str) -> str:
    """Return the CheckSum field. An Adler-32's low half sums the bytes, far quicker than `sum`."""
    if len(frame) <= _ADLER_ASCII_BYTES and frame.isascii():
        return _TRAILERS[zlib.adler32(frame.encode(), 0) & 255]
    return _TRAILERS[sum(frame.encode("latin-1")) & 255]


def _parse(frame: str) -> Message:
    parts = frame.replace(SOH, "=").split("=")
    tags, values = parts[:-1:2], parts[1::2]
    separators = frame.encode("latin-1").translate(None, _NOT_SEPARATORS)
    if separators != b"=\x01" * len(values) or not _LENGTH_TAGS.isdisjoint(tags):
        tags, values = _split_by_field(frame)
    if len(tags) < 3 or tags[2] != Tag.MSG_TYPE:
        raise Garbled("its third field is not MsgType")
    return Message(tuple(tags), values, False)


def _split_by_field(text: str) -> tuple[list[str], list[str]]:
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


def frame_message(fields: str, start: str = FRAME_STARTS[Version.FIX_44]) -> bytes:
    """Make a message of the fields from MsgType on, and one of `FRAME_STARTS`."""
    frame = f"{start}{len(fields)}\x01{fields}"
    return (frame + _trailer_of(frame)).encode("latin-1")


def unframe_messages(messages: bytes) -> list[str]:
    """Undo `frame_message` for a run of our own messages."""
    found, text, position = [], messages.decode("latin-1"), 0
    while head := _HEAD.match(text, position):
        end = head.end() + int(head[1])
        found.append(text[head.end() : end])
        position = end + _TRAILER_BYTES
    return found


def to_wire(text: str) -> str:
    """Format any text as one field's value, in UTF-8."""
    printable = "".join(each if each.isprintable() else "?" for each in text)
    return printable.encode().decode("latin-1")


def from_wire(value: str) -> str:
    """Read a value as UTF-8. What is not UTF-8 becomes unprintable."""
    return value if value.isascii() else value.encode("latin-1").decode(errors="surrogateescape")


@lru_cache(maxsize=64)
def timestamp(nanoseconds: int) -> str:
    """Format a time since 1970 as a UTCTimestamp, to the millisecond."""
    seconds, rest = divmod(nanoseconds, SECOND)
    return f"{_whole_seconds(seconds)}.{rest // 10**6:03}"


@lru_cache(maxsize=64)
def _whole_seconds(seconds: int) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y%m%d-%H:%M:%S}"


@lru_cache(maxsize=1024)
def nanoseconds_of(stamp: str) -> int:
    """Read a well-formed UTCTimestamp. A day that does not exist is long past."""
    try:
        day = datetime(int(stamp[:4]), int(stamp[4:6]), int(stamp[6:8]), tzinfo=UTC)
    except ValueError:
        return -1
    seconds = int(stamp[9:11]) * 3600 + int(stamp[12:14]) * 60 + int(stamp[15:17])
    return (int(day.timestamp()) + seconds) * SECOND + int(stamp[18:27].ljust(9, "0"))
