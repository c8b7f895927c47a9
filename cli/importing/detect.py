"""The recognition of an exchange's data from a file's name and first bytes."""

import codecs
import re
from pathlib import PurePath
from typing import Literal

Format = Literal["lobster", "itch", "databento"]

DESCRIPTIONS: dict[Format, str] = {
    "lobster": "LOBSTER data",
    "itch": "Nasdaq ITCH 5.0 data",
    "databento": "Databento DBN data",
}
START_BYTES = 128  # enough for any of them
ITCH_SIZES = {
    "S": 12, "R": 39, "H": 25, "Y": 20, "L": 26, "V": 35, "W": 12, "K": 28, "J": 35, "h": 21,
    "A": 36, "F": 40, "E": 31, "C": 36, "X": 23, "D": 19, "U": 35, "P": 44, "Q": 40, "B": 19,
    "I": 50, "N": 20, "O": 48,
}  # fmt: skip

_HEADER = re.compile(rb'"?[A-Za-z][ -~]*,[ -~]*\r?\n')
_DBN = re.compile(rb"DBN[\x01-\x08]")
_LOBSTER_MESSAGE = re.compile(
    rb"(\xef\xbb\xbf)?\d{1,5}(\.\d+)?,[1-7],-?\d+,\d+,-?\d+,-?1(,[^,\r\n]*)?(\r|\n|$)"
)
_LOBSTER_BOOK = re.compile(rb"-?\d+,\d+,-?\d+,\d+[,\r\n]")


def detect(name: str, start: bytes) -> Format | None:
    """Return the format of a file whose content, once decompressed, begins with `start`."""
    if _DBN.match(start):
        return "databento"
    lines = without_header(start) if "_message_" in PurePath(name).name else start
    if _LOBSTER_MESSAGE.match(lines) or is_lobster_book(name, start):
        return "lobster"
    # Some tools leave each message's length at zero.
    size = ITCH_SIZES.get(start[2:3].decode("latin-1"))
    if size and (start[:2] == size.to_bytes(2) or start[:5] == b"\0\0S\0\0"):
        return "itch"
    return None


def is_lobster_book(name: str, start: bytes) -> bool:
    """Tell whether this is the order book file that accompanies LOBSTER's messages."""
    return "orderbook" in PurePath(name).name.lower() and bool(
        _LOBSTER_BOOK.match(without_header(start))
    )


def without_header(start: bytes) -> bytes:
    """Drop a byte-order mark, and the line of headings that people add to LOBSTER's files."""
    start = start.removeprefix(codecs.BOM_UTF8)
    return start[header.end() :] if (header := _HEADER.match(start)) else start
