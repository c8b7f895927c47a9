"""Baselines for a pair's benchmarks: bare processes that do the same I/O and match nothing.

They write to files that were filled with zeros beforehand, which is the quickest kind to sync.
"""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from twinbook.engine.records import Command, Event
from twinbook.journal.frames import HEADER
from twinbook.ops.bench.histogram import Histogram
from twinbook.ops.host import processes

COMMAND_BYTES, EVENT_BYTES = Command.dtype.itemsize, Event.dtype.itemsize
FRAME_BYTES = HEADER.size + COMMAND_BYTES
ZEROS_BYTES = 2**20


def write_and_sync_s(folder: Path, size: int, piece: int) -> float:
    """Return how long two processes take to write `size` bytes each, syncing every `piece`."""
    writers = [
        _start("_write", folder / name, size, piece) for name in ("baseline-a", "baseline-b")
    ]
    for writer in writers:
        _read_number(writer)
    began = time.perf_counter()
    for writer in writers:
        assert writer.stdin is not None
        writer.stdin.close()
    for writer in writers:
        _read_number(writer)
    seconds = time.perf_counter() - began
    _finish(writers)
    return seconds


def relay(folder: Path, count: int, syncs: bool, histogram: Histogram) -> None:
    """Time single orders through a primary and a standby that both write, and may both sync."""
    standby = _start("_relay", folder / "baseline-b", count, int(syncs), 0)
    primary = _start("_relay", folder / "baseline-a", count, int(syncs), _read_number(standby))
    times = []
    with _connect(_read_number(primary)) as stream:
        for _ in range(count):
            began = time.perf_counter_ns()
            stream.sendall(bytes(COMMAND_BYTES))
            stream.recv(EVENT_BYTES)
            times.append(time.perf_counter_ns() - began)
    _finish([primary, standby])
    histogram.record(np.array(times))


def _start(job: str, path: Path, *numbers: int) -> subprocess.Popen[bytes]:
    arguments = [sys.executable, "-m", __name__, job, str(path), *map(str, numbers)]
    return processes.spawn(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def _read_number(process: subprocess.Popen[bytes]) -> int:
    assert process.stdout is not None
    return int(process.stdout.readline())


def _finish(running: list[subprocess.Popen[bytes]]) -> None:
    for process in running:
        with process:
            process.wait()


def _connect(port: int) -> socket.socket:
    stream = socket.create_connection(("127.0.0.1", port))
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return stream


def _zeroed(path: Path, size: int) -> int:
    file = os.open(path, os.O_RDWR | os.O_CREAT)
    path.unlink()
    for offset in range(0, size, ZEROS_BYTES):
        os.pwrite(file, bytes(ZEROS_BYTES), offset)
    os.fsync(file)
    return file


def _write(path: Path, size: int, piece_bytes: int) -> None:
    file, piece = _zeroed(path, size), os.urandom(piece_bytes)
    print(0, flush=True)
    sys.stdin.read()
    for offset in range(0, size, piece_bytes):
        os.pwrite(file, piece[: size - offset], offset)
        os.fdatasync(file)
    print(0, flush=True)


def _relay(path: Path, count: int, syncs: int, standby_port: int) -> None:
    file = _zeroed(path, count * FRAME_BYTES)
    standby = _connect(standby_port) if standby_port else None
    with socket.create_server(("127.0.0.1", 0)) as server:
        print(server.getsockname()[1], flush=True)
        stream, _ = server.accept()
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for offset in range(0, count * FRAME_BYTES, FRAME_BYTES):
        frame = stream.recv(FRAME_BYTES).ljust(FRAME_BYTES, b"\1")
        if standby:
            standby.sendall(frame)
        os.pwrite(file, frame, offset)
        if syncs:
            os.fdatasync(file)
        stream.sendall(standby.recv(EVENT_BYTES) if standby else bytes(EVENT_BYTES))


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *map(int, sys.argv[3:]))
