"""The conversion of a JSON array of objects to JSON Lines, without holding the array."""

import codecs
import itertools
import json
import re
from collections.abc import Iterator

MAX_ITEM_CHARACTERS = 2**16

_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\[\s*+[{\]]")
_UNDECIDED = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\[?\s*+")
_SPACE = re.compile(r"[ \t\r\n\ufeff]*")
_LINE_BREAK = re.compile(r"[\r\n][ \t\r\n]*")  # which no JSON string can hold
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str)
# By what came last: the characters that may follow, where `{` stands for a whole item.
_FOLLOWING = {"": "[", "[": "{]", "{": ",]", ",": "{", "]": ""}


def detect(blocks: Iterator[bytes]) -> tuple[bool, Iterator[bytes]]:
    """Tell whether UTF-8 text is an array of objects, and return all the blocks again."""
    start = b""
    for block in blocks:
        start += block
        if not _UNDECIDED.fullmatch(start) or len(start) > MAX_ITEM_CHARACTERS:
            break
    return bool(_START.match(start)), itertools.chain([start], blocks)


def item_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield UTF-8 lines, one for each item. Raise ValueError where the array stops making sense."""
    text = last = ""
    fault = None
    for arrived in codecs.iterdecode(blocks, "utf-8", errors="surrogateescape"):
        lines: list[str] = []
        text, last, fault = _take_items(text + arrived, last, lines)
        yield "".join(lines).encode(errors="surrogateescape")
        if fault and (not text.startswith("{") or len(text) > MAX_ITEM_CHARACTERS):
            raise ValueError(fault)
    if fault or last != "]":
        raise ValueError(fault or "the JSON array is cut short")


def _take_items(text: str, last: str, lines: list[str]) -> tuple[str, str, str | None]:
    """Add whole items to `lines`. Return the rest, what came last, and why it goes no further."""
    position = 0
    while (space := _SPACE.match(text, position)) and (start := space.end()) < len(text):
        if text[start] not in _FOLLOWING[last]:
            found = text[start : start + 20]
            return "", last, f"expected one JSON array of objects, but found {found!r}"
        position = start + 1
        if text[start] == "{":
            try:
                position = _DECODER.raw_decode(text, start)[1]
            except json.JSONDecodeError as error:
                return text[start:], last, f"the next item is cut short or not JSON: {error.msg}"
            except RecursionError:
                return "", last, "the JSON is nested too deeply"
            lines.append(_LINE_BREAK.sub("", text[start:position]) + "\n")
        last = text[start]
    return "", last, None
