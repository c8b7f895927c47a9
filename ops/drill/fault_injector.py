"""Fault injection into a scratch venue under load, for the drill scenarios."""

import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from twinbook.engine.errors import TwinbookError
from twinbook.engine.structs import Rows
from twinbook.ops.drill import etcd
from twinbook.ops.drill.load import Load
from twinbook.ops.drill.report import DrillReport, OtherPartition
from twinbook.ops.drill.tcp_proxy import TcpProxy
from twinbook.ops.harness.reconciliation import Fingerprints
from twinbook.ops.harness.scratch_venue import TIMEOUT_S, ScratchVenue
from twinbook.ops.harness.workload import Workload
from twinbook.replication.transport.handshake import Refusal
from twinbook.snapshot.data_folder import DataFolder

UNLIMITED_COMMANDS = 10**15
TRADING_S = 0.3  # of trading, before a fault and after it


@dataclass(frozen=True)
class Options:
    witness: str = "file"
    durability: str = "disk"
    rate: float = 50_000
    rounds: int = 1
    scale: float = 1.0  # of the size and the length of each flood
    max_wait_ms: float = 100.0  # beside a flood, beyond its longest command
    book: str = "pin"


class FaultInjector:
    """A scratch venue under load, with the means to cause faults and to measure their effect.

    With `use_proxies`, each node reaches its peer and the witness by connections that can be cut.
    Each partition has its own client. Faults are for the first, and must not affect the rest.
    """

    def __init__(
        self, pair: ScratchVenue, options: Options, report: DrillReport, use_proxies: bool
    ) -> None:
        self.pair = pair
        self.note = report.note
        self.report = report
        self._book = options.book
        self._etcd = etcd.serve(pair) if options.witness == "etcd" else None
        self._partition, *self._others = (each.partition for each in pair.venue.settings.partitions)
        self._loads: dict[str, Load] = {}
        self._rate = options.rate / len(pair.venue.partitions)
        self._last_pairing: tuple[str, int] | None = None
        self.proxies: dict[tuple[str, str], TcpProxy] = {}
        pair.set_durability(options.durability)
        pair.edit("", "[snapshots]\nevery_commands = 500_000")
        if use_proxies:
            self._add_proxies("a", "b")
            self._add_proxies("b", "a")

    @property
    def load(self) -> Load:
        """The load on the partition that has the faults."""
        return self._loads[self._partition]

    def start_nodes(self) -> None:
        """Start the nodes, and wait for them to pair."""
        *names, last = self.pair.nodes
        self.note(f"starting nodes {', '.join(names)} and {last}")
        self.pair.start(*self.pair.nodes)
        self.paired()

    def start_load(
        self, accounts: Sequence[str] = ("trader",), on_events: Callable[[Rows], None] | None = None
    ) -> None:
        """Start a client for each partition, which trades for some of the first accounts."""
        for name in (self._partition, *self._others):
            client = self.pair.venue.connect(accounts, partition=name, timeout_s=TIMEOUT_S)
            flow = Workload(UNLIMITED_COMMANDS, accounts=len(accounts)).batches()
            self._loads[name] = Load(client, flow, self._rate, on_events)
            self.pair.cleanup.callback(self._loads[name].abandon)
        where = " to each partition" * bool(self._others)
        self.note(f"a client sends {self._rate:,.0f} commands a second{where}")

    def close(self) -> None:
        """Stop the load, and reconcile what each client saw with its primary's journal."""
        self.paired()
        answered = sum(load.finish() for load in self._loads.values())
        self.note(f"the client stops, with {answered:,} commands answered")
        hashes = {each.name: each.state_hash for each in self.pair.wait_until_caught_up()}
        for name, load in self._loads.items():
            pair = self.pair.venue.partition(name)
            if len({hashes[node.name] for node in pair.settings.nodes}) > 1:
                self.report.problems.append(f"in {pair.title}, the nodes' state hashes differ")
            primary = pair.primary().name
            self.note(
                f"replaying {primary}'s journal, to compare it with what the client sent and saw"
            )
            data = DataFolder(self.pair.folder / primary)
            expected = Fingerprints.of_journal(data, self._book, load.began_after)
            self.report.add_reconciliation(load.fingerprints.reconcile(expected))

    def paired(self) -> tuple[str, str]:
        """Wait until there are a primary and a standby in sync, and return them."""
        primary, standby = self.pair.wait_until_paired()
        if self._last_pairing != (pairing := (primary, self.pair.processes[standby].pid)):
            self.note(f"{primary} is the primary, and {standby} is in sync")
        self._last_pairing = pairing
        return primary, standby

    def trade(self, seconds: float = TRADING_S, partition: str | None = None) -> None:
        """Wait until a partition has answered that many seconds' worth of commands not yet sent."""
        load = self._loads[partition or self._partition]
        goal = load.client.last_request + self._rate * seconds
        self.pair.wait(lambda: load.answered > goal, "trading to go on")

    def trade_elsewhere(self) -> None:
        """Wait until every other partition has traded some more."""
        for name in self._others:
            self.trade(partition=name)

    @contextmanager
    def fault(self, text: str) -> Iterator[None]:
        """Note a fault, let the block cause it, and measure the pause until trading has gone on."""
        self.trade()
        self.note(text)
        began = time.monotonic()
        others = {name: self._loads[name] for name in self._others}
        before = {name: (load.answered, load.client.epoch) for name, load in others.items()}
        yield
        self.trade()
        self.trade_elsewhere()
        pause_ms = 1000 * self.load.longest_gap_s(began, time.monotonic())
        self.report.pauses_ms.append(pause_ms)
        self.note(f"trading goes on; the client's longest wait was {pause_ms:.0f} ms")
        for name, (answered, epoch) in before.items():
            self._note_other_partition(name, began, answered, epoch)

    def _note_other_partition(self, name: str, began: float, answered: int, epoch: int) -> None:
        load = self._loads[name]
        pause_ms = round(1000 * load.longest_gap_s(began, time.monotonic()), 1)
        count = load.answered - answered
        self.report.other_partitions.append(OtherPartition(name, count, pause_ms))
        self.note(
            f"{name} answered {count:,} commands meanwhile; its longest wait was {pause_ms:.0f} ms"
        )
        if load.client.epoch != epoch:
            self.report.problems.append(f"{name} changed its primary, though it had no fault")

    def expect_primary(self, name: str) -> None:
        """Wait for a node to lead."""
        status = self.pair.wait_for_status(name, lambda now: now.role == "primary", "to lead")
        self.note(f"{name} leads epoch {status.epoch}")

    def expect_refusal(self, name: str) -> None:
        """Check that a node will not promote."""
        try:
            self.pair.venue.promote(name)
        except Refusal as refusal:
            self.note(f"{name} refuses to promote: {refusal}")
        else:
            raise TwinbookError(f"{name} promoted, which it must not")

    def restart(self, *names: str) -> None:
        """Start nodes again."""
        self.note(f"starting {' and '.join(names)} again")
        self.pair.start(*names)

    def resume(self, name: str) -> None:
        """Let a frozen node run again."""
        self.note(f"letting {name} run again")
        self.pair.signal(name, signal.SIGCONT)

    def set_reachable(self, name: str, peer: bool, witness: bool) -> None:
        """Cut or restore a node's connections to its peer and to the witness."""
        for (owner, service), proxy in self.proxies.items():
            if service != "witness" or owner == name:
                reachable = witness if service == "witness" else peer
                proxy.restore() if reachable else proxy.cut()
        if not self._etcd:
            self._repoint(
                self.pair.folder / f"{name}.witness", "witness" if witness else "venue.toml"
            )

    def _add_proxies(self, name: str, peer_name: str) -> None:
        pair = self.pair
        peer, text = pair.venue.settings.node(peer_name), pair.config.read_text()
        targets = {"replication": peer.replication, "heartbeat": peer.heartbeat}
        if self._etcd:
            targets["witness"] = self._etcd
        else:
            (pair.folder / "witness").mkdir(exist_ok=True)
            self._repoint(pair.folder / f"{name}.witness", "witness")
            text = text.replace('path = "witness"', f'path = "{name}.witness"')
        for service, target in targets.items():
            proxy = self.proxies[name, service] = TcpProxy(target)
            pair.cleanup.callback(proxy.close)
            text = text.replace(f'{target}"', f'{proxy.address}"')
        pair.node_configs[name] = pair.folder / f"{name}.toml"
        pair.node_configs[name].write_text(text)

    @staticmethod
    def _repoint(link: Path, target: str) -> None:
        """Change a symbolic link in one step. A link to a regular file is a broken witness."""
        link.with_suffix(".new").symlink_to(target)
        link.with_suffix(".new").replace(link)
