"""The checks of each data folder's disk: its sync time and its free space."""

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
WARNING_FACTOR = 4  # times the minimum free space
IN_MEMORY = ("tmpfs", "ramfs")
ON_NETWORK = ("nfs", "nfs4", "cifs", "smb3", "9p", "fuse.sshfs")


def check_sync(target: Target) -> Iterator[Finding]:
    """Time small writes and syncs like the journal's, in a file that has no name."""
    for process in target.local:
        folder, name = nearest_folder(process.data), process.name
        try:
            times = _time_syncs(folder)
        except OSError as error:
            advice = "free some space there, or give the folder to the user that runs twinbook"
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


def check_space(target: Target) -> Iterator[Finding]:
    """Compare each disk's free space with the point at which orders stop."""
    minimum = min_free_bytes(target.settings)
    for gateway in target.local_gateways:
        guard = DiskGuard(target.settings, gateway)
        yield _space_finding(
            gateway,
            gateway_min_free_bytes(target.settings),
            "free some space",
            not guard.lets_start(),
        )
    for node in target.local_nodes:
        reply = target.running.get(node.name)
        advice = "free some space, or limit the journal with journal.keep_segments"
        yield _space_finding(
            node, minimum, advice, has_stopped=bool(reply and reply.vitals.short_of_room)
        )
        snapshot = max(
            (each.stat().st_size for each in node.data.glob("snapshots/[0-9]*/*.mdb")), default=0
        )
        needed = 2 * target.settings.journal.segment_bytes + snapshot
        if minimum < needed:
            yield warn(
                f"{node.name}'s disk could fill before orders stop",
                f"set min_free_bytes to {2 * needed} or more",
            )


def _space_finding(process: Process, minimum: int, advice: str, has_stopped: bool) -> Finding:
    free = free_bytes(nearest_folder(process.data))
    text = f"{process.name} has {format_bytes(free)} free"
    if has_stopped or free < minimum:
        return fail(f"{text}, and needs {format_bytes(enough_again(minimum))}", advice)
    text += f"; orders stop below {format_bytes(minimum)}"
    return warn(text, advice) if free < WARNING_FACTOR * minimum else ok(text)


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
