"""The growth of tables. A large table is remapped and not copied, so growth never stalls."""

import mmap
from contextlib import suppress

import numpy as np

from twinbook.engine.structs import Rows

CACHE_LINE_BYTES = 64
HUGE_PAGE_BYTES = 2**21


def blank_rows(dtype: np.dtype[np.void], length: int) -> Rows:
    """Return zeroed rows that start on a cache line. Memory is taken as they are first written."""
    size = length * dtype.itemsize
    if size < HUGE_PAGE_BYTES:
        memory = np.zeros(size + CACHE_LINE_BYTES, np.uint8)
        return memory[-memory.ctypes.data % CACHE_LINE_BYTES :][:size].view(dtype)
    try:
        space = mmap.mmap(-1, _whole_pages(size), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError as error:
        raise MemoryError(f"no memory for a table of {size:,} bytes") from error
    with suppress(OSError, AttributeError):
        space.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memoryview(space), dtype, length)


def lengthen(tables: dict[str, Rows], name: str, length: int) -> None:
    """Add zeroed rows to one of `tables`, which may move. A MemoryError leaves it as it was."""
    dtype, old_length = tables[name].dtype, len(tables[name])
    space = getattr(tables[name].base, "obj", None)
    if isinstance(space, mmap.mmap):
        del tables[name]
        # A mapping refuses to move while another array shows it, and some systems cannot remap.
        with suppress(BufferError, OSError, SystemError):
            space.resize(_whole_pages(length * dtype.itemsize))
            old_length = length
        tables[name] = np.frombuffer(memoryview(space), dtype, old_length)
    if old_length < length:
        longer = blank_rows(dtype, length)
        longer.view(np.uint8)[: tables[name].nbytes] = tables[name].view(np.uint8)
        tables[name] = longer


def _whole_pages(size: int) -> int:
    return -(-size // HUGE_PAGE_BYTES) * HUGE_PAGE_BYTES
