"""The checks of the venue's host names, of this host's ports, and of the nodes' status."""

import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from twinbook.engine.errors import TwinbookError, Unavailable
from twinbook.ops.doctor.target import Finding, Process, Reply, Target, addresses_of, fail, ok, warn
from twinbook.ops.settings.gateway import GatewaySettings
from twinbook.replication.failover.outlook import describe_lag
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.reactor import listening_socket
from twinbook.replication.transport.resolver import ADVICE, is_numeric, resolution_of

EPHEMERAL_PORTS = Path("/proc/sys/net/ipv4/ip_local_port_range")


def check_names(target: Target) -> Iterator[Finding]:
    """Check that this host can resolve the name of every node and gateway."""
    users: dict[str, str] = {}
    every: list[Process] = [*target.settings.nodes, *target.settings.gateways]
    for process in every:
        for setting, address in addresses_of(process).items():
            if not is_numeric(address.host):
                users.setdefault(address.host, f"{process.name}'s `{setting}`")
    for host, user in users.items():
        resolution = resolution_of(host)
        addresses = resolution.wait()
        if resolution.failure:
            yield fail(f"{user}: {resolution.failure}", ADVICE)
        else:
            yield ok(f"{host} resolves to {', '.join(each.ip for each in addresses)}")
    if not users:
        yield ok("no node or gateway needs a name service")


def check_ports(target: Target) -> Iterator[Finding]:
    """Check that each port is free, or held by the process that it belongs to."""
    claims: dict[Address, str] = {}
    for process in target.local:
        for setting, address in addresses_of(process).items():
            claim = f"{process.name}'s `{setting}`"
            if claims.setdefault(address, claim) != claim:
                yield fail(f"{address} is both {claims[address]} and {claim}", "change one of them")
        if pid := _running_as(process):
            yield ok(f"{process.name} is running, as process {pid}")
        else:
            yield from [*_check_free(process)] or [ok(f"{process.name}'s ports are free")]
    with suppress(OSError):
        first, last = map(int, EPHEMERAL_PORTS.read_text().split())
        if ephemeral := sorted(each.port for each in claims if first <= each.port <= last):
            yield warn(
                f"the kernel may assign port {ephemeral[0]} to another program"
                " while twinbook is stopped",
                f"use ports outside {first} to {last}, or list them in ip_local_reserved_ports",
            )


def check_nodes(target: Target) -> Iterator[Finding]:
    """Ask every node for its status."""
    if all(isinstance(each, Unavailable) for each in target.replies.values()) and not any(
        map(_running_as, target.local_nodes)
    ):
        yield ok("no node answers; doctor checks more once they run")
        return
    for name, reply in target.replies.items():
        if isinstance(reply, Reply):
            pair = reply.status.pair or target.settings.partition_of_node(name).first_pair
            yield _node_finding(reply, has_peer=len(pair) > 1 and name in pair)
        elif isinstance(reply, Unavailable):
            yield warn(
                f"{name} does not answer: {reply}", "start it, or allow connections to that port"
            )
        else:
            advice = "give every host the same venue.toml, keys.json and secrets"
            yield fail(f"{name} cannot be asked: {reply}", advice)


def _node_finding(reply: Reply, has_peer: bool) -> Finding:
    status = reply.status
    text = f"{status.name} is {status.role} in epoch {status.epoch}"
    if status.role in ("halted", "damaged"):
        return fail(f"{text}: {status.note}", "follow docs/runbook.md")
    if status.role == "replica":
        text = f"{text}, {describe_lag(status)}"
        if not status.following:
            advice = "open the heartbeat and replication ports between it and the pair"
            return warn(f"{text}: {status.note or 'it hears no primary'}", advice)
    if has_peer and not reply.vitals.hears_peer:
        advice = "start the other node, or open the heartbeat and replication ports between them"
        return warn(f"{text}, and does not hear its peer", advice)
    if status.note or (has_peer and not status.in_sync):
        return warn(f"{text}: {status.note or 'not in sync'}", "see `twinbook status --watch`")
    return ok(text + (", and in sync" if has_peer else ""))


def _running_as(process: Process) -> int | None:
    """Return the pid in the lock file. Taking the lock could fail a process that is starting."""
    with suppress(OSError, ValueError, psutil.Error):
        lock = process.data / "lock"
        holder = psutil.Process(int(lock.read_text()))
        is_reused = holder.create_time() > lock.stat().st_mtime + 2
        if not is_reused and holder.status() != psutil.STATUS_ZOMBIE:
            return holder.pid
    return None


def _check_free(process: Process) -> Iterator[Finding]:
    for setting, address in addresses_of(process).items():
        if not resolution_of(address.host).wait():
            yield fail(f"{process.name} cannot listen on {address}, which does not resolve", ADVICE)
            continue
        try:
            listening_socket(address).close()
        except TwinbookError as error:
            yield _taken(f"{process.name} {error}", address, setting)
    itch = process.itch if isinstance(process, GatewaySettings) else None
    if itch and itch.retransmit:
        try:
            with socket.socket(type=socket.SOCK_DGRAM) as trial:
                trial.bind(itch.retransmit)
        except OSError as error:
            text = f"{process.name} cannot listen on UDP {itch.retransmit}: {error.strerror}"
            yield _taken(text, itch.retransmit, "itch.retransmit")


def _taken(text: str, address: Address, setting: str) -> Finding:
    advice = f"change its `{setting}`"
    with suppress(psutil.Error):
        for each in psutil.net_connections():
            if each.pid and not each.raddr and each.laddr and each.laddr.port == address.port:
                name = psutil.Process(each.pid).name()
                return fail(text, f"stop process {each.pid} ({name}), or {advice}")
    return fail(text, advice)
