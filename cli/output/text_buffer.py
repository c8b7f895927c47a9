"""A text buffer for compiled code. The caller must leave free space: nothing checks bounds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twinbook.engine.compiler.intrinsics import copy, view_as
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import TEXT_BYTES, Text
from twinbook.engine.structs import Struct, Table, i64

PIECE_BYTES = TEXT_BYTES

_ZERO, _POINT = b"0."
_POWERS = np.uint64(10) ** np.arange(20, dtype=np.uint64)


class Piece(Text):
    """Text that is ready to print. A negative length says that it is unavailable."""

    length: i64


class _ShortPiece(Struct):
    """The first 16 bytes of a piece, which hold the whole of a typical one."""

    word0: i64
    word1: i64


_SHORT_BYTES = _ShortPiece.dtype.itemsize


class TextBuffer(NamedTuple):
    bytes: NDArray[np.uint8]
    windows: Table[Text]  # the same memory, with a record starting at every byte


def new_buffer(size: int) -> TextBuffer:
    """Make a buffer of `size` bytes."""
    memory = np.zeros(size, np.uint8)
    return TextBuffer(memory, np.ndarray(size - PIECE_BYTES + 1, Text.dtype, memory, strides=(1,)))


def piece_of(text: str | None) -> np.void:
    """Make a piece, which is unavailable if there is no text or it is too long."""
    data = (text or "").encode()
    length = -1 if text is None or len(data) > PIECE_BYTES else len(data)
    words = np.frombuffer(data[:PIECE_BYTES].ljust(PIECE_BYTES), "<i8")
    return np.void((*words, length), Piece.dtype)


@inline
def put(buffer: TextBuffer, end: int, piece: Piece) -> int:
    """Write a piece at `end` and return the new end. Copying a fixed size needs no loop."""
    length = piece.length
    if length > _SHORT_BYTES:
        copy(buffer.windows[end], piece)
    elif length > 0:
        copy(buffer.windows[end], view_as(piece, _ShortPiece))
    return end + length


@compiled
def put_digits(output: NDArray[np.uint8], end: int, bits: int, places: int) -> int:
    """Write the u64 with these bits, over 10 ** `places`, at `end` and return the new end."""
    ten, rest = np.uint64(10), np.uint64(bits)
    digits = places + 1
    while digits < len(_POWERS) and rest >= _POWERS[digits]:
        digits += 1
    end += digits + (places > 0)
    position = end
    for place in range(digits):
        position -= 1
        if place == places > 0:
            output[position] = _POINT
            position -= 1
        output[position] = _ZERO + np.int64(rest % ten)
        rest //= ten
    return end
