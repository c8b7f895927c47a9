"""The schema of `venue.toml`, and its loaders. `docs/operations.md` is the reference."""

import os
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self
from uuid import UUID, uuid5

from pydantic import Field, StrictBool, StrictInt, model_validator

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import TEXT_BYTES
from twinbook.gateway.client.routing import MAIN, partition_of_legs
from twinbook.ops.settings.fields import (
    CommandLine,
    Endpoint,
    FilePath,
    Milliseconds,
    Name,
    PartitionName,
    Rate,
    Section,
    require_distinct,
)
from twinbook.ops.settings.gateway import GatewaySettings
from twinbook.ops.settings.market import InstrumentSettings, MarketSettings
from twinbook.ops.settings.reader import read_settings


class NodeSettings(Section):
    name: Name
    data: FilePath
    clients: Endpoint
    replication: Endpoint
    heartbeat: Endpoint
    metrics: Endpoint | None = None
    book: Literal["pin", "ladder"] = "pin"
    partition: PartitionName = MAIN
    core: Annotated[StrictInt, Field(ge=0)] | None = None
    busy_poll: StrictBool = False
    replica: StrictBool = False  # until `promote` or `admin set-standby` changes the pair


class FileWitnessSettings(Section):
    kind: Literal["file"]
    path: FilePath = Path("witness")


class EtcdWitnessSettings(Section):
    """The `[witness]` table for etcd: endpoints, TLS and login."""

    kind: Literal["etcd"]
    endpoints: list[Annotated[str, Field(pattern=r"^https?://[^/\s]+:\d+/?$")]] = Field(
        min_length=1
    )
    prefix: str = "/twinbook"
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    user: str | None = None
    password_file: FilePath | None = None
    timeout_ms: Milliseconds = 1000

    @model_validator(mode="after")
    def _check_credentials(self) -> Self:
        if (self.user is None) != (self.password_file is None):
            raise ValueError("user and password_file go together")
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("cert_file and key_file go together")
        return self


class FailoverSettings(Section):
    on_standby_loss: Literal["alone", "halt"] | None = None  # alone, if there is a witness
    timeout_ms: Annotated[Milliseconds, Field(ge=50)] = 250
    stall_timeout_ms: Milliseconds = 5000
    startup_wait_ms: Milliseconds = 5000
    fence_command: CommandLine | None = None
    fence_timeout_ms: Milliseconds = 10_000


class ClockSettings(Section):
    max_step_ms: Annotated[Milliseconds, Field(ge=100)] = 5000


class TlsSettings(Section):
    cert_file: FilePath | None = None  # a host that only runs clients needs neither of these
    key_file: FilePath | None = None
    ca_file: FilePath | None = None  # by default, the system's authorities


class LimitSettings(Section):
    commands_per_second: Rate | None = None
    accounts: dict[str, Rate] = {}  # those that differ
    connections: Annotated[StrictInt, Field(ge=8)] = 16_384  # native ones, to each node
    connections_per_account: Annotated[StrictInt, Field(ge=1)] | None = None
    sender_lapse_s: Annotated[StrictInt, Field(ge=2, le=10**9)] = 86_400  # of an unnamed one


class JournalSettings(Section):
    segment_bytes: Annotated[StrictInt, Field(ge=2**20, le=2**30)] = 64 * 2**20
    archive: bool = True
    keep_segments: Annotated[StrictInt, Field(ge=1)] | None = None  # by default, all


class SnapshotSettings(Section):
    every_commands: Annotated[StrictInt, Field(gt=0)] = 5_000_000
    keep: Annotated[StrictInt, Field(ge=1)] = 4


class VenueSettings(MarketSettings, Section):
    """The settings of a whole `venue.toml`, or of one of its `partitions`."""

    id: UUID
    durability: Literal["disk", "memory"] = "disk"
    secrets: FilePath = Path("secrets")
    keys: FilePath = Path("keys.json")
    tls: TlsSettings | None = None
    allow_plaintext: StrictBool = False  # beyond loopback
    log_format: Literal["text", "json"] = "text"
    min_free_bytes: Annotated[StrictInt, Field(ge=0)] | None = None  # by default, four segments
    limits: LimitSettings = LimitSettings()
    private_account_names: StrictBool = False  # from clients of 0.1.0 too
    nodes: list[NodeSettings] = Field(min_length=1)
    gateways: list[GatewaySettings] = []
    witness: (
        Annotated[FileWitnessSettings | EtcdWitnessSettings, Field(discriminator="kind")] | None
    ) = None
    failover: FailoverSettings = FailoverSettings()
    clock: ClockSettings = ClockSettings()
    journal: JournalSettings = JournalSettings()
    snapshots: SnapshotSettings = SnapshotSettings()

    @model_validator(mode="after")
    def _check_venue(self) -> Self:
        require_distinct("nodes", [node.name for node in self.nodes])
        # Two hosts may well use one path.
        require_distinct("nodes", [node.data for node in self.nodes if node.clients.is_loopback])
        endpoints = [
            (node.clients, node.replication, node.heartbeat, node.metrics) for node in self.nodes
        ]
        require_distinct("nodes", [str(each) for node in endpoints for each in node if each])
        require_distinct("gateways", [each.name for each in self.gateways])
        key_files = [self.account_key_file(each.name) for each in self.accounts]
        if None in key_files:
            name = self.accounts[key_files.index(None)].name
            raise ValueError(
                f"accounts: {name!r} needs a key_file, as secrets/ cannot hold that name"
            )
        require_distinct("key files", [self.operator_key_file, self.peer_key_file, *key_files])
        for each in self.partitions:
            each._check_pair()
        if self.failover.on_standby_loss == "alone" and self.witness is None:
            raise ValueError('failover.on_standby_loss = "alone" needs a [witness]')
        return self

    def _check_pair(self) -> None:
        if not 1 <= (count := len(self.first_pair)) <= 2:
            raise ValueError(
                f"nodes: a partition has one or two, but {self.partition} has {count};"
                " any others need `replica = true`"
            )
        if not self.instruments:
            raise ValueError(f"instruments: none is in the partition {self.partition}")
        hosts = {"" if node.clients.is_loopback else node.clients.host for node in self.nodes}
        if isinstance(self.witness, FileWitnessSettings) and len(hosts) > 1:
            raise ValueError('witness.kind = "file" serves one host; use "etcd" for nodes on two')

    @cached_property
    def partitions(self) -> "list[VenueSettings]":
        """The venue as each pair of nodes sees it, with its own id, nodes and instruments."""
        return [
            self._view(name, listed) for name, listed in self._instruments_by_partition().items()
        ]

    @property
    def partition(self) -> str:
        """The name of this partition; of a whole venue, its first."""
        return self.nodes[0].partition

    @property
    def first_pair(self) -> tuple[str, ...]:
        """The nodes that are not written as replicas. A running partition may have changed them."""
        return tuple(node.name for node in self.nodes if not node.replica)

    @property
    def title(self) -> str:
        """The name of one pair, as it appears in a message."""
        return "the venue" if self.partition == MAIN else f"the partition {self.partition}"

    @property
    def listings(self) -> list[tuple[str, Instrument]]:
        """The instruments in the file's order, each after its partition's name."""
        partition_by_symbol = {
            each.symbol: pair.partition for pair in self.partitions for each in pair.instruments
        }
        return [(partition_by_symbol[each.symbol], each.instrument) for each in self.instruments]

    def partition_named(self, name: str) -> "VenueSettings":
        """Return one of `partitions`."""
        for each in self.partitions:
            if each.partition == name:
                return each
        names = ", ".join(each.partition for each in self.partitions)
        raise InputError(f"there is no partition {name!r}; the venue has {names}")

    def partition_of_node(self, name: str) -> "VenueSettings":
        """Return the venue as a node sees it."""
        return self.partition_named(self.node(name).partition)

    def _view(self, name: str, instruments: list[InstrumentSettings]) -> "VenueSettings":
        view = self.model_copy(
            update={
                # A venue that gains partitions keeps the history of the one that it had.
                "id": self.id if name == MAIN else uuid5(self.id, name),
                "nodes": [node for node in self.nodes if node.partition == name],
                "instruments": instruments,
            }
        )
        view.__dict__["partitions"] = [view]
        return view

    def _instruments_by_partition(self) -> dict[str, list[InstrumentSettings]]:
        assigned: dict[str, list[InstrumentSettings]] = {node.partition: [] for node in self.nodes}
        default = self.partition if len(assigned) == 1 else MAIN
        partition_by_symbol = {
            each.symbol: each.partition or default for each in self.instruments if not each.legs
        }
        for each in self.instruments:
            legs = {
                leg.symbol: partition_by_symbol[leg.symbol]
                for leg in each.legs
                if leg.symbol in partition_by_symbol
            }
            partition = partition_of_legs(each.symbol, legs, each.partition) or default
            if partition not in assigned:
                fault = f"is in {partition}, which has no nodes" if each.partition else "needs one"
                raise ValueError(
                    f"instruments: the partitions are {', '.join(assigned)}; {each.symbol} {fault}"
                )
            assigned[partition].append(each)
        return assigned

    @cached_property
    def _key_files(self) -> dict[str, Path | None]:
        return {each.name: each.key_file for each in self.accounts}

    @property
    def operator_key_file(self) -> Path:
        return self.secrets / "operator.key"

    @property
    def peer_key_file(self) -> Path:
        return self.secrets / "peer.key"

    def account_key_file(self, name: str) -> Path | None:
        """Return where an account's key is kept; None if its name cannot be a file's."""
        given = self._key_files.get(name)
        is_file_name = name.isprintable() and "/" not in name and len(name) <= TEXT_BYTES
        if given or not is_file_name or name.lower() in ("operator", "peer"):
            return given
        return self.secrets / f"{name}.key"

    def node(self, name: str) -> NodeSettings:
        """Return a node's settings."""
        for node in self.nodes:
            if node.name == name:
                return node
        names = (" and " if len(self.nodes) == 2 else ", ").join(node.name for node in self.nodes)
        raise InputError(f"there is no node {name!r}; the venue has {names}")

    def gateway(self, name: str | None = None) -> GatewaySettings:
        """Return a gateway's settings; by default, the first's."""
        for gateway in self.gateways:
            if name in (None, gateway.name):
                return gateway
        if not self.gateways:
            raise InputError("venue.toml has no [[gateways]]")
        names = ", ".join(gateway.name for gateway in self.gateways)
        raise InputError(f"there is no gateway {name!r}; the venue has {names}")

    def peer_of(self, name: str) -> NodeSettings | None:
        """Return another node of the partition, if it has one: of the first pair, if it can."""
        others = (node for node in self.partition_of_node(name).nodes if node.name != name)
        return min(others, key=lambda node: node.replica, default=None)


def load_venue(path: str | os.PathLike[str]) -> VenueSettings:
    """Read a whole `venue.toml`, or raise an InputError that names the key at fault."""
    return read_settings(Path(path), VenueSettings, VenueSettings)


def load_partition(path: str | os.PathLike[str], node: str) -> VenueSettings:
    """Read a `venue.toml` as one node sees it."""
    return load_venue(path).partition_of_node(node)


def load_market(path: str | os.PathLike[str]) -> MarketSettings:
    """Read only what the embedded engine needs."""
    return read_settings(Path(path), MarketSettings, VenueSettings)
