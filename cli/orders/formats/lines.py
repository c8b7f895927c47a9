"""The lines of a text file, in UTF-8 and with LF endings however the file was saved."""

import codecs
import re
from collections.abc import Iterator

from twinbook.cli.orders.decompression import peek

MAX_LINE_BYTES = 2**16

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BLANK_LINES = re.compile(rb"(?:[ \t]*+\n)*+")


class LineError(ValueError):
    """A fault in the line or row that was read last."""


class Lines:
    """A cursor over whole lines. `block[position:]` has arrived and is yet to be read.

    Bytes that are not UTF-8 come out as lone surrogates, and matter only in a cell that is used.
    """

    def __init__(self, blocks: Iterator[bytes], unit: str = "line", first: int = 1) -> None:
        """`blocks` are UTF-8. A message calls a line a `unit`, and counts from `first`."""
        self._blocks = _with_lf_endings(blocks)
        self.unit = unit
        self._unfinished = b""
        self.block = b""
        self.position = 0
        self.bytes_arrived = 0
        self.count = first - 1  # the number of the last line read
        self.row_line = 0  # where the latest row began

    def has_arrived(self) -> bool:
        """Pass blank lines, and tell whether another can be read without waiting."""
        blank = _BLANK_LINES.match(self.block, self.position)
        assert blank is not None
        self.count += self.block.count(b"\n", self.position, blank.end())
        self.position = blank.end()
        return self.position < len(self.block)

    def wait(self) -> bool:
        """Wait for a line that is not blank; return False at the end of the file."""
        while not self.has_arrived():
            if not self._refill():
                return False
        return True

    def begin_row(self) -> str:
        """Read the line that `wait` found."""
        self.row_line = self.count + 1
        return self.continue_row() or ""

    def continue_row(self) -> str | None:
        """Read the next line, blank or not; None at the end of the file."""
        if self.position == len(self.block) and not self._refill():
            return None
        end = self.block.index(b"\n", self.position)
        line = self.block[self.position : end]
        self._check_length(line)
        self.position = end + 1
        self.count += 1
        # Files that were joined end to end have a byte-order mark where each began.
        return line.decode(errors="surrogateescape").lstrip("\ufeff")

    def _refill(self) -> bool:
        self.block, self.position = b"", 0
        while not self.block:
            self._check_length(self._unfinished)
            arrived = next(self._blocks, None)
            if arrived is None and not self._unfinished:
                return False
            data = self._unfinished + (b"\n" if arrived is None else arrived)
            end = data.rfind(b"\n") + 1
            self.block, self._unfinished = data[:end], data[end:]
        self.bytes_arrived += len(self.block)
        return True

    def _check_length(self, line: bytes) -> None:
        if len(line) > MAX_LINE_BYTES:
            self.row_line = self.count + 1
            raise LineError(f"the line is longer than {MAX_LINE_BYTES} bytes")


def in_utf8(blocks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    """Recode text from the encoding that its start shows, or else from `encoding`."""
    start, blocks = peek(blocks)
    encoding = _detect_encoding(start) or encoding or "utf-8"
    if codecs.lookup(encoding).name == "utf-8":
        yield from blocks
        return
    try:
        for text in codecs.iterdecode(blocks, encoding, errors="surrogateescape"):
            yield text.encode(errors="surrogateescape")
    except UnicodeError as error:
        raise ValueError(f"it is not {encoding} text: {getattr(error, 'reason', error)}") from None


def _detect_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def _with_lf_endings(blocks: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for block in filter(None, blocks):
        rest = block.removeprefix(b"\n") if after_return else block
        after_return = block.endswith(b"\r")
        yield rest.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in rest else rest
