"""Streaming decompression of an order file, with limits on memory and expansion."""

import functools
import itertools
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import zstandard

BLOCK_BYTES = 2**18
MAX_EXPANSION = 200  # times the compressed size, once past the allowance
EXPANSION_ALLOWANCE_BYTES = 32 * 2**20
MAX_WINDOW_BYTES = 2**27

_MAGIC_BYTES = 8
_CHUNK_BYTES = 512  # decompressed at once; zstd, the densest, makes at most 16 MiB of it

_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b": functools.partial(zlib.decompressobj, wbits=zlib.MAX_WBITS + 16),
    b"\xfd7zXZ\0": functools.partial(lzma.LZMADecompressor, memlimit=MAX_WINDOW_BYTES),
    b"\x28\xb5\x2f\xfd": lambda: zstandard.ZstdDecompressor(
        max_window_size=MAX_WINDOW_BYTES
    ).decompressobj(),
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password; save it as .xlsx or CSV",
    b"BZh91AY": "packed with bzip2; use gzip, zstd or xz",
}


def peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Return enough of the start to tell the kind of content, and all the blocks again."""
    start = b""
    for block in blocks:
        start += block
        # No magic number has a line end, and whoever typed one may be waiting for an answer.
        if len(start) >= _MAGIC_BYTES or b"\n" in start:
            break
    return start, itertools.chain([start], blocks)


def decompressed(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Undo whichever compression the content shows. Raise ValueError if it is damaged."""
    start, blocks = peek(blocks)
    for magic, what in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise ValueError(f"this is {what}")
    for magic, new_decompressor in _DECOMPRESSORS.items():
        if start.startswith(magic):
            return _decompress(blocks, new_decompressor)
    return blocks


def check_expansion(bytes_in: int, bytes_out: int, advice: str) -> None:
    """Raise ValueError if data has unpacked to more than honest data does."""
    if bytes_out > max(EXPANSION_ALLOWANCE_BYTES, MAX_EXPANSION * bytes_in):
        raise ValueError(
            f"it unpacks to over {MAX_EXPANSION} times its size; if that is right, {advice}"
        )


def _decompress(blocks: Iterator[bytes], new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    decompressor = new_decompressor()
    bytes_in = bytes_out = 0
    for block in blocks:
        output = bytearray()
        for offset in range(0, len(block), _CHUNK_BYTES):
            chunk = block[offset : offset + _CHUNK_BYTES]
            bytes_in += len(chunk)
            while chunk := chunk.lstrip(b"\0") if decompressor.eof else chunk:
                if decompressor.eof:  # compressed files may be padded, and concatenated
                    decompressor = new_decompressor()
                try:
                    output += decompressor.decompress(chunk)
                except (zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
                    raise ValueError(f"the compressed data cannot be unpacked: {error}") from None
                chunk = decompressor.unused_data if decompressor.eof else b""
            check_expansion(bytes_in, bytes_out + len(output), "unpack it first")
            if len(output) >= BLOCK_BYTES or offset + _CHUNK_BYTES >= len(block):
                bytes_out += len(output)
                yield bytes(output)
                output.clear()
    if not decompressor.eof:
        raise ValueError("the compressed data is cut short")
