"""The growth of tables. A large table grows in place, so that growth never stalls the matcher."""

import mmap
from contextlib import suppress

import numpy as np

from twinbook.engine.structs import Rows

CACHE_LINE_BYTES = 64
HUGE_PAGE_BYTES = 2**21
RESERVED_BYTES = 2**33  # of addresses, not of memory: enough for the default `max_orders`
_NO_RESERVE = getattr(mmap, "MAP_NORESERVE", 0x4000)  # named from Python 3.13


class _Reserved(mmap.mmap):
    """Addresses for one table to grow into. Memory is taken as they are first written."""


def lengthened(rows: Rows, length: int) -> Rows:
    """Return `rows` followed by zeros, starting on a cache line. Stop using the old array."""
    size = length * rows.itemsize
    space = getattr(rows.base, "obj", None)
    if isinstance(space, _Reserved) and size <= len(space):
        return np.frombuffer(memoryview(space), rows.dtype, length)
    longer = _zeros(size, rows.dtype)
    longer.view(np.uint8)[: rows.nbytes] = rows.view(np.uint8)
    return longer


def _zeros(size: int, dtype: np.dtype[np.void]) -> Rows:
    if size >= HUGE_PAGE_BYTES:
        with suppress(OSError):  # the system may limit addresses as it does memory
            flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE
            space = _Reserved(-1, max(size, RESERVED_BYTES), flags)
            with suppress(OSError):
                space.madvise(mmap.MADV_HUGEPAGE)
            return np.frombuffer(memoryview(space), dtype, size // dtype.itemsize)
    memory = np.zeros(size + CACHE_LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % CACHE_LINE_BYTES :][:size].view(dtype)
