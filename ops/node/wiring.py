"""The parts of a node, made from `venue.toml`."""

import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from twinbook.engine import matcher
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.ops.host import processes
from twinbook.ops.node.node_list import gossiping_nodes
from twinbook.ops.settings.peer_keys import PeerKeys
from twinbook.ops.settings.reader import read_secret
from twinbook.ops.settings.venue import FileWitnessSettings, NodeSettings, VenueSettings
from twinbook.replication.access import entitlements
from twinbook.replication.access.keys import Keys
from twinbook.replication.config import Config, Roster
from twinbook.replication.failover.promotion import Fence
from twinbook.replication.sequencer import page_reader, sequencer
from twinbook.replication.storage.event_index import Indexer
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.witness.file import FileWitness
from twinbook.replication.witness.record import Witness

log = logging.getLogger("twinbook.node")

OWN_FILES = 128  # that a node may have open beside its clients' connections


def make_config(settings: VenueSettings, name: str, keys: Keys) -> Config:
    """Gather what the protocol logic of one node needs."""
    peer, failover = settings.peer_of(name), settings.failover
    return Config(
        venue=settings.id.bytes,
        name=name,
        roster=Roster(0, 0, settings.first_pair),
        nodes=gossiping_nodes(settings),
        peer_keys=PeerKeys(settings, keys) if peer else list,
        book=settings.node(name).book,
        sync_behind=settings.durability == "memory",
        may_go_alone=settings.witness is not None and failover.on_standby_loss != "halt",
        timeout_s=failover.timeout_ms / 1000,
        stall_timeout_s=failover.stall_timeout_ms / 1000,
        startup_wait_s=failover.startup_wait_ms / 1000,
        max_clock_step_s=settings.clock.max_step_ms / 1000,
        segment_bytes=settings.journal.segment_bytes,
        snapshot_every=settings.snapshots.every_commands,
        snapshots_kept=settings.snapshots.keep,
        segments_kept=settings.journal.keep_segments,
        archive=settings.journal.archive,
        open_scratch=lambda: tempfile.TemporaryFile("w+b", dir=settings.node(name).data),
        max_connections=_max_connections(settings.limits.connections),
        connections_per_account=settings.limits.connections_per_account,
        sender_lapse_s=settings.limits.sender_lapse_s,
        always_hides_names=settings.private_account_names,
    )


def _max_connections(wanted: int) -> int:
    possible = processes.allow_many_files() - OWN_FILES
    if possible < wanted:
        log.warning("the limit on open files leaves space for only %d connections", possible)
    return max(OWN_FILES // 8, min(wanted, possible))


def warm_up(book: str) -> None:
    """Compile or load all that a node runs, so that none of it stalls trading later."""
    matcher.warm_up(book)
    sequencer.warm_up(book)
    page_reader.warm_up(book)
    entitlements.warm_up()
    Indexer().index(b"")


def pin_to_core(node: NodeSettings) -> None:
    """Keep this process, with every thread that it has or starts, on the node's core."""
    if node.core is None:
        return
    if not hasattr(os, "sched_setaffinity"):
        raise InputError(f"the node {node.name} names a core, but this system cannot pin to one")
    try:
        for thread in psutil.Process().threads():
            os.sched_setaffinity(thread.id, {node.core})
    except (OSError, OverflowError, ValueError):
        cores = ", ".join(map(str, sorted(os.sched_getaffinity(0))))
        raise InputError(
            f"the node {node.name} names core {node.core}, but may use only {cores}"
        ) from None
    log.info("%s is pinned to core %d", node.name, node.core)


def make_witness(settings: VenueSettings) -> Witness | None:
    """Return the venue's witness, if it has one."""
    witness = settings.witness
    if witness is None:
        return None
    if isinstance(witness, FileWitnessSettings):
        return FileWitness(witness.path / str(settings.id))
    from twinbook.replication.witness.etcd import EtcdWitness

    for path in (witness.ca_file, witness.cert_file, witness.key_file):
        if path and not os.access(path, os.R_OK):
            raise InputError(f"cannot read {path}, which [witness] names")
    certificate = witness.cert_file and witness.key_file and (witness.cert_file, witness.key_file)
    password = witness.password_file and read_secret(witness.password_file)
    return EtcdWitness(
        witness.endpoints,
        f"{witness.prefix.rstrip('/')}/{settings.id}",
        witness.timeout_ms / 1000,
        ca_file=witness.ca_file,
        certificate=certificate or None,
        login=(witness.user, password) if witness.user and password else None,
    )


def make_fence(settings: VenueSettings, config: Config) -> Fence | None:
    """Return a call that runs the fence command, if there is one."""
    command, timeout_s = settings.failover.fence_command, settings.failover.fence_timeout_ms / 1000
    if command is None:
        return None

    def fence(epoch: int) -> None:
        log.warning("fencing %s", config.peer, extra=log_fields("fencing", peer=config.peer))
        facts = {
            "OLD_PRIMARY": config.peer,
            "NEW_PRIMARY": config.name,
            "EPOCH": str(epoch),
            "PARTITION": settings.partition,
        }
        environment = os.environ | {f"TWINBOOK_{name}": value for name, value in facts.items()}
        try:
            process = processes.spawn(command, env=environment, stdout=sys.stderr)
        except OSError as error:
            raise TwinbookError(f"the fence command cannot be run: {error}") from error
        try:
            status = process.wait(timeout_s)
        except subprocess.TimeoutExpired:
            processes.kill(process)
            raise TwinbookError(f"the fence command took over {timeout_s:g} s") from None
        if status:
            raise TwinbookError(f"the fence command failed with status {status}")

    return fence


def boot_id() -> str:
    """Name this boot of the host."""
    path = Path("/proc/sys/kernel/random/boot_id")
    return path.read_text().strip() if path.exists() else str(round(psutil.boot_time()))
