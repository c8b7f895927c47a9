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


def _run_node() -> None:
    _, _, name, _, config, *_ = sys.argv
    shared, true_time = _map_shift(Path(config).parent, name), time.time_ns
    time.time_ns = lambda: true_time() + int(_SHIFT.unpack_from(shared)[0])
    runpy.run_module("twinbook", run_name="__main__")


if __name__ == "__main__":
    _run_node()
