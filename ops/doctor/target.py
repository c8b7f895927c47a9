"""The venue and host that `doctor` checks, and the type of its findings."""

import socket
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from time import time_ns
from typing import NamedTuple, TypeVar

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.model.times import SECOND
from twinbook.gateway.client.admin import ask
from twinbook.ops.settings.gateway import GatewaySettings
from twinbook.ops.settings.reader import read_key, settings_file
from twinbook.ops.settings.security import dialling_context
from twinbook.ops.settings.venue import NodeSettings, VenueSettings, load_venue
from twinbook.replication.failover.outlook import DOWN, pair_among
from twinbook.replication.messages.admin import AskStatus, AskVitals, Status, Vitals
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.codec import Message
from twinbook.replication.transport.resolver import resolution_of

Answer = TypeVar("Answer", bound=Message)
Process = NodeSettings | GatewaySettings

TIMEOUT_S = 30.0
SKIP_TIMELINE = 2**62


class Severity(StrEnum):
    OK = "ok"
    WARN = "warn"
    FAIL = "fail"


@dataclass(frozen=True)
class Finding:
    level: Severity
    text: str
    advice: str = ""


def ok(text: str) -> Finding:
    """Return a finding that needs no change."""
    return Finding(Severity.OK, text)


def warn(text: str, advice: str) -> Finding:
    """Return a finding with which the venue will run, but at a risk."""
    return Finding(Severity.WARN, text, advice)


def fail(text: str, advice: str) -> Finding:
    """Return a finding that stops the venue from starting or trading, or exposes a secret."""
    return Finding(Severity.FAIL, text, advice)


class Reply(NamedTuple):
    """A running node's status and vitals, and the skew of its clock."""

    status: Status
    vitals: Vitals
    min_skew_s: float  # its clock is ahead of ours by at least this; behind, if negative


class Target:
    """The venue and host under check: the settings, the local processes and the nodes' replies."""

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        """`names` are this host's nodes and gateways; by default, those whose address is here."""
        self.path = settings_file(path)
        self.settings = settings = load_venue(path)
        every: list[Process] = [*settings.nodes, *settings.gateways]
        if unknown := sorted(set(names) - {each.name for each in every}):
            known = ", ".join(each.name for each in every)
            raise InputError(f"there is no node or gateway {unknown[0]!r}; the venue has {known}")
        self.local = [each for each in every if (each.name in names if names else _is_local(each))]
        self.local_nodes = [each for each in self.local if isinstance(each, NodeSettings)]
        self.local_gateways = [each for each in self.local if isinstance(each, GatewaySettings)]

    @cached_property
    def replies(self) -> dict[str, Reply | TwinbookError]:
        """Each node's reply, or why it gave none."""
        names = [node.name for node in self.settings.nodes]
        with ThreadPoolExecutor(len(names)) as pool:
            return dict(zip(names, pool.map(self._call, names), strict=True))

    @property
    def running(self) -> dict[str, Reply]:
        """The replies of the nodes that gave one."""
        return {name: each for name, each in self.replies.items() if isinstance(each, Reply)}

    def statuses_of(self, pair: VenueSettings) -> list[Status]:
        """Return the status of each node of a pair. A node that gave no reply is down."""
        statuses = {name: reply.status for name, reply in self.running.items()}
        nodes = [statuses.get(each.name, Status(each.name, DOWN)) for each in pair.nodes]
        return pair_among(nodes, pair.first_pair)

    def _call(self, name: str) -> Reply | TwinbookError:
        pair = self.settings.partition_of_node(name)
        try:
            status = _ask(pair, name, AskStatus(in_full=True), Status)
            before = time_ns()
            vitals = _ask(pair, name, AskVitals(SKIP_TIMELINE), Vitals)
        except TwinbookError as error:
            return error
        nearest = min(max(vitals.time, before), time_ns())
        return Reply(status, vitals, (vitals.time - nearest) / SECOND)


def addresses_of(process: Process) -> dict[str, Address]:
    """Return the TCP addresses at which a node or a gateway listens, by their settings' names."""
    return {name: value for name, value in process if isinstance(value, Address)}


def _ask(pair: VenueSettings, name: str, request: Message, kind: type[Answer]) -> Answer:
    tls, key = dialling_context(pair), read_key(pair.operator_key_file)
    return ask(pair.node(name).clients, tls, pair.id.bytes, key, request, kind, TIMEOUT_S)


def _is_local(process: Process) -> bool:
    return any(_is_own_host(each.host) for each in addresses_of(process).values())


def _is_own_host(host: str) -> bool:
    for address in resolution_of(host).wait():
        with suppress(OSError), socket.socket(address.family) as trial:
            trial.bind(address.with_port(0))
            return True
    return False
