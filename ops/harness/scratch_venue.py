"""A throwaway venue of real node processes on loopback, for drills, benchmarks and tests."""

import math
import random
import secrets
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, Self, TypeVar

import psutil

from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.catalog import Instrument
from twinbook.ops.host import processes
from twinbook.ops.settings.key_files import add_key
from twinbook.ops.settings.template import (
    FILE_WITNESS,
    PORTS,
    create_venue,
    demo_instruments,
    ports_needed,
)
from twinbook.ops.settings.venue import load_venue
from twinbook.ops.venue import Venue
from twinbook.replication.access.key_file import changing_keys
from twinbook.replication.access.keys import Key, KeyRole
from twinbook.replication.messages.admin import Status
from twinbook.replication.transport.handshake import Authority, Credential, verifier_of

Found = TypeVar("Found")

TIMEOUT_S = 120.0
POLL_S = 0.02


def wait_for(find: Callable[[], Found | None], what: str, timeout_s: float = TIMEOUT_S) -> Found:
    """Return the first true value that `find` gives."""
    deadline = time.monotonic() + timeout_s
    while not (found := find()):
        if time.monotonic() > deadline:
            raise TwinbookError(f"gave up after {timeout_s:g} s of waiting for {what}")
        time.sleep(POLL_S)
    return found


def reserve_ports(cleanup: ExitStack, count: int = PORTS) -> int:
    """Return the first of a run of free ports, below the kernel's ephemeral range.

    Every twentieth stays bound until `cleanup`, so that no other scratch venue picks the same run.
    """
    for first in random.sample(range(10_000, 32_000 - count, PORTS), 100):
        try:
            with ExitStack() as trial:
                for port in range(first, first + math.ceil(count / PORTS) * PORTS):
                    if (port - first) % PORTS == PORTS - 1:
                        trial.enter_context(socket.create_server(("127.0.0.1", port)))
                    elif port < first + count:
                        socket.create_server(("127.0.0.1", port)).close()
                cleanup.enter_context(trial.pop_all())
        except OSError:
            continue
        return first
    raise TwinbookError("found no free ports on loopback")


class ScratchVenue:
    """A temporary venue in a folder, with control of its node and gateway processes.

    Leaving its `with` block kills the processes. The folder is the caller's to remove.
    """

    def __init__(
        self,
        folder: Path,
        instruments: Sequence[Instrument] | None = None,
        partitions: int = 1,
        book: str = "pin",
        replicas: int = 0,
    ) -> None:
        self.folder = folder
        self.cleanup = ExitStack()
        self.port = reserve_ports(self.cleanup, ports_needed(partitions, replicas))
        instruments = instruments or demo_instruments(partitions)
        self.config = create_venue(folder, instruments, self.port, partitions, book, replicas)
        self.venue = Venue(load_venue(self.config))
        self.node_configs: dict[str, Path] = {}  # for nodes that see the venue differently
        self.command: Sequence[str] = (sys.executable, "-m", "twinbook")
        self.max_address_bytes: int | None = None  # for each process that is started
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._expected: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.cleanup:
            self.kill(*self.processes)

    @property
    def nodes(self) -> list[str]:
        """The names of all its nodes."""
        return [node.name for node in self.venue.settings.nodes]

    def edit(self, old: str, new: str) -> None:
        """Change `venue.toml`; with no `old`, add to its end."""
        text = self.config.read_text()
        if old not in text:
            raise ValueError(f"{self.config} does not say {old!r}")
        self.config.write_text(text.replace(old, new) if old else f"{text}\n{new}\n")
        self.venue = Venue(load_venue(self.config))

    def set_durability(self, durability: str) -> None:
        """Choose "disk" or "memory"."""
        self.edit('durability = "disk"', f'durability = "{durability}"')

    def add_account(self, name: str) -> Credential:
        """Add an account with a key file, before the nodes start."""
        self.edit("", f'[[accounts]]\nname = "{name}"')
        add_key(self.venue.settings, name)
        return Credential(Authority.ACCOUNT, name, self.venue.key_of(name))

    def add_accounts(self, names: Sequence[str]) -> list[Credential]:
        """Add many accounts, before the nodes start. Their keys are returned, and in no file."""
        self.edit("", "\n".join(f'[[accounts]]\nname = "{name}"' for name in names))
        added = [Credential(Authority.ACCOUNT, name, secrets.token_hex(32)) for name in names]
        keys = [Key(each.name, KeyRole.TRADE, verifier_of(each.key)) for each in added]
        with changing_keys(self.venue.settings.keys) as listed:
            listed.keys += keys
        return added

    def use_etcd(self, url: str, *settings: str) -> None:
        """Replace the embedded witness."""
        self.edit(FILE_WITNESS, "\n".join(['kind = "etcd"', f'endpoints = ["{url}"]', *settings]))

    def start(
        self,
        *names: str,
        command: Sequence[str] = (),
        options: Sequence[str] = (),
    ) -> None:
        """Start nodes or gateways, each logging to a new NAME.log."""
        gateways = [each.name for each in self.venue.settings.gateways]
        for name in names:
            config = self.node_configs.get(name, self.config)
            log_path = self.folder / f"{name}.log"
            if log_path.exists():
                with (self.folder / f"{name}.earlier.log").open("ab") as earlier:
                    earlier.write(log_path.read_bytes())
            with log_path.open("wb") as log:
                kind = "gateway" if name in gateways else "node"
                arguments = [*(command or self.command), kind, name, "-c", str(config), *options]
                self.processes[name] = self._spawn(arguments, log)
            if limit := self.max_address_bytes:
                psutil.Process(self.processes[name].pid).rlimit(psutil.RLIMIT_AS, (limit, limit))
            self._expected.add(name)

    def _spawn(self, arguments: list[str], log: BinaryIO) -> subprocess.Popen[bytes]:
        return processes.spawn(arguments, stdout=log, stderr=log)

    def kill(self, *names: str) -> None:
        """`kill -9` nodes, all at once."""
        for name in names:
            self.signal(name, signal.SIGKILL)
        for name in names:
            self.wait_for_exit(name)

    def stop(self, *names: str) -> None:
        """Stop nodes in good order, one after the other."""
        for name in names:
            self.signal(name, signal.SIGTERM)
            if status := self.wait_for_exit(name):
                raise TwinbookError(
                    f"{name} stopped with status {status}:\n{self.log(name)[-3000:]}"
                )

    def signal(self, name: str, number: signal.Signals) -> None:
        """Send a node a signal."""
        self.processes[name].send_signal(number)

    def wait_for_exit(self, name: str) -> int:
        """Return a node's exit status, once it has one."""
        self._expected.discard(name)
        return self.processes[name].wait(TIMEOUT_S)

    def log(self, name: str) -> str:
        """Return what a node has logged since it was last started."""
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def times_alone(self) -> int:
        """Return how often the running nodes have begun to trade without a standby."""
        return sum(self.log(name).count("TRADING ALONE") for name in self.processes)

    def wait(self, find: Callable[[], Found | None], what: str) -> Found:
        """Like `wait_for`, but fail at once if a node stops that should not."""

        def find_while_running() -> Found | None:
            for name in self._expected:
                if (status := self.processes[name].poll()) is not None:
                    raise TwinbookError(
                        f"{name} stopped with status {status}:\n{self.log(name)[-3000:]}"
                    )
            return find()

        return wait_for(find_while_running, what)

    def wait_for_status(self, name: str, holds: Callable[[Status], object], what: str) -> Status:
        """Return a node's status once something holds of it."""

        def find() -> Status | None:
            status = self.venue.status(name)
            return status if holds(status) else None

        return self.wait(find, f"{name} {what}")

    def wait_until_paired(self, partition: str | None = None) -> tuple[str, str]:
        """Return a partition's primary and standby, once both say that they are in sync.

        By default it waits for every partition, and returns the first's.
        """
        if partition is None:
            names = [each.partition for each in self.venue.settings.partitions]
            pairs = [self.wait_until_paired(name) for name in names]
            return pairs[0]
        pair = self.venue.partition(partition)

        def find() -> tuple[str, str] | None:
            statuses = pair.statuses()
            roles = {each.role: each.name for each in statuses if each.in_sync}
            same_epoch = len({each.epoch for each in statuses}) == 1
            paired = same_epoch and roles.keys() == {"primary", "standby"}
            return (roles["primary"], roles["standby"]) if paired else None

        return self.wait(find, "the pair to be in sync")

    def wait_until_level(self, replica: str) -> Status:
        """Return a replica's status, once it has matched all that has been released so far."""
        primary = self.venue.partition(self.venue.settings.node(replica).partition).primary()
        return self.wait_for_status(
            replica, lambda now: now.following and now.seq >= primary.released_seq, "to catch up"
        )

    def wait_until_caught_up(self) -> list[Status]:
        """Return the nodes' statuses, with state hashes, once each partition's are all level."""
        return [each for pair in self.venue.partitions for each in self._wait_until_level(pair)]

    def _wait_until_level(self, pair: Venue) -> list[Status]:
        def find() -> list[Status] | None:
            statuses = pair.all_statuses(in_full=True)
            seqs = {seq for each in statuses for seq in (each.seq, each.journal_seq)}
            return (
                statuses if len(seqs) == 1 and all(each.state_hash for each in statuses) else None
            )

        return self.wait(find, "the nodes to reach the same command")
