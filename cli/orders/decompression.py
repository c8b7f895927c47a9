"""The bytes of an order file, unpacked as they arrive and never many at once."""

import functools
import itertools
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import zstandard

BLOCK_BYTES = 2**18
MAX_EXPANSION = 200  # times the packed size, once past the allowance
EXPANSION_ALLOWANCE_BYTES = 32 * 2**20
MAX_WINDOW_BYTES = 2**27

_MAGIC_BYTES = 8
_SIP_BYTES = 512  # fed to an unpacker at once; zstd, the densest, makes at most 16 MiB of it

_UNPACKERS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b": functools.partial(zlib.decompressobj, wbits=zlib.MAX_WBITS + 16),
    b"\xfd7zXZ\0": functools.partial(lzma.LZMADecompressor, memlimit=MAX_WINDOW_BYTES),
    b"\x28\xb5\x2f\xfd": lambda: zstandard.ZstdDecompressor(
        max_window_size=MAX_WINDOW_BYTES
    ).decompressobj(),
}
_FOREIGN = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"BZh91AY": "packed with bzip2; use gzip, zstd or xz",
    b"PAR1\x15": "a Parquet file; export it as CSV",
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


def unpacked(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Undo whichever compression the content shows. Raise ValueError if it is damaged."""
    start, blocks = peek(blocks)
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise ValueError(f"this is {what}")
    for magic, new_unpacker in _UNPACKERS.items():
        if start.startswith(magic):
            return _unpack(blocks, new_unpacker)
    return blocks


def _unpack(blocks: Iterator[bytes], new_unpacker: Callable[[], Any]) -> Iterator[bytes]:
    unpacker = new_unpacker()
    bytes_in = bytes_out = 0
    for block in blocks:
        output = bytearray()
        for offset in range(0, len(block), _SIP_BYTES):
            sip = block[offset : offset + _SIP_BYTES]
            bytes_in += len(sip)
            while sip := sip.lstrip(b"\0") if unpacker.eof else sip:
                if unpacker.eof:  # packed files may be padded, and joined end to end
                    unpacker = new_unpacker()
                try:
                    output += unpacker.decompress(sip)
                except (zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
                    raise ValueError(f"the compressed data cannot be unpacked: {error}") from None
                sip = unpacker.unused_data if unpacker.eof else b""
            if bytes_out + len(output) > max(EXPANSION_ALLOWANCE_BYTES, MAX_EXPANSION * bytes_in):
                raise ValueError(
                    f"it unpacks to over {MAX_EXPANSION} times its size; if that is right, "
                    "unpack it first"
                )
            if len(output) >= BLOCK_BYTES or offset + _SIP_BYTES >= len(block):
                bytes_out += len(output)
                yield bytes(output)
                output.clear()
    if not unpacker.eof:
        raise ValueError("the compressed data is cut short")
