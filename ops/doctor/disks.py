"""How fast each data folder's disk syncs, and how much room it has."""

import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from twinbook.journal.disk import sync_file
from twinbook.ops.doctor.target import Finding, Process, Target, fail, ok, warn
from twinbook.ops.gateway.disk_guard import DiskGuard
from twinbook.ops.host.disk_space import (
    free_bytes,
    gateway_min_free_bytes,
    min_free_bytes,
    nearest_folder,
)
from twinbook.replication.storage.disk_space import enough_again, format_bytes

MAX_SYNCS = 100
MAX_TRIAL_S = 1.0
BLOCK = bytes(range(256)) * 16
SLOW_SYNC_S = 0.005
COMFORT = 4  # times the least that must be free
IN_MEMORY = ("tmpfs", "ramfs")
ON_NETWORK = ("nfs", "nfs4", "cifs", "smb3", "9p", "fuse.sshfs")


def check_sync(patient: Target) -> Iterator[Finding]:
    """Time small writes and syncs like the journal's, in a file that has no name."""
    for process in patient.local:
        folder, name = nearest_folder(process.data), process.name
        try:
            times = _time_syncs(folder)
        except OSError as error:
            advice = "make room there, or give the folder to the user that runs twinbook"
            yield fail(f"{name} cannot write in {folder}: {error.strerror}", advice)
            continue
        median, kind = statistics.median(times), _file_system(folder)
        text = f"{name} syncs in {1000 * median:.2f} ms, and {1000 * max(times):.2f} ms at worst"
        if kind in IN_MEMORY:
            yield warn(
                f"{name}'s data is on {kind}, which a reboot empties", "put `data` on a disk"
            )
        elif kind in ON_NETWORK:
            yield warn(
                f"{name}'s data is on {kind}, whose locks and syncs may not hold",
                "put `data` on a local disk",
            )
        elif median > SLOW_SYNC_S:
            yield warn(f"{text}; each order waits for one", "put `data` on an SSD of its own")
        else:
            yield ok(text)


def check_space(patient: Target) -> Iterator[Finding]:
    """Compare each disk's room with the point at which orders stop."""
    least = min_free_bytes(patient.settings)
    for gateway in patient.local_gateways:
        guard = DiskGuard(patient.settings, gateway)
        yield _judge_space(
            gateway, gateway_min_free_bytes(patient.settings), "make room", not guard.lets_start()
        )
    for node in patient.local_nodes:
        reply = patient.running.get(node.name)
        advice = "make room, or limit the journal with journal.keep_segments"
        yield _judge_space(
            node, least, advice, has_stopped=bool(reply and reply.vitals.short_of_room)
        )
        snapshot = max(
            (each.stat().st_size for each in node.data.glob("snapshots/[0-9]*/*.mdb")), default=0
        )
        needed = 2 * patient.settings.journal.segment_bytes + snapshot
        if least < needed:
            yield warn(
                f"{node.name}'s disk could fill before orders stop",
                f"set min_free_bytes to {2 * needed} or more",
            )


def _judge_space(process: Process, least: int, advice: str, has_stopped: bool) -> Finding:
    free = free_bytes(nearest_folder(process.data))
    text = f"{process.name} has {format_bytes(free)} free"
    if has_stopped or free < least:
        return fail(f"{text}, and needs {format_bytes(enough_again(least))}", advice)
    text += f"; orders stop below {format_bytes(least)}"
    return warn(text, advice) if free < COMFORT * least else ok(text)


def _time_syncs(folder: Path) -> list[float]:
    times: list[float] = []
    with tempfile.TemporaryFile(dir=folder) as file:
        while len(times) < MAX_SYNCS and sum(times) < MAX_TRIAL_S:
            began = time.perf_counter()
            os.pwrite(file.fileno(), BLOCK, len(times) * len(BLOCK))
            sync_file(file.fileno(), data_only=True)
            times.append(time.perf_counter() - began)
    return times


def _file_system(folder: Path) -> str:
    kinds = {each.mountpoint: each.fstype for each in psutil.disk_partitions(all=True)}
    folder = folder.resolve()
    return next((kinds[str(each)] for each in (folder, *folder.parents) if str(each) in kinds), "")
