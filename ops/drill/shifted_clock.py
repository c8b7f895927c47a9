"""The `twinbook node` command, with a wall clock that a drill or a test can shift while it runs."""

import mmap
import runpy
import struct
import sys
import time
from pathlib import Path

COMMAND = (sys.executable, "-m", "twinbook.ops.drill.shifted_clock")

_SHIFT = struct.Struct("q")  # nanoseconds


def shift_clock(folder: Path, name: str, shift: int) -> None:
    """Put a node's clock so many nanoseconds ahead. `folder` is that of its `venue.toml`."""
    with _map_shift(folder, name) as shared:
        _SHIFT.pack_into(shared, 0, shift)


def _map_shift(folder: Path, name: str) -> mmap.mmap:
    with (folder / f"{name}.clock").open("a+b") as file:
        file.truncate(_SHIFT.size)
        return mmap.mmap(file.fileno(), _SHIFT.size)


def make_clock_shiftable() -> None:
    """Shift this process's `time.time_ns`. Its arguments are those of `twinbook node`."""
    _, _, name, _, config, *_ = sys.argv
    shared, true_time = _map_shift(Path(config).parent, name), time.time_ns
    time.time_ns = lambda: true_time() + int(_SHIFT.unpack_from(shared)[0])


if __name__ == "__main__":
    make_clock_shiftable()
    runpy.run_module("twinbook", run_name="__main__")
